//! Local copies of the objects that reconciles read.
//!
//! They are kept untyped, so that one object that cannot be parsed stops nothing else, and without the parts that
//! nobody reads, which are most of their size.

use std::{collections::HashSet, sync::Arc};

use futures::{StreamExt, channel::mpsc::UnboundedSender};
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        reflector::{self, ObjectRef, Store, store::Writer},
        watcher::{self, Event},
    },
};
use serde_json::json;
use tokio::task::JoinSet;

use super::{
    Managed,
    resources::{CLUSTER_LABEL, Kind, MANAGED_BY, Owner},
};
use crate::crd::CacheCluster;

pub fn cluster_kind() -> ApiResource {
    ApiResource::erase::<CacheCluster>(&())
}

pub struct Caches {
    pub clusters: Store<DynamicObject>,
    children: Vec<(Kind, Store<DynamicObject>)>,
}

impl Caches {
    /// The objects of one kind that belong to a cluster, in order of name.
    pub fn owned(&self, kind: Kind, owner: &Owner) -> Vec<Arc<DynamicObject>> {
        let stores = self.children.iter().filter(|(other, _)| *other == kind);
        let mut objects: Vec<_> =
            stores.flat_map(|(_, store)| store.state()).filter(|it| owner.owns(&it.metadata)).collect();
        objects.sort_by(|a, b| a.metadata.name.cmp(&b.metadata.name));
        objects
    }
}

type Trigger = UnboundedSender<ObjectRef<DynamicObject>>;

/// Returns once every cache is filled. The watches end when the set is dropped.
pub async fn start(
    client: &Client,
    namespace: Option<&str>,
    trigger: &Trigger,
    managed: &Managed,
) -> (Caches, JoinSet<()>) {
    let mut tasks = JoinSet::new();
    let mut watch = |kind: Option<Kind>| {
        let resource = kind.map_or_else(cluster_kind, Kind::resource);
        let api = match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &resource),
            None => Api::all_with(client.clone(), &resource),
        };
        let writer = Writer::new(resource);
        let store = writer.as_reader();
        tasks.spawn(follow(api, kind, writer, trigger.clone(), managed.clone()));
        store
    };
    let caches = Caches { clusters: watch(None), children: Kind::WATCHED.map(|kind| (kind, watch(Some(kind)))).into() };
    for store in caches.children.iter().map(|(_, store)| store).chain([&caches.clusters]) {
        store.wait_until_ready().await.ok();
    }
    (caches, tasks)
}

/// Watches the CacheClusters themselves when there is no `kind`.
async fn follow(
    api: Api<DynamicObject>,
    kind: Option<Kind>,
    writer: Writer<DynamicObject>,
    trigger: Trigger,
    managed: Managed,
) {
    let selector = format!("{}={},{CLUSTER_LABEL}", MANAGED_BY.0, MANAGED_BY.1);
    let config = watcher::Config::default().page_size(50);
    let config = if kind.is_some() { config.labels(&selector) } else { config };
    let store = writer.as_reader();
    let events = watcher::watcher(api, config).default_backoff().modify(move |object| trim(kind, object));
    let mut events = std::pin::pin!(reflector::reflector(writer, events));
    let mut seen = HashSet::new();
    while let Some(event) = events.next().await {
        let owner = |object: &DynamicObject| {
            let name = if kind.is_some() { object.labels().get(CLUSTER_LABEL) } else { object.metadata.name.as_ref() };
            Some(ObjectRef::new_with(name?, cluster_kind()).within(object.metadata.namespace.as_ref()?))
        };
        let owners = match event {
            Ok(Event::Apply(object) | Event::Delete(object)) => Vec::from_iter(owner(&object)),
            // After a break in the watch, anything may have changed or gone.
            Ok(Event::InitDone) => seen.drain().chain(store.state().iter().filter_map(|it| owner(it))).collect(),
            Ok(Event::Init) => {
                seen.extend(store.state().iter().filter_map(|object| owner(object)));
                continue;
            }
            Ok(Event::InitApply(_)) => continue,
            Err(error) => {
                tracing::warn!(?kind, %error, "a watch failed");
                continue;
            }
        };
        if kind.is_none() {
            // The controller is not told of deletions, so the drivers of deleted clusters are stopped here.
            let existing: HashSet<_> = store.state().iter().filter_map(|cluster| cluster.uid()).collect();
            managed.lock().retain(|uid, _| existing.contains(uid));
        }
        owners.into_iter().for_each(|owner| drop(trigger.unbounded_send(owner)));
    }
}

fn trim(kind: Option<Kind>, object: &mut DynamicObject) {
    object.metadata.managed_fields = None;
    let status = &object.data["status"];
    object.data = match kind {
        None => return,
        Some(Kind::Pod) => {
            let containers = status["containerStatuses"].as_array().into_iter().flatten();
            let running = containers.filter(|it| it["name"] == "cache").any(|it| it["state"]["running"].is_object());
            json!({ "ip": status["podIP"], "running": running, "ended": status["phase"] == "Failed" || status["phase"] == "Succeeded" })
        }
        Some(Kind::StatefulSet) => {
            json!({ "observedGeneration": status["observedGeneration"], "revision": status["updateRevision"] })
        }
        Some(_) => json!({}),
    };
}
