//! The statistics of `INFO`: this node's own, the latest from each of the others, and their sum for the whole cache.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use ringcache_topology::Incarnation;
use serde::{Deserialize, Serialize};

use super::{CommandCounts, Node, View};
use crate::{
    signal::{Listener, Signal},
    spanning_keys::{self, Group},
};

/// The counts of so many nodes that have left are kept apart, in case they come back.
const MAX_DEPARTED: usize = 256;

/// What has happened since a node started, or since `CONFIG RESETSTAT`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
    pub expirations: u64,
    pub evictions: u64,
}

impl Activity {
    fn combine(self, other: Self, how: fn(u64, u64) -> u64) -> Self {
        Self {
            commands: how(self.commands, other.commands),
            hits: how(self.hits, other.hits),
            misses: how(self.misses, other.misses),
            expirations: how(self.expirations, other.expirations),
            evictions: how(self.evictions, other.evictions),
        }
    }
}

/// What one node, or the whole cache, holds and has done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Statistics {
    /// For each database that has keys: how many, and how many of them have a deadline.
    pub databases: BTreeMap<u8, [u64; 2]>,
    pub bytes: u64,
    pub peak_bytes: u64,
    pub resident_bytes: u64,
    pub activity: Activity,
    pub commands_per_second: u64,
    pub commands: BTreeMap<String, CommandCounts>,
    /// How many error replies began with each code.
    pub errors: BTreeMap<String, u64>,
    /// In Unix seconds, the time of the node's snapshot, or of its start if it has none. For a cache, the earliest.
    pub saved_at: u64,
    pub spanning_keys: Vec<Group>,
    /// By the name of each [`ItemCount`](super::ItemCount).
    pub items: BTreeMap<String, u64>,
}

impl Statistics {
    /// `maxMemory` for all the shards that hold keys.
    pub fn max_bytes(node: &Node) -> u64 {
        let shards = node.view().topology.shards.iter().filter(|shard| !shard.slots.is_empty()).count();
        node.store.limits().max_bytes.saturating_mul(shards.max(1) as u64)
    }

    fn add_data(&mut self, other: &Self) {
        for (database, [keys, expiring]) in &other.databases {
            let sum = self.databases.entry(*database).or_default();
            *sum = [sum[0].saturating_add(*keys), sum[1].saturating_add(*expiring)];
        }
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.peak_bytes = self.peak_bytes.saturating_add(other.peak_bytes.max(other.bytes));
        self.resident_bytes = self.resident_bytes.saturating_add(other.resident_bytes);
        self.saved_at = if self.saved_at == 0 { other.saved_at } else { self.saved_at.min(other.saved_at) };
    }

    fn add_usage(&mut self, other: &Self) {
        other.commands.iter().for_each(|(name, counts)| self.commands.entry(name.clone()).or_default().add(counts));
        other.errors.iter().for_each(|(code, count)| *self.errors.entry(code.clone()).or_default() += count);
        other.items.iter().for_each(|(name, count)| *self.items.entry(name.clone()).or_default() += count);
    }
}

/// What only the process around the node can tell.
#[derive(Clone, Copy, Debug, Default)]
pub struct Process {
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    pub machine_bytes: u64,
    pub user_time: Duration,
    pub system_time: Duration,
    pub has_save_failed: bool,
    /// See [`Statistics::saved_at`].
    pub saved_at: u64,
}

#[derive(Default)]
struct Heard {
    statistics: Statistics,
    /// The round that they answer.
    round: u64,
    /// It has let a round pass, so nobody waits for it until it answers again.
    silent: bool,
}

#[derive(Default)]
struct State {
    round: u64,
    members: BTreeMap<Incarnation, Heard>,
    /// The counts of nodes that left long ago. Without them the sums would fall, which a monitor reads as a restart.
    departed: Activity,
    baseline: Activity,
    item_baseline: BTreeMap<String, u64>,
    process: Process,
    peak_bytes: u64,
    /// When the commands were last counted and how many they were, and their rate up to then.
    sample: (u64, u64),
    commands_per_second: u64,
}

impl State {
    fn owes(&self, member: Incarnation, round: u64) -> bool {
        self.members.get(&member).is_none_or(|heard| !heard.silent && heard.round < round)
    }
}

/// The other nodes' statistics. Each `INFO` begins a round, and those that come close together share their questions.
#[derive(Default)]
pub struct StatisticsBoard {
    pub background_save: super::background_save::BackgroundSave,
    state: Mutex<State>,
    asked: Signal,
    answered: Signal,
}

impl StatisticsBoard {
    pub fn begin_round(&self) -> u64 {
        let mut state = self.state.lock();
        state.round += 1;
        self.asked.raise();
        state.round
    }

    pub fn on_round(&self) -> Listener {
        self.asked.listen()
    }

    /// The latest round, if the member has not been asked in it.
    pub fn due(&self, member: Incarnation) -> Option<u64> {
        let state = self.state.lock();
        Some(state.round).filter(|&round| round > state.members.get(&member).map_or(0, |heard| heard.round))
    }

    /// `None` if the member could not be asked.
    pub fn record(&self, member: Incarnation, round: u64, statistics: Option<Statistics>) {
        let mut state = self.state.lock();
        let heard = state.members.entry(member).or_default();
        (heard.round, heard.silent) = (round, statistics.is_none());
        if let Some(statistics) = statistics {
            heard.statistics = statistics;
        }
        self.answered.raise();
    }

    /// Ends when each of the members has answered in this round, or is known to be silent.
    pub async fn answered(&self, members: &[Incarnation], round: u64) {
        let mut answers = self.answered.listen();
        for &member in members {
            while self.state.lock().owes(member, round) {
                answers.changed().await;
            }
        }
    }

    pub fn give_up(&self, members: &[Incarnation], round: u64) {
        let mut state = self.state.lock();
        for &member in members {
            let owes = state.owes(member, round);
            state.members.entry(member).or_default().silent |= owes;
        }
        self.answered.raise();
    }

    pub fn set_process(&self, process: Process) {
        self.state.lock().process = process;
    }

    pub fn process(&self) -> Process {
        self.state.lock().process
    }
}

impl Node {
    fn activity(&self) -> Activity {
        let (stats, commands) = (self.stats(), self.totals.commands.total());
        Activity {
            commands,
            hits: stats.hits,
            misses: stats.misses,
            expirations: stats.expirations,
            evictions: stats.evictions,
        }
    }

    pub fn own_statistics(&self, clock_ms: u64) -> Statistics {
        let (stats, activity) = (self.store.stats(), self.activity());
        let counts = self.store.key_counts();
        let databases = (0..).zip(counts.keys.into_iter().zip(counts.expiring).map(<[u64; 2]>::from));
        let databases = databases.filter(|(_, [keys, _])| *keys > 0).collect();
        let items = self.item_counts.since(&self.statistics.state.lock().item_baseline);
        let State { baseline, process, peak_bytes, commands_per_second, .. } = *self.statistics.state.lock();
        Statistics {
            databases,
            bytes: stats.bytes,
            peak_bytes: peak_bytes.max(stats.bytes),
            resident_bytes: process.resident_bytes,
            commands_per_second,
            commands: self.usage.commands(),
            errors: self.usage.errors(),
            saved_at: process.saved_at,
            activity: activity.combine(baseline, u64::saturating_sub),
            spanning_keys: self.spanning_keys.groups(clock_ms),
            items,
        }
    }

    /// Follows the peak of the memory and the rate of the commands. Call it several times a second.
    pub(super) fn sample_statistics(&self, clock_ms: u64) {
        let (commands, state) = (self.totals.commands.total(), &mut *self.statistics.state.lock());
        state.peak_bytes = state.peak_bytes.max(self.store.used_bytes());
        if let elapsed_ms @ 1000.. = clock_ms.saturating_sub(state.sample.0) {
            state.commands_per_second = (commands - state.sample.1) * 1000 / elapsed_ms;
            state.sample = (clock_ms, commands);
        }
    }

    /// Starts the counts of `INFO` again. The metrics go on counting.
    pub fn reset_statistics(&self) {
        let (activity, mut state) = (self.activity(), self.statistics.state.lock());
        (state.baseline, state.departed) = (activity, Activity::default());
        state.item_baseline = self.item_counts.since(&BTreeMap::new());
        for Heard { statistics, .. } in state.members.values_mut() {
            (statistics.activity, statistics.commands, statistics.errors, statistics.items) = Default::default();
        }
        self.usage.reset();
        self.insights.reset_reads();
    }

    /// The sum of the latest statistics, and the number of members whose statistics are old or missing.
    pub fn cache_statistics(&self, view: &View, clock_ms: u64) -> (Statistics, usize) {
        let own = Heard { statistics: self.own_statistics(clock_ms), ..Heard::default() };
        let State { members, departed, .. } = &mut *self.statistics.state.lock();
        if members.len() > view.topology.members().count() + MAX_DEPARTED {
            let is_listed = |id: &Incarnation| view.topology.members().any(|member| member.incarnation == *id);
            for (_, gone) in members.extract_if(.., |id, _| !is_listed(id)) {
                *departed = departed.combine(gone.statistics.activity, u64::saturating_add);
            }
        }
        let heard = |id: Incarnation| if id == self.incarnation { Some(&own) } else { members.get(&id) };
        let answering = |id| heard(id).filter(|heard| !heard.silent);
        let counts = members.values().chain([&own]).map(|heard| heard.statistics.activity);
        let activity = counts.fold(*departed, |sum, counts| sum.combine(counts, u64::saturating_add));
        let present: Vec<_> = view.topology.members().filter_map(|member| answering(member.incarnation)).collect();
        let commands_per_second = present.iter().map(|heard| heard.statistics.commands_per_second).sum();
        let spanning_keys =
            spanning_keys::rank(present.iter().flat_map(|heard| heard.statistics.spanning_keys.clone()));
        let mut sum = Statistics { activity, commands_per_second, spanning_keys, ..Statistics::default() };
        members.values().chain([&own]).for_each(|heard| sum.add_usage(&heard.statistics));
        for shard in view.topology.shards.iter().filter(|shard| !shard.slots.is_empty()) {
            let primary = shard.primary().map(|primary| primary.incarnation);
            let replicas = shard.members.iter().filter_map(|member| answering(member.incarnation));
            let best = primary.and_then(answering).or_else(|| replicas.max_by_key(|heard| heard.statistics.bytes));
            best.or_else(|| primary.and_then(heard)).inspect(|heard| sum.add_data(&heard.statistics));
        }
        (sum, view.topology.members().filter(|member| answering(member.incarnation).is_none()).count())
    }
}
