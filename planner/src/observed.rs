//! What the platform and the nodes have said, and what follows from it about each member.

use std::{collections::BTreeMap, net::SocketAddr};

use ringcache_topology::{Endpoint, Incarnation, Member, Report, Shard, ShardId, Topology};

use crate::Goal;

/// A place for a node, as the platform sees it. Its name outlives the processes that run in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pod {
    pub name: String,
    pub shard: ShardId,
    pub ordinal: u8,
    pub endpoint: Option<Endpoint>,
    /// A lost machine's pods are said to be running, so only `false` means anything.
    pub running: bool,
    pub terminating: bool,
    /// It was made from an older template.
    pub outdated: bool,
    /// It is outdated because it was made before the cache had volumes.
    pub lacks_volume: bool,
    /// It differs from the template only in its size, which is being changed in place.
    pub resizing: bool,
    /// The data that it has room for, if it has been resized.
    pub max_memory_bytes: Option<u64>,
    /// Only compared with that of other pods.
    pub created_unix_ms: u64,
    /// The Kubernetes node that it runs on.
    pub machine: Option<String>,
    pub zone: Option<String>,
}

/// What the operator's own connection to one address has shown.
#[derive(Clone, Debug, Default)]
pub struct Contact {
    pub report: Option<Report>,
    /// Since the latest report, or since the operator began to ask.
    pub silent_ms: u64,
    /// The process that reported closed its connection, and its port then refused a new one.
    pub exited: bool,
}

/// Everything that the operator sees at the start of a pass.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub pods: Vec<Pod>,
    /// By peer address, for all pods and all recorded members.
    pub contacts: BTreeMap<SocketAddr, Contact>,
    /// For how long this operator has seen each shard with the same members.
    pub roster_age_ms: BTreeMap<ShardId, u64>,
    /// The platform has taken in the current template, so `outdated` can be trusted.
    pub settled: bool,
    /// Only to give up on steps that hang. Nothing that keeps data safe depends on it.
    pub unix_ms: u64,
    /// How long the latest epoch took to record. The nodes heard of it that much later than it was decided.
    pub recording_ms: u64,
    /// For how long this operator has seen the latest epoch.
    pub epoch_age_ms: u64,
}

/// Keeps [`Observed::roster_age_ms`].
#[derive(Default)]
pub struct RosterAges(BTreeMap<ShardId, (Vec<Incarnation>, u64)>);

impl RosterAges {
    pub fn update(&mut self, topology: &Topology, clock_ms: u64) -> BTreeMap<ShardId, u64> {
        let mut before = std::mem::take(&mut self.0);
        for shard in &topology.shards {
            let roster: Vec<_> = shard.members.iter().map(|member| member.incarnation).collect();
            let same = before.remove(&shard.id).filter(|(earlier, _)| *earlier == roster);
            self.0.insert(shard.id, same.unwrap_or((roster, clock_ms)));
        }
        self.0.iter().map(|(&shard, (_, since_ms))| (shard, clock_ms - since_ms)).collect()
    }
}

/// What the failure detector says of a member.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Liveness<'a> {
    /// It has reported within the failover timeout, so many milliseconds ago.
    Live(&'a Report, u64),
    /// The operator has only just begun to ask.
    Unknown,
    /// It may be dead, frozen, or serving behind a partition.
    Silent,
    /// Silent, and the platform says that it no longer runs.
    Removed,
    /// The operator saw it end.
    Gone,
}

impl<'a> Liveness<'a> {
    pub fn report(self) -> Option<&'a Report> {
        if let Self::Live(report, _) = self { Some(report) } else { None }
    }

    pub fn is_dead(self) -> bool {
        matches!(self, Self::Removed | Self::Gone)
    }
}

/// The inputs of one pass, and questions about them.
pub(crate) struct ClusterState<'a> {
    pub goal: &'a Goal,
    pub recorded: &'a Topology,
    pub observed: &'a Observed,
    by_name: BTreeMap<&'a str, &'a Pod>,
    /// In order of ordinal.
    by_shard: BTreeMap<ShardId, Vec<&'a Pod>>,
}

impl<'a> ClusterState<'a> {
    pub fn new(goal: &'a Goal, recorded: &'a Topology, observed: &'a Observed) -> Self {
        let mut by_shard: BTreeMap<_, Vec<_>> = BTreeMap::new();
        observed.pods.iter().for_each(|pod| by_shard.entry(pod.shard).or_default().push(pod));
        by_shard.values_mut().for_each(|pods| pods.sort_by_key(|pod| pod.ordinal));
        let by_name = observed.pods.iter().map(|pod| (&*pod.name, pod)).collect();
        Self { goal, recorded, observed, by_name, by_shard }
    }

    pub fn timeout_ms(&self) -> u64 {
        self.recorded.settings.failover_timeout_ms
    }

    /// For how long the nodes have known of a step that was decided at that time.
    pub fn known_for_ms(&self, started_unix_ms: u64) -> u64 {
        self.observed.unix_ms.abs_diff(started_unix_ms).saturating_sub(self.observed.recording_ms)
    }

    /// Pods that are about to get their first volume get it before they stop, or their keys would be lost.
    pub fn is_hibernating(&self) -> bool {
        self.goal.desired.hibernate && !self.observed.pods.iter().any(|pod| pod.lacks_volume)
    }

    /// Whether nothing new may be started. Failovers go on.
    pub fn is_on_hold(&self) -> bool {
        self.goal.desired.paused || self.is_hibernating()
    }

    /// Whether the node is of a release that may not understand the cache's data.
    pub fn is_too_old(&self, report: &Report) -> bool {
        report.features < self.recorded.settings.features
    }

    pub fn pods(&self, shard: ShardId) -> impl Iterator<Item = &'a Pod> + Clone {
        self.by_shard.get(&shard).into_iter().flatten().copied()
    }

    /// The pod that the member runs in, if it still exists.
    pub fn pod(&self, member: &Member) -> Option<&'a Pod> {
        self.by_name.get(&*member.name).copied().filter(|pod| pod.endpoint == Some(member.endpoint))
    }

    pub fn silent_ms(&self, member: &Member) -> u64 {
        self.observed.contacts.get(&member.endpoint.peer()).map_or(0, |contact| contact.silent_ms)
    }

    pub fn liveness(&self, member: &Member) -> Liveness<'a> {
        let Some(contact) = self.observed.contacts.get(&member.endpoint.peer()) else { return Liveness::Unknown };
        match &contact.report {
            // Two processes cannot listen on one address.
            Some(report) if contact.exited || report.incarnation != member.incarnation => Liveness::Gone,
            Some(report) if contact.silent_ms < self.timeout_ms() => Liveness::Live(report, contact.silent_ms),
            None if contact.silent_ms < self.timeout_ms() => Liveness::Unknown,
            _ if self.pod(member).is_some_and(|pod| pod.running) => Liveness::Silent,
            _ => Liveness::Removed,
        }
    }

    /// The report of the process that is running in the pod now.
    pub fn node_in(&self, pod: &Pod) -> Option<&'a Report> {
        let contact = self.observed.contacts.get(&pod.endpoint?.peer())?;
        contact
            .report
            .as_ref()
            .filter(|it| it.name == pod.name && !contact.exited && contact.silent_ms < self.timeout_ms())
    }

    /// The report of a shard's primary, if that is serving in its term.
    pub fn primary_report(&self, shard: &Shard) -> Option<&'a Report> {
        // One without a position is still loading its snapshot.
        let serving = |report: &&Report| report.epoch >= shard.term && report.position.is_some();
        self.liveness(shard.primary()?).report().filter(serving).filter(|_| shard.transition.is_none())
    }

    /// The replicas that the operator can reach and that the primary says are in sync.
    pub fn in_sync<'s>(&self, shard: &'s Shard) -> impl Iterator<Item = &'s Member> {
        let replicas = self.primary_report(shard).map_or(&[][..], |report| &report.replicas);
        shard.replicas().filter(move |member| {
            self.liveness(member).report().is_some()
                && replicas.iter().any(|it| it.incarnation == member.incarnation && it.in_sync)
        })
    }

    /// Whether the member is about to stop, whatever the operator does.
    pub fn is_leaving(&self, member: &Member) -> bool {
        self.liveness(member).report().is_some_and(|report| report.leaving)
            || self.pod(member).is_none_or(|pod| pod.terminating)
    }
}
