//! One reconcile of one CacheCluster: tell its driver what Kubernetes says, and Kubernetes what its driver says.

use std::{convert::Infallible, sync::Arc, time::Duration};

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, ResourceExt,
    api::{DynamicObject, Patch},
    runtime::{controller::Action, reflector::ObjectRef},
};
use serde_json::json;
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    Context, ERROR_RETRY,
    apply::Applied,
    calls::{CallError, call_unless_gone},
    events,
    monitoring::Monitors,
    pods,
    record::RingConfigMap,
    resources::{self, Blueprint, Conflict, Image, Kind, Owner, PASSWORD_KEY, PEER_SECRET_KEY, TEMPLATE_ANNOTATION},
    secrets::{self, Generated},
    tls::Certificate,
    watches::cluster_kind,
};
use crate::{
    crd::{self, CacheClusterSpec, CacheClusterStatus, SWITCHOVER_ANNOTATION},
    drive::{Driver, Inputs, MAX_QUEUED_NOTICES, Outputs, Progress, RecordError, Surroundings, Transport},
    plan::{Desired, Finding, Notice},
};

/// How long a reconcile waits for the driver. If it is later than that, it asks for another reconcile.
const DRIVER_DEADLINE: Duration = Duration::from_secs(1);

/// What keeps the operator from doing as the spec says. The cache goes on as it is.
#[derive(Debug, thiserror::Error)]
pub enum Blocked {
    #[error("{0}")]
    Spec(String),
    #[error("{0}")]
    Secret(String),
    #[error("{0}")]
    Certificate(String),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error("cannot keep the ring: {0}")]
    Ring(#[from] RecordError),
    #[error(transparent)]
    Call(#[from] CallError),
}

impl Blocked {
    fn finding(&self) -> Finding {
        let reason = match self {
            Self::Spec(_) => "InvalidSpec",
            Self::Secret(_) => "SecretMissing",
            Self::Certificate(_) => "SecretInvalid",
            Self::Conflict(_) => "NameConflict",
            Self::Ring(_) => "RingUnavailable",
            Self::Call(_) => "ApiError",
        };
        Finding::new(reason, self.to_string())
    }
}

#[derive(Clone, Copy)]
enum Next {
    AwaitChange,
    /// A disruption budget refused an eviction, and no watch tells when it has room.
    Retry,
}

/// What the operator remembers about a cluster. None of it is needed to start over.
pub struct Cluster {
    owner: Owner,
    driver: Option<Driver>,
    notices: mpsc::Sender<Notice>,
    tasks: JoinSet<()>,
    applied: Applied,
    peer_secret: Generated,
    password: Generated,
    certificate: Certificate,
    monitors: Monitors,
    /// The latest pod that was deleted for an update, by UID.
    replaced: Option<String>,
    complaint: Option<Finding>,
}

pub(super) async fn reconcile(object: Arc<DynamicObject>, context: Arc<Context>) -> Result<Action, Infallible> {
    let Some(owner) = Owner::of(&object.metadata) else { return Ok(Action::await_change()) };
    if object.metadata.deletion_timestamp.is_some() {
        context.clusters.lock().remove(&owner.uid);
        return Ok(Action::await_change());
    }
    let new = || Arc::new(Cluster::new(&context, owner.clone()).into());
    let cluster = context.clusters.lock().entry(owner.uid.clone()).or_insert_with(new).clone();
    let mut cluster = cluster.lock().await;

    let before: CacheClusterStatus = serde_json::from_value(object.data["status"].clone()).unwrap_or_default();
    let mut status = CacheClusterStatus { selector: resources::primaries_selector(&owner), ..before.clone() };
    let outcome = cluster.converge(&context, &object, &mut status).await;
    let complaint = outcome.as_ref().err().map(Blocked::finding);
    if let Some(finding) = &complaint {
        context.metrics.errors.inc();
        status.set_blocked(finding.clone(), object.metadata.generation, Timestamp::now());
        if cluster.complaint != complaint {
            tracing::warn!(cluster = %owner, reason = finding.reason, "{}", finding.message);
            cluster.notify(Notice::warning(finding.reason, finding.message.clone()));
        }
    }
    cluster.complaint = complaint;

    status.keep_transition_times(&before);
    let mut again = !matches!(outcome, Ok(Next::AwaitChange));
    if status != before {
        // With the version, a status that was worked out from a stale copy is refused and worked out again.
        let patch =
            Patch::Merge(json!({ "metadata": { "resourceVersion": object.resource_version() }, "status": status }));
        let written =
            call_unless_gone(cluster.api(&context).patch_status(&owner.name, &Default::default(), &patch)).await;
        again |=
            written.inspect_err(|error| tracing::warn!(cluster = %owner, %error, "cannot write the status")).is_err();
    }
    Ok(Action::requeue(if again { ERROR_RETRY } else { secrets::RECHECK_INTERVAL }))
}

fn parse(object: &DynamicObject) -> Result<(CacheClusterSpec, Desired), Blocked> {
    let spec: CacheClusterSpec = serde_path_to_error::deserialize(&object.data["spec"])
        .map_err(|error| Blocked::Spec(format!("spec.{error}")))?;
    let desired = crd::check_name(&object.name_any())
        .and_then(|()| spec.desired())
        .map_err(|error| Blocked::Spec(error.to_string()))?;
    Ok((spec, Desired { switchover: object.annotations().get(SWITCHOVER_ANNOTATION).cloned(), ..desired }))
}

impl Cluster {
    fn new(context: &Context, owner: Owner) -> Self {
        let (notices, receiver) = mpsc::channel(MAX_QUEUED_NOTICES);
        let mut tasks = JoinSet::new();
        tasks.spawn(events::publish(context.client.clone(), owner.clone(), context.identity.clone(), receiver));
        let (applied, peer_secret, password, certificate, monitors) = Default::default();
        Self {
            owner,
            driver: None,
            notices,
            tasks,
            applied,
            peer_secret,
            password,
            certificate,
            monitors,
            replaced: None,
            complaint: None,
        }
    }

    fn api(&self, context: &Context) -> Api<DynamicObject> {
        Api::namespaced_with(context.client.clone(), &self.owner.namespace, &cluster_kind())
    }

    fn notify(&self, notice: Notice) {
        self.notices.try_send(notice).ok();
    }

    async fn converge(
        &mut self,
        context: &Context,
        object: &DynamicObject,
        status: &mut CacheClusterStatus,
    ) -> Result<Next, Blocked> {
        let mut next = Next::AwaitChange;
        let (client, owner) = (&context.client, self.owner.clone());
        let (spec, desired) = parse(object)?;
        let image = Image { name: &context.options.image, pull_secrets: &context.options.image_pull_secrets };
        let blueprint = Blueprint::new(&owner, &spec, image).map_err(|error| Blocked::Spec(error.to_string()))?;
        // The driver goes on with the secret that it has even when the Secret cannot be checked.
        let secret_checked = self.peer_secret.ensure(client, &owner, &owner.peer_secret_name(), PEER_SECRET_KEY).await;
        let Some(peer_secret) = self.peer_secret.value() else { return secret_checked.and(Ok(next)) };
        let (transport, certificate_checked) = match &spec.tls {
            Some(tls) => {
                let checked = self.certificate.refresh(client, &owner, &tls.secret_name).await;
                let Some(transport) = self.certificate.transport() else { return checked.and(Ok(next)) };
                (transport, checked)
            }
            None => (Transport::Plain, Ok(())),
        };

        let (sets, pod_objects) =
            (context.caches.owned(Kind::StatefulSet, &owner), context.caches.owned(Kind::Pod, &owner));
        let current = |set: &Arc<DynamicObject>| {
            pods::current_revision(set).is_some()
                && set.annotations().get(TEMPLATE_ANNOTATION) == Some(&blueprint.digest)
        };
        let inputs = Inputs {
            pods: pod_objects.iter().filter_map(|pod| pods::observe(pod, &sets)).collect(),
            settled: sets.iter().all(current),
            record_version: context
                .caches
                .owned(Kind::ConfigMap, &owner)
                .first()
                .and_then(|map| map.resource_version()),
            desired,
            peer_secret,
        };
        let Some(outputs) = self.consult_driver(context, transport, inputs).await? else {
            return secret_checked.and(certificate_checked).and(Ok(next));
        };
        status.set_health(&outputs.assessment.health, object.metadata.generation, Timestamp::now());

        // Each of these is tried even if another has failed.
        let labelled = pods::label_roles(client, &owner, &pod_objects, &outputs.topology).await;
        let switched = self.conclude_switchover(context, object, &outputs).await;
        // A new pod could not start with that Secret, so those that run are kept.
        certificate_checked?;
        if !outputs.inputs.desired.paused {
            let built = self.build(context, &blueprint, &outputs).await;
            next = self.replace_pods(context, &pod_objects, &outputs).await?;
            built?;
        }
        secret_checked.and(labelled.and(switched).map_err(Blocked::from)).and(Ok(next))
    }

    /// The driver's answer to exactly these inputs, so that a status never speaks for a spec that it has not seen.
    async fn consult_driver(
        &mut self,
        context: &Context,
        transport: Transport,
        inputs: Inputs,
    ) -> Result<Option<Outputs>, RecordError> {
        let driver = self.driver.get_or_insert_with(|| {
            let surroundings = Surroundings {
                name: self.owner.to_string(),
                cluster_uid: self.owner.uid.clone(),
                mandate: context.mandate.clone(),
                notices: self.notices.clone(),
                metrics: context.metrics.clone(),
            };
            let driver = Driver::start_over(
                transport,
                surroundings,
                RingConfigMap::new(context.client.clone(), self.owner.clone()),
                inputs.clone(),
            );
            let (mut progress, trigger) = (driver.progress.clone(), context.trigger.clone());
            let cluster = ObjectRef::new_with(&self.owner.name, cluster_kind()).within(&self.owner.namespace);
            self.tasks.spawn(async move {
                while progress.changed().await.is_ok() && trigger.unbounded_send(cluster.clone()).is_ok() {}
            });
            driver
        });
        let inputs = driver.update(inputs);
        let answers = |progress: &Progress| {
            progress.as_ref().is_some_and(|it| it.as_ref().map_or(true, |it| Arc::ptr_eq(&it.inputs, &inputs)))
        };
        let answer = tokio::time::timeout(DRIVER_DEADLINE, driver.progress.wait_for(answers)).await;
        answer.ok().and_then(Result::ok).and_then(|progress| progress.clone()).transpose()
    }

    /// Makes the cache's objects, and removes those that are no longer wanted.
    async fn build(&mut self, context: &Context, blueprint: &Blueprint<'_>, outputs: &Outputs) -> Result<(), Blocked> {
        let (client, owner, workloads) = (&context.client, &self.owner, &outputs.assessment.workloads);
        match &blueprint.password_secret {
            Some(name) if blueprint.generates_password => {
                self.password.ensure(client, owner, name, PASSWORD_KEY).await?
            }
            Some(name) => secrets::check_password(client, owner, name).await?,
            None => {}
        }
        let policy = resources::network_policy(owner, blueprint.spec, client.default_namespace());
        let mut outcome = Ok(());
        for (kind, wanted) in [
            (Kind::NetworkPolicy, Vec::from_iter(policy)),
            (Kind::Service, resources::services(owner, blueprint.spec).into()),
            (Kind::StatefulSet, workloads.iter().map(|(&shard, &pods)| blueprint.stateful_set(shard, pods)).collect()),
            (Kind::PodDisruptionBudget, workloads.keys().map(|&it| resources::disruption_budget(owner, it)).collect()),
        ] {
            let cached = context.caches.owned(kind, owner);
            outcome = outcome.and(self.applied.keep_only(client, owner, kind, &wanted, &cached).await);
        }
        outcome.and(self.monitors.keep(client, &context.discovery, owner, blueprint.spec).await)
    }

    async fn replace_pods(
        &mut self,
        context: &Context,
        pod_objects: &[Arc<DynamicObject>],
        outputs: &Outputs,
    ) -> Result<Next, CallError> {
        let mut next = Next::AwaitChange;
        for pod in pod_objects.iter().filter(|pod| outputs.assessment.restarts.contains(&pod.name_any())) {
            if !pods::evict(&context.client, &self.owner, pod).await? {
                next = Next::Retry;
            } else if std::mem::replace(&mut self.replaced, pod.uid()) != pod.uid() {
                self.notify(Notice::normal("Updating", format!("Replacing pod {}", pod.name_any())));
            }
        }
        Ok(next)
    }

    /// Removes the switchover annotation once it is fulfilled, or can never be.
    async fn conclude_switchover(
        &self,
        context: &Context,
        object: &DynamicObject,
        outputs: &Outputs,
    ) -> Result<(), CallError> {
        let Some(name) = &outputs.inputs.desired.switchover else { return Ok(()) };
        if !outputs.inputs.pods.iter().any(|pod| pod.name == *name) {
            self.notify(Notice::warning(
                "SwitchoverRefused",
                format!("{SWITCHOVER_ANNOTATION} names {name:?}, which is not a pod of this cache"),
            ));
        } else if !outputs
            .topology
            .shards
            .iter()
            .any(|shard| shard.primary.as_ref() == Some(name) && shard.transition.is_none())
        {
            return Ok(());
        }
        let metadata =
            json!({ "resourceVersion": object.resource_version(), "annotations": { SWITCHOVER_ANNOTATION: null } });
        call_unless_gone(self.api(context).patch(
            &self.owner.name,
            &Default::default(),
            &Patch::Merge(json!({ "metadata": metadata })),
        ))
        .await
    }
}
