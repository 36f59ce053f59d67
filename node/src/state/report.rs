//! What a node counts, and what it tells the operator of itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ringcache_store::Stats;
use ringcache_topology::{Counters, FeatureLevel, Report};

use super::Node;
use crate::{clock::Now, per_worker::Counter};

/// What a node has done since it started, beside what its store counts.
#[derive(Default)]
pub struct Totals {
    /// Counted where the client is connected, so a forwarded command counts once.
    pub commands: Counter,
    pub forwarded: Counter,
    /// Reads that this node has answered in its primary's place.
    pub replica_reads: Counter,
    /// Reads that a copy of a hot key has answered, and the hits and misses among them.
    pub copy_reads: Counter,
    pub copy_hits: Counter,
    pub copy_misses: Counter,
    /// On the connections that this node has opened to others, by where those are.
    pub zone_bytes: Counter,
    pub cross_zone_bytes: Counter,
    pub unzoned_bytes: Counter,
    /// Work that spanned shards, counted at the node that led it.
    pub cross_shard: AtomicU64,
    /// The slots that this node has handed to other shards as a primary.
    pub migrated_slots: AtomicU64,
}

impl Node {
    /// The store's, with the reads that copies have answered.
    pub(super) fn stats(&self) -> Stats {
        let (stats, Totals { copy_hits, copy_misses, .. }) = (self.store.stats(), &self.totals);
        Stats { hits: stats.hits + copy_hits.total(), misses: stats.misses + copy_misses.total(), ..stats }
    }

    /// What only the node's files tell is left empty.
    pub fn report(&self, now: Now) -> Report {
        let Stats { hits, misses, sets, deletes, evictions, expirations, entries, bytes, .. } = self.stats();
        let saved_bytes = self.store.saved_bytes();
        let (view, commands) = (self.view(), self.totals.commands.total());
        let log = self.log.lock();
        Report {
            name: self.name.clone(),
            incarnation: self.incarnation,
            clock_ms: now.clock_ms,
            epoch: view.topology.epoch,
            role: view.role(),
            leaving: self.leaving.load(Relaxed),
            position: log.position(),
            old_position: log.old_position,
            primary_epoch: log.upstream.epoch,
            primary_silent_ms: now.clock_ms.saturating_sub(log.upstream.heard_ms),
            replicas: log.replica_reports(view.settings(), now.clock_ms).collect(),
            committed: self.signals.committed_in(&view).unwrap_or(log.end()),
            imports: log.import_reports().collect(),
            finished_moves: log.finished_moves.iter().copied().collect(),
            calling: view.topology.shards.iter().map(|it| it.id).filter(|&id| self.open_calls.any_to(id)).collect(),
            entries,
            bytes,
            saved_bytes,
            lasting_bytes: self.store.lasting_bytes(),
            counters: Counters {
                commands,
                hits,
                misses,
                sets,
                deletes,
                evictions,
                expirations,
                refusals: self.store.refusals(),
                zone_bytes: self.totals.zone_bytes.total(),
                cross_zone_bytes: self.totals.cross_zone_bytes.total(),
            },
            latency: self.usage.overall().counts.into(),
            memory_ceiling_bytes: self.memory_ceiling_bytes(),
            failover_timeout_ms: view.settings().failover_timeout_ms,
            snapshots: None,
            features: FeatureLevel::NEWEST,
            memory: self.memory_report(),
        }
    }
}
