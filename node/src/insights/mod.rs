//! What fills the memory, who is busiest, and whether the cache's size is right. Each node finds out about itself in the
//! background, and the one that is asked adds up the findings of all.

mod advice;
mod prefixes;
mod survey;
mod traffic;

pub use advice::advice;
use parking_lot::Mutex;
use prefixes::PrefixTable;
use ringcache_store::{Key, Stats, Store};
use ringcache_topology::insights::{Client, Findings, PrefixCounts, Sizing};
use survey::Survey;
use traffic::{Traffic, rank};

use crate::clients::ClientEntry;

/// What is left of the reads that the advice rests on, after a second. They tell of about the last quarter of an hour.
const READS_FADE: f64 = 0.999;

/// One node's findings so far.
#[derive(Default)]
pub struct Insights {
    survey: Mutex<Survey>,
    reads: Mutex<PrefixTable>,
    traffic: Mutex<(Traffic<Client>, Traffic<String>)>,
    /// The store's hits, misses, capacity misses and evictions a second ago, and what has come before that, faded.
    recent: Mutex<([u64; 4], [f64; 4])>,
}

impl Insights {
    /// For a read that stands for `weight` of them.
    #[cold]
    pub fn note_read(&self, key: Key<'_>, is_hit: bool, weight: u64) {
        let (hits, misses) = if is_hit { (weight, 0) } else { (0, weight) };
        self.reads.lock().add_key(key.db(), key.bytes, PrefixCounts { hits, misses, ..Default::default() });
    }

    pub fn reset_reads(&self) {
        *self.reads.lock() = PrefixTable::default();
    }

    /// The amounts are requests and bytes.
    pub fn note_traffic(&self, client: Client, amounts: [u64; 2]) {
        let (clients, users) = &mut *self.traffic.lock();
        users.add(client.user.clone(), amounts);
        clients.add(client, amounts);
    }

    /// Takes what a connection has done since the last call.
    pub fn charge(&self, entry: &ClientEntry) {
        let mut labels = entry.labels.lock();
        let now = [labels.doing.requests, labels.doing.received_bytes + labels.doing.sent_bytes];
        let before = std::mem::replace(&mut labels.charged, now);
        if now != before {
            let client =
                Client { address: entry.remote.ip(), name: labels.name.clone(), user: labels.user_name().into() };
            drop(labels);
            self.note_traffic(client, [now[0].saturating_sub(before[0]), now[1].saturating_sub(before[1])]);
        }
    }

    /// Takes one step through a primary's store.
    pub(crate) fn survey(&self, store: &Store, is_primary: bool, unix_ms: u64) {
        let mut survey = self.survey.lock();
        if is_primary { survey.step(store, unix_ms) } else { *survey = Survey::default() }
    }

    /// Lets a second pass.
    pub(crate) fn age(&self, stats: &Stats) {
        let (clients, users) = &mut *self.traffic.lock();
        clients.fade();
        users.fade();
        let (counts, (before, faded)) = (read_counts(stats), &mut *self.recent.lock());
        *faded = std::array::from_fn(|at| faded[at] * READS_FADE + counts[at].saturating_sub(before[at]) as f64);
        *before = counts;
    }

    pub(crate) fn idle_bytes(&self, keys: u64) -> u64 {
        let survey = self.survey.lock();
        let census = survey.census(keys);
        scaled(census.idle_bytes, keys, census.keys)
    }

    /// `max_bytes` is `None` on a replica, whose memory is not added to the cache's.
    pub(crate) fn findings(&self, stats: &Stats, max_bytes: Option<u64>) -> Findings {
        let census = self.survey.lock().census(stats.entries).clone();
        let mut table = self.reads.lock().clone();
        for (database, prefix, seen) in census.prefixes.into_rows() {
            let [keys, bytes] = [seen.keys, seen.bytes].map(|it| scaled(it, stats.entries, census.keys));
            table.add_prefix(database, &prefix, PrefixCounts { keys, bytes, ..Default::default() });
        }
        let (counts, (before, faded)) = (read_counts(stats), *self.recent.lock());
        let [hits, misses, capacity_misses, evictions] =
            std::array::from_fn(|at| faded[at] as u64 + counts[at].saturating_sub(before[at]));
        let (bytes, max_bytes) = max_bytes.map_or((0, 0), |max_bytes| (stats.bytes, max_bytes));
        let idle_bytes = self.idle_bytes(stats.entries);
        let sizing = Sizing { hits, misses, capacity_misses, evictions, bytes, max_bytes, idle_bytes };
        let prefixes = table.into_rows();
        let (clients, users) = &*self.traffic.lock();
        Findings { prefixes, clients: clients.per_minute(), users: users.per_minute(), sizing }
    }
}

fn read_counts(stats: &Stats) -> [u64; 4] {
    [stats.hits, stats.misses, stats.capacity_misses, stats.evictions]
}

fn scaled(amount: u64, keys: u64, keys_seen: u64) -> u64 {
    (amount as f64 * keys as f64 / keys_seen.max(1) as f64).round() as u64
}

/// The findings of a whole cache, from those of its nodes.
pub fn sum(nodes: impl IntoIterator<Item = Findings>) -> Findings {
    let (mut table, mut all) = (PrefixTable::default(), Findings::default());
    for Findings { prefixes, clients, users, sizing } in nodes {
        prefixes.iter().for_each(|(database, prefix, counts)| table.add_prefix(*database, prefix, *counts));
        all.clients.extend(clients);
        all.users.extend(users);
        let sum = &mut all.sizing;
        sum.hits += sizing.hits;
        sum.misses += sizing.misses;
        sum.capacity_misses += sizing.capacity_misses;
        sum.evictions += sizing.evictions;
        sum.bytes += sizing.bytes;
        sum.max_bytes += sizing.max_bytes;
        sum.idle_bytes += sizing.idle_bytes;
    }
    Findings { prefixes: table.into_rows(), clients: rank(all.clients), users: rank(all.users), sizing: all.sizing }
}
