//! The task that keeps one cache's objects, all but the ring's content.
//!
//! Its work is in parts. Each is tried whether or not another has failed, and keeps its own problem until it succeeds.

mod causes;
mod claims;
mod follower;
mod objects;
mod resize;
mod shards;
mod users;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use kube::{ResourceExt, api::DynamicObject};
use ringcache_topology::{Backoff, handshake::Credentials};
use tokio::sync::{mpsc, watch};

use super::{
    Context, adoption,
    apply::Applied,
    blocked::Blocked,
    monitoring::Monitors,
    record::RingConfigMap,
    resources::{Kind, Owner, PEER_SECRET_KEY},
    secrets::{Generated, RECHECK_INTERVAL},
    tls::Certificates,
};
use crate::{
    crd::{self, CacheClusterSpec, Following, SWITCHOVER_ANNOTATION},
    drive::{Outputs, Record, Transport},
    plan::{Desired, Finding, Notice},
};

/// Doubles up to [`RECHECK_INTERVAL`] while something is left to do and nothing changes.
const FIRST_RETRY: Duration = Duration::from_secs(2);

/// What upkeep is told.
#[derive(Clone)]
pub struct Work {
    pub object: Arc<DynamicObject>,
    /// The driver's answer to that object, once it has given one.
    pub outputs: Option<Outputs>,
    /// Changes whenever there may be something to do.
    pub digest: u64,
}

/// What a driver needs to start.
#[derive(Clone)]
pub struct Access {
    pub owner: Owner,
    pub peer_secret: Vec<u8>,
    pub transport: Transport,
    /// What to go by while the spec cannot be read.
    pub as_recorded: Option<Desired>,
}

/// A part of the work. Problems are reported in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Adoption,
    PeerSecret,
    Certificate,
    Rotation,
    Password,
    Users,
    Objects(Kind),
    Resizes,
    Evictions,
    Switchover,
}

/// What upkeep has to say.
#[derive(Clone, Default)]
pub struct Outcome {
    pub access: Option<Access>,
    /// The latest generation of the spec for which every part has been tried.
    pub generation: Option<i64>,
    pub problems: BTreeMap<Part, Finding>,
    /// By the name of each user whose Secret has been read.
    pub password_digests: BTreeMap<String, String>,
    /// A step that is waiting for the nodes.
    pub waiting: Option<Finding>,
    /// Why a pod does not start, in the words of whoever keeps it from starting.
    pub stuck_pod: Option<String>,
    /// `None` for a cache that follows no other.
    pub following: Option<Following>,
}

/// A valid spec.
pub struct Spec {
    pub spec: CacheClusterSpec,
    pub desired: Desired,
}

pub fn parse(object: &DynamicObject) -> Result<Spec, Blocked> {
    let spec: CacheClusterSpec = serde_path_to_error::deserialize(&object.data["spec"])
        .map_err(|error| Blocked::Spec(format!("spec.{error}")))?;
    let desired = crd::check_name(&object.name_any())
        .and_then(|()| spec.desired())
        .map_err(|error| Blocked::Spec(error.to_string()))?;
    let switchover = object.annotations().get(SWITCHOVER_ANNOTATION).cloned();
    Ok(Spec { spec, desired: Desired { switchover, ..desired } })
}

struct Upkeep {
    context: Arc<Context>,
    owner: Owner,
    work: watch::Receiver<Work>,
    outcome: watch::Sender<Outcome>,
    notices: mpsc::Sender<Notice>,
    /// Whether something is left to do of which no watch will tell.
    unfinished: bool,
    identified: bool,
    memory: Memory,
}

/// What saves calls, or Events. None of it is needed to start over.
#[derive(Default)]
struct Memory {
    generation: Option<i64>,
    applied: Applied,
    peer_secret: Generated,
    password: Generated,
    user_secrets: BTreeMap<String, Generated>,
    /// Since when each pod, by its UID, has been waiting to be resized.
    resizes: BTreeMap<String, std::time::Instant>,
    certificates: Certificates,
    monitors: Monitors,
    recreated: shards::Recreated,
    stuck: causes::Stuck,
    poller: Option<follower::Poller>,
    /// What the clients' Service has had to do without.
    service_left_out: Option<String>,
    /// Who was last said to be let in without the password.
    anonymous_access: Option<String>,
    /// The latest pod that was evicted for an update, by UID.
    replaced: Option<String>,
}

pub(super) async fn run(
    context: Arc<Context>,
    owner: Owner,
    work: watch::Receiver<Work>,
    outcome: watch::Sender<Outcome>,
    notices: mpsc::Sender<Notice>,
) {
    let (memory, mut backoff) = (Memory::default(), Backoff::new(FIRST_RETRY, RECHECK_INTERVAL));
    let mut upkeep = Upkeep { context, owner, work, outcome, notices, unfinished: false, identified: false, memory };
    loop {
        upkeep.unfinished = false;
        upkeep.go_round().await;
        let pause = if upkeep.unfinished { backoff.pause() } else { RECHECK_INTERVAL };
        match tokio::time::timeout(pause, upkeep.work.changed()).await {
            Ok(Err(_)) => return,
            Err(_) if upkeep.unfinished => {}
            _ => backoff.reset(),
        }
    }
}

impl Upkeep {
    /// Notes how a part went.
    fn note<T>(&mut self, part: Part, result: Result<T, Blocked>) -> Option<T> {
        let problem = result.as_ref().err().map(Blocked::finding);
        self.unfinished |= problem.is_some();
        self.outcome.send_if_modified(|outcome| match problem {
            Some(problem) => outcome.problems.insert(part, problem.clone()) != Some(problem),
            None => outcome.problems.remove(&part).is_some(),
        });
        result.ok()
    }

    fn say<T: PartialEq + Clone>(&self, field: impl FnOnce(&mut Outcome) -> &mut T, value: T) {
        self.outcome.send_if_modified(|outcome| std::mem::replace(field(outcome), value.clone()) != value);
    }

    /// The driver's latest answer, if that is still about the spec of this round. Earlier parts may have taken long.
    fn outputs(&self) -> Option<Outputs> {
        let work = self.work.borrow();
        work.outputs.clone().filter(|_| work.object.metadata.generation == self.memory.generation)
    }

    /// Whether pods may be using the cache's Secrets already.
    fn is_established(&self) -> bool {
        self.owner.cluster_uid != self.owner.uid
            || !self.context.caches.owned(Kind::StatefulSet, &self.owner).is_empty()
    }

    async fn go_round(&mut self) {
        let object = self.work.borrow_and_update().object.clone();
        self.owner = self.owner.with_additions_of(&object);
        if std::mem::replace(&mut self.memory.generation, object.metadata.generation) != object.metadata.generation {
            let Memory { peer_secret, password, user_secrets, .. } = &mut self.memory;
            [peer_secret, password].into_iter().chain(user_secrets.values_mut()).for_each(Generated::check_soon);
        }
        let spec = parse(&object).ok();
        let Some(credentials) = self.provide_access(spec.as_ref()).await else { return };

        // Taken only now, so that caches with slow writes cannot keep another's driver from starting.
        let turns = self.context.turns.clone();
        let _turn = turns.acquire().await;
        let tls_ready = match &spec {
            Some(spec) => self.rotate_certificates(spec, &credentials).await,
            None => false,
        };
        self.follow_roles().await;
        let Some(spec) = spec else { return };
        let finished = if spec.desired.paused {
            self.outcome.send_if_modified(|outcome| !outcome.problems.split_off(&Part::Password).is_empty());
            Some(())
        } else {
            self.keep_objects(&spec.spec, tls_ready).await
        };
        if finished.is_some() {
            self.keep_follower(&spec.spec).await;
            self.say(|outcome| &mut outcome.generation, object.metadata.generation);
        }
    }

    /// Finds what the driver needs. It goes on with what it has when a Secret cannot be read again.
    async fn provide_access(&mut self, spec: Option<&Spec>) -> Option<Credentials> {
        let context = self.context.clone();
        let (client, caches) = (&context.client, &context.caches);
        if !self.identified {
            let adopted = adoption::adopt(client, caches, &self.owner).await;
            (self.owner.cluster_uid, self.identified) = (self.note(Part::Adoption, adopted)?, true);
        }
        let owner = self.owner.clone();
        let as_recorded = match spec {
            Some(_) => None,
            None => {
                let recorded = RingConfigMap::new(client.clone(), owner.clone()).load().await.map_err(Blocked::from);
                Some(Desired::holding(&self.note(Part::Adoption, recorded)??))
            }
        };
        self.note(Part::Adoption, Ok(()));
        let (name, established) = (owner.peer_secret_name(), self.is_established());
        let ensured = self.memory.peer_secret.ensure(client, &owner, &name, PEER_SECRET_KEY, established).await;
        self.note(Part::PeerSecret, ensured);
        let tls = spec.and_then(|it| it.spec.tls.as_ref());
        let loaded = self.memory.certificates.load(client, &owner, tls, &caches.tls_secrets(&owner)).await;
        self.note(Part::Certificate, loaded);

        let (peer_secret, transport) = (self.memory.peer_secret.value()?, self.memory.certificates.transport()?);
        let credentials = Credentials { cluster_uid: owner.cluster_uid.clone(), secret: peer_secret.clone() };
        self.outcome.send_modify(|it| it.access = Some(Access { owner, peer_secret, transport, as_recorded }));
        Some(credentials)
    }

    /// Returns whether a pod that is made from this spec could talk to those that run.
    async fn rotate_certificates(&mut self, spec: &Spec, credentials: &Credentials) -> bool {
        let (context, tls) = (self.context.clone(), spec.spec.tls.as_ref());
        let advanced =
            self.memory.certificates.advance(&context.client, &context.caches, &self.owner, tls, credentials);
        let advanced = advanced.await;
        let waiting = self.note(Part::Rotation, advanced);
        if let Some(transport) = self.memory.certificates.transport() {
            self.outcome.send_modify(|it| it.access.iter_mut().for_each(|it| it.transport = transport.clone()));
        }
        let ready = if tls.is_some() { self.memory.certificates.has_copy() } else { waiting == Some(None) };
        self.unfinished |= waiting != Some(None);
        self.say(|it| &mut it.waiting, waiting.flatten().map(|message| Finding::new("ChangingCertificates", message)));
        ready
    }
}
