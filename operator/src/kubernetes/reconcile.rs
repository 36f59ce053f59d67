//! One reconcile of one CacheCluster. It passes news between the watches and the cache's three tasks:
//!
//! ```text
//! watches ──► reconcile ◄──► driver    the ring and the nodes
//!                 │  ▲
//!                 │  └─────► upkeep    every other object
//!                 └────────► status
//! ```
//!
//! It leaves the API calls to them, so one that is slow or refused holds up neither of the others.

use std::{
    convert::Infallible,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject, runtime::controller::Action};
use serde_json::{Value, json};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};

use super::{
    Context,
    blocked::Blocked,
    events::{self, Complaints},
    manager::{Contest, Decision},
    pods,
    record::RingConfigMap,
    resources::{self, Kind, Owner},
    status,
    upkeep::{self, Access, Outcome, Work},
};
use crate::{
    crd::CacheClusterStatus,
    drive::{Driver, Inputs, MAX_QUEUED_NOTICES, Progress, Surroundings},
    plan::{Finding, Notice},
    tells_of_terminating_namespace,
};

/// How long a reconcile waits for the driver. If it is later than that, it asks for another reconcile.
const DRIVER_DEADLINE: Duration = Duration::from_millis(500);
/// How often a cache that another installation manages is looked at.
const CONTEST_INTERVAL: Duration = Duration::from_secs(5);

/// What the operator remembers about a cluster. None of it is needed to start over.
pub struct Cluster {
    owner: Owner,
    notices: mpsc::Sender<Notice>,
    _events: JoinSet<()>,
    complaints: Complaints,
    contest: Contest,
    /// Whether its namespace is being deleted, which cannot be undone.
    is_doomed: bool,
    /// `None` while another installation manages the cache.
    tasks: Option<Tasks>,
}

/// Dropping this stops all work on the cache.
struct Tasks {
    driver: Option<(Driver, watch::Sender<Owner>)>,
    work: watch::Sender<Work>,
    outcome: watch::Receiver<Outcome>,
    patches: watch::Sender<Value>,
    running: JoinSet<()>,
}

pub(super) async fn reconcile(object: Arc<DynamicObject>, context: Arc<Context>) -> Result<Action, Infallible> {
    let Some(owner) = Owner::of(&object.metadata) else { return Ok(Action::await_change()) };
    if object.metadata.deletion_timestamp.is_some() {
        context.clusters.lock().remove(&owner.uid);
        return Ok(Action::await_change());
    }
    let before: CacheClusterStatus = serde_json::from_value(object.data["status"].clone()).unwrap_or_default();
    let new = || Arc::new(Cluster::new(&context, owner.clone(), &before).into());
    let cluster = context.clusters.lock().entry(owner.uid.clone()).or_insert_with(new).clone();
    let mut cluster = cluster.lock().await;
    if cluster.is_doomed {
        return Ok(Action::await_change());
    }
    if !cluster.is_ours(&context, &object, &before).await {
        cluster.tasks = None;
        return Ok(Action::requeue(CONTEST_INTERVAL));
    }
    cluster.manage(&context, object, before).await;
    Ok(Action::await_change())
}

impl Cluster {
    fn new(context: &Context, owner: Owner, status: &CacheClusterStatus) -> Self {
        let ((notices, receiver), mut events) = (mpsc::channel(MAX_QUEUED_NOTICES), JoinSet::new());
        events.spawn(events::publish(context.client.clone(), owner.clone(), context.identity.clone(), receiver));
        let complaints = Complaints::already_made(status);
        Self { owner, notices, _events: events, complaints, contest: Contest::default(), is_doomed: false, tasks: None }
    }

    async fn is_ours(&mut self, context: &Context, object: &DynamicObject, status: &CacheClusterStatus) -> bool {
        let (us, unclaimed) = (&context.installation, status.managed_by.is_none());
        let send = async |fields| status::send(&context.client, &self.owner, &status::patch(object, fields)).await;
        match self.contest.decide(us, status, Instant::now()) {
            Decision::Manage => return true,
            Decision::Claim if unclaimed && self.tasks.is_some() => return true,
            // A cache that nobody has claimed is not left without failover because its status cannot be written.
            Decision::Claim => {
                let claimed = send(json!({ "managedBy": us, "contender": null })).await;
                return unclaimed && !claimed.is_err_and(|error| error.is_stale());
            }
            Decision::Ask => {
                if send(json!({ "contender": format!("{us} at {:.0}", Timestamp::now()) })).await.is_err() {
                    self.contest.forget_asking();
                }
            }
            Decision::Wait => {}
        }
        let manager = status.managed_by.as_deref().unwrap_or_default();
        let message = format!("{us} leaves this cache alone for as long as {manager} manages it");
        self.complain(context, &[Finding::new("ManagedElsewhere", message)]);
        false
    }

    fn complain(&mut self, context: &Context, findings: &[Finding]) {
        for Finding { reason, message } in self.complaints.new_among(findings, Instant::now()) {
            context.metrics.errors.inc();
            tracing::warn!(cluster = %self.owner, reason, "{message}");
            self.notices.try_send(Notice::warning(reason, message)).ok();
        }
    }

    async fn manage(&mut self, context: &Arc<Context>, object: Arc<DynamicObject>, before: CacheClusterStatus) {
        let tasks = self.tasks.get_or_insert_with(|| Tasks::start(context, &self.owner, &object, &self.notices));
        let outcome = tasks.outcome.borrow().clone();
        let owner = outcome.access.as_ref().map_or(&self.owner, |access| &access.owner).with_additions_of(&object);
        let spec = upkeep::parse(&object);

        let progress =
            match outcome.access.as_ref().and_then(|it| Some((it, inputs(context, &owner, &spec, it, &outcome)?))) {
                Some((access, inputs)) => tasks.consult_driver(context, &owner, &self.notices, access, inputs).await,
                None => None,
            };
        let (outputs, ring_error) = match progress {
            Some(Ok(outputs)) => (Some(outputs.clone()), outputs.record_error),
            other => (None, other.and_then(Result::err)),
        };
        // Word of a lost primary must not wait for the driver to catch up with the spec.
        let health = outputs.as_ref().map(|it| it.assessment.health.clone()).or_else(|| {
            let latest = tasks.driver.as_ref()?.0.progress.borrow().clone()?.ok()?;
            Some(latest.assessment.health).filter(|health| health.degraded.is_some())
        });
        let own = spec.err().into_iter().chain(ring_error.map(Blocked::from)).map(|blocked| blocked.finding());
        let mut problems: Vec<_> = own.chain(outcome.problems.values().cloned()).collect();
        problems.dedup();
        if problems.iter().any(|problem| tells_of_terminating_namespace(&problem.message)) {
            tracing::info!(cluster = %self.owner, "its namespace is being deleted, so it is left alone");
            (self.is_doomed, self.tasks) = (true, None);
            return;
        }

        let mut status = CacheClusterStatus {
            selector: resources::primaries_selector(&owner),
            managed_by: Some(context.installation.clone()),
            contender: None,
            ..before.clone()
        };
        status::describe(&mut status, object.metadata.generation, health, &outcome, &problems);
        status.keep_transition_times(&before);
        context.metrics.show_following(&owner.namespace, &owner.name, outcome.following.as_ref());
        if status != before {
            let patch = status::patch(&object, json!(status));
            tasks.patches.send_if_modified(|latest| std::mem::replace(latest, patch.clone()) != patch);
        }

        let mut work = Work { object, outputs, digest: 0 };
        work.digest = digest(context, &owner, &work);
        tasks.work.send_if_modified(|latest| std::mem::replace(latest, work.clone()).digest != work.digest);
        problems.extend(outcome.stuck_pod.map(|cause| Finding::new("PodBlocked", cause)));
        self.complain(context, &problems);
    }
}

/// `None` if there is neither a valid spec nor a ring to go by.
fn inputs(
    context: &Context,
    owner: &Owner,
    spec: &Result<upkeep::Spec, Blocked>,
    access: &Access,
    outcome: &Outcome,
) -> Option<Inputs> {
    let mut desired = spec.as_ref().map(|it| it.desired.clone()).ok().or(access.as_recorded.clone())?;
    for user in &mut desired.settings.users {
        user.password_digest = outcome.password_digests.get(&user.name).cloned().or(user.password_digest.take());
    }
    let blueprint = spec.as_ref().ok().and_then(|it| context.blueprint(owner, &it.spec).ok());
    let (pods, settled) = pods::observe(&context.caches, owner, blueprint.as_ref());
    let ring = context.caches.owned(Kind::ConfigMap, owner).into_iter().find(|it| it.name_any() == owner.ring_name());
    let (peer_secret, record_version) = (access.peer_secret.clone(), ring.and_then(|map| map.resource_version()));
    Some(Inputs { desired, pods, settled, peer_secret, record_version })
}

/// Of all that upkeep acts on. While it stays the same, upkeep runs only by its timer.
fn digest(context: &Context, owner: &Owner, Work { object, outputs, .. }: &Work) -> u64 {
    let mut hasher = DefaultHasher::new();
    (object.metadata.generation, object.annotations()).hash(&mut hasher);
    outputs.as_ref().map(|it| (it.topology.epoch.0, &it.assessment.restarts, &it.assessment.resizes)).hash(&mut hasher);
    outputs.iter().flat_map(|it| &it.assessment.workloads).for_each(|(shard, pods)| (shard.0, pods).hash(&mut hasher));
    for kind in Kind::WATCHED.into_iter().filter(|kind| *kind != Kind::EndpointSlice) {
        let objects = match kind {
            Kind::NetworkPolicy => context.caches.in_namespace(kind, owner),
            _ => context.caches.labelled(kind, owner),
        };
        objects.iter().for_each(|object| object.metadata.resource_version.hash(&mut hasher));
    }
    hasher.finish()
}

impl Tasks {
    fn start(
        context: &Arc<Context>,
        owner: &Owner,
        object: &Arc<DynamicObject>,
        notices: &mpsc::Sender<Notice>,
    ) -> Self {
        let work = watch::Sender::new(Work { object: object.clone(), outputs: None, digest: 0 });
        let ((report, outcome), patches) = (watch::channel(Outcome::default()), watch::Sender::new(Value::Null));
        let mut running = JoinSet::new();
        running.spawn(upkeep::run(context.clone(), owner.clone(), work.subscribe(), report, notices.clone()));
        running.spawn(status::keep_writing(context.client.clone(), owner.clone(), patches.subscribe()));
        running.spawn(context.reconcile_on_change(owner, outcome.clone()));
        Self { driver: None, work, outcome, patches, running }
    }

    /// The driver's answer to exactly these inputs, so that a status never speaks for a spec that it has not seen.
    async fn consult_driver(
        &mut self,
        context: &Context,
        owner: &Owner,
        notices: &mpsc::Sender<Notice>,
        access: &Access,
        inputs: Inputs,
    ) -> Progress {
        let (driver, ring_owner) = self.driver.get_or_insert_with(|| {
            let surroundings = Surroundings {
                name: owner.to_string(),
                cluster_uid: owner.cluster_uid.clone(),
                mandate: context.mandate.clone(),
                notices: notices.clone(),
                metrics: context.metrics.clone(),
            };
            let ring_owner = watch::Sender::new(owner.clone());
            let record = RingConfigMap::following(context.client.clone(), ring_owner.subscribe());
            let driver = Driver::start_over(access.transport.clone(), surroundings, record, inputs.clone());
            self.running.spawn(context.reconcile_on_change(owner, driver.progress.clone()));
            (driver, ring_owner)
        });
        ring_owner.send_replace(owner.clone());
        driver.use_transport(access.transport.clone());
        let inputs = driver.update(inputs);
        let answers = |progress: &Progress| {
            progress.as_ref().is_some_and(|it| it.as_ref().map_or(true, |it| Arc::ptr_eq(&it.inputs, &inputs)))
        };
        tokio::time::timeout(DRIVER_DEADLINE, driver.progress.wait_for(answers)).await.ok()?.ok()?.clone()
    }
}
