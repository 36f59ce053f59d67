//! The order in which a cache's objects are kept.

use kube::{
    Api, ResourceExt,
    api::{DynamicObject, Patch},
};
use ringcache_topology::Reads;
use serde_json::{Value, json};

use super::{Part, Upkeep, claims};
use crate::{
    crd::{CacheClusterSpec, SWITCHOVER_ANNOTATION, Service, TrafficDistribution},
    drive::Outputs,
    kubernetes::{
        apply::keep_metadata,
        blocked::Blocked,
        calls::{CallError, write_unless_stale},
        pods,
        resources::{self, Blueprint, Kind},
        secrets,
        watches::cluster_kind,
    },
    plan::Notice,
};

impl Upkeep {
    /// What follows the ring, also while the cache is paused or its spec is wrong.
    pub(super) async fn follow_roles(&mut self) {
        let Some(outputs) = self.outputs() else { return };
        let pods = self.context.caches.owned(Kind::Pod, &self.owner);
        let labelled = pods::label_roles(&self.context.client, &self.owner, &pods, &outputs.topology).await;
        self.note(Part::Objects(Kind::Pod), labelled.map_err(Blocked::from));
        let concluded = self.conclude_switchover(&outputs).await;
        self.note(Part::Switchover, concluded.map_err(Blocked::from));
    }

    /// Makes the cache's objects, and removes those that are no longer wanted. `None` if the driver's word is lacking.
    pub(super) async fn keep_objects(&mut self, spec: &CacheClusterSpec, tls_ready: bool) -> Option<()> {
        let (context, owner) = (self.context.clone(), self.owner.clone());
        let (client, caches) = (&context.client, &context.caches);
        let blueprint = context.blueprint(&owner, spec).ok()?;
        let password = self.keep_password(&blueprint).await;
        // A new pod could not start without its Secrets, so those that run are kept.
        let may_make_pods = self.note(Part::Password, password).is_some() && tls_ready;

        self.keep_users(spec).await;
        let policy = resources::network_policy(&owner, spec, client.default_namespace(), self.egress_is_limited());
        let policies: Vec<_> = policy.into_iter().chain(self.follower_policy(spec)).collect();
        self.keep_only(Kind::NetworkPolicy, &policies).await;
        self.keep_services(spec).await;
        let anonymous_access = resources::anonymous_access(spec);
        if std::mem::replace(&mut self.memory.anonymous_access, anonymous_access.clone()) != anonymous_access {
            anonymous_access.map(|message| self.notices.try_send(Notice::warning("AnonymousAccess", message)));
        }

        let claims = claims::keep(client, caches, &owner, spec, &self.outputs()?).await;
        let claims_fit = self.note(Part::Objects(Kind::PersistentVolumeClaim), claims).is_some();
        let outputs = self.outputs()?;
        let sets = self.keep_stateful_sets(&blueprint, &outputs, may_make_pods, claims_fit).await;
        self.note(Part::Objects(Kind::StatefulSet), sets);

        let budgeted = spec.disruption_budget.is_none_or(|it| it.enabled != Some(false));
        let shards = outputs.assessment.workloads.keys().filter(|_| budgeted);
        let budgets: Vec<_> = shards.map(|&shard| resources::disruption_budget(&owner, shard)).collect();
        self.keep_only(Kind::PodDisruptionBudget, &budgets).await;

        let outputs = self.outputs()?;
        let resized = self.resize_pods(&blueprint, &outputs).await;
        self.note(Part::Resizes, resized.map_err(Blocked::from));
        let replaced = if may_make_pods { self.replace_pods(spec, &outputs).await } else { Ok(()) };
        self.note(Part::Evictions, replaced.map_err(Blocked::from));
        self.keep_the_rest(spec).await;
        self.explain_stuck_pods(&outputs).await;
        Some(())
    }

    async fn keep_only(&mut self, kind: Kind, wanted: &[Value]) {
        let cached = self.context.caches.owned(kind, &self.owner);
        let kept = self.memory.applied.keep_only(&self.context.client, &self.owner, kind, wanted, &cached).await;
        self.note(Part::Objects(kind), kept);
    }

    /// No option that this cluster refuses leaves the cache without its Service.
    async fn keep_services(&mut self, spec: &CacheClusterSpec) {
        let (client, owner, applied) = (&self.context.client, &self.owner, &mut self.memory.applied);
        let (cached, mut given) =
            (self.context.caches.owned(Kind::Service, owner), spec.service.clone().unwrap_or_default());
        if spec.reads == Some(Reads::Nearest) {
            given.traffic_distribution.get_or_insert(TrafficDistribution::PreferClose);
        }
        let mut keep = async |service: Service| {
            let wanted = resources::services(owner, &CacheClusterSpec { service: Some(service), ..spec.clone() });
            applied.keep_only(client, owner, Kind::Service, &wanted, &cached).await
        };
        let is_refused = |kept: &Result<(), Blocked>| matches!(kept, Err(Blocked::Call(CallError::Refused(_))));
        let (mut kept, mut left_out) = (keep(given.clone()).await, None);
        // It is only a preference, and Kubernetes before 1.34 knows the first two as one.
        let near = Some(TrafficDistribution::PreferClose).filter(|_| given.traffic_distribution.is_some());
        for traffic_distribution in [near, None].into_iter().filter(|it| *it != given.traffic_distribution) {
            if is_refused(&kept) && keep(Service { traffic_distribution, ..given.clone() }).await.is_ok() {
                left_out = std::mem::replace(&mut kept, Ok(())).err().map(|refusal| {
                    let instead = traffic_distribution.map_or("none".into(), |it| format!("{it:?}"));
                    format!("the Service has {instead} in the place of spec.service.trafficDistribution: {refusal}")
                });
            }
        }
        // One that exists stays as it is, since its other options may be what keeps strangers out.
        if is_refused(&kept) && !cached.iter().any(|service| service.name_any() == owner.name) {
            keep(Service::default()).await.ok();
        }
        if std::mem::replace(&mut self.memory.service_left_out, left_out.clone()) != left_out {
            left_out.map(|message| self.notices.try_send(Notice::warning("OptionUnsupported", message)));
        }
        self.note(Part::Objects(Kind::Service), kept);
    }

    async fn keep_password(&mut self, blueprint: &Blueprint<'_>) -> Result<(), Blocked> {
        let (established, client, owner) = (self.is_established(), &self.context.client, &self.owner);
        match &blueprint.password_secret {
            Some((name, key)) if blueprint.generates_password => {
                self.memory.password.ensure(client, owner, name, key, established).await
            }
            Some((name, key)) => {
                secrets::value_of(&secrets::users_own(client, owner, name, "spec.auth.secretName").await?, name, key)
                    .map(drop)
            }
            None => Ok(()),
        }
    }

    /// Whether a NetworkPolicy that is not ours limits the egress of the cache's pods.
    fn egress_is_limited(&self) -> bool {
        let (caches, owner) = (&self.context.caches, &self.owner);
        let (pods, of_all) = (caches.owned(Kind::Pod, owner), owner.labels(None));
        let labels = || pods.iter().map(|pod| pod.labels()).chain([&of_all]);
        let policies = caches.in_namespace(Kind::NetworkPolicy, owner);
        let mut others = policies.iter().filter(|policy| policy.name_any() != owner.addition_name());
        others.any(|policy| labels().any(|labels| resources::limits_egress(&policy.data, labels)))
    }

    /// What no pod waits for.
    async fn keep_the_rest(&mut self, spec: &CacheClusterSpec) {
        let (context, owner) = (self.context.clone(), self.owner.clone());
        let (client, name) = (&context.client, owner.ring_name());
        let ring = context.caches.owned(Kind::ConfigMap, &owner).into_iter().find(|map| map.name_any() == name);
        if let Some(ring) = ring {
            let kept =
                keep_metadata(client, &owner, Kind::ConfigMap, &ring.metadata, &owner.metadata(&name, None)).await;
            self.note(Part::Objects(Kind::ConfigMap), kept.map_err(Blocked::from));
        }
        let peer_secret = self.memory.peer_secret.keep_metadata(client, &owner).await;
        let password = self.memory.password.keep_metadata(client, &owner).await;
        self.note(Part::Objects(Kind::Secret), peer_secret.and(password).map_err(Blocked::from));
        let monitors = self.memory.monitors.keep(&context, &owner, spec).await;
        self.note(Part::Objects(Kind::PodMonitor), monitors);
    }

    /// Removes the switchover annotation once it is fulfilled, or can never be.
    async fn conclude_switchover(&mut self, outputs: &Outputs) -> Result<(), CallError> {
        let object = self.work.borrow().object.clone();
        let asked = object.annotations().get(SWITCHOVER_ANNOTATION);
        let Some(name) = outputs.inputs.desired.switchover.as_ref().filter(|name| Some(*name) == asked) else {
            return Ok(());
        };
        let known = outputs.inputs.pods.iter().any(|pod| pod.name == *name);
        let mut shards = outputs.topology.shards.iter();
        if known && !shards.any(|shard| shard.primary.as_ref() == Some(name) && shard.transition.is_none()) {
            return Ok(());
        }
        // The version keeps a later request from being removed in this one's place.
        let metadata =
            json!({ "resourceVersion": object.resource_version(), "annotations": { SWITCHOVER_ANNOTATION: null } });
        let patch = Patch::Merge(json!({ "metadata": metadata }));
        let client = self.context.client.clone();
        let api = Api::<DynamicObject>::namespaced_with(client, &self.owner.namespace, &cluster_kind());
        let removed = write_unless_stale(api.patch(&self.owner.name, &Default::default(), &patch)).await?.is_some();
        self.unfinished |= !removed;
        if removed && !known {
            let message = format!("{SWITCHOVER_ANNOTATION} names {name:?}, which is not a pod of this cache");
            self.notices.try_send(Notice::warning("SwitchoverRefused", message)).ok();
        }
        Ok(())
    }
}
