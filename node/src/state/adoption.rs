//! How a node takes up a new topology: its role, its slots and its settings.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use parking_lot::{RwLock, RwLockWriteGuard};
use ringcache_store::{Limits, Logging, Policy, Store};
use ringcache_topology::{Compression, EvictOnly, Eviction, FeatureLevel, Settings, Topology, sizing};

use super::{Node, Route, View};
use crate::clock::Now;

/// The refusal of a topology that another cluster's operator sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the topology is of another cluster")]
pub struct ForeignTopology;

/// Gives a store all its settings but its limits.
pub(super) fn configure(store: &Store, settings: &Settings) {
    store.set_evict_nothing(settings.evict_only == EvictOnly::Nothing);
    store.set_evict_only_expiring(settings.evict_only != EvictOnly::Any);
    store.set_compression(settings.compression == Compression::Auto);
    store.set_policy(match settings.eviction {
        Eviction::Lru => Policy::Lru,
        Eviction::Lfu => Policy::Lfu,
        Eviction::Arc => Policy::Arc,
        Eviction::S3Fifo => Policy::S3Fifo,
        Eviction::Adaptive => Policy::Adaptive,
    });
}

impl Node {
    /// Adopts a topology, unless the node has that epoch or a later one already.
    pub fn install(&self, topology: Arc<Topology>, now: Now) -> Result<(), ForeignTopology> {
        let new = self.view_of(topology, now);
        let mut views = self.lock_views();
        if new.topology.cluster_uid != views[0].topology.cluster_uid {
            return Err(ForeignTopology);
        }
        if new.topology.epoch > views[0].topology.epoch {
            self.replace_view(&mut views, new, now);
        }
        Ok(())
    }

    /// Waits until no worker is running anything, and keeps them all from beginning.
    pub(super) fn lock_views(&self) -> Vec<RwLockWriteGuard<'_, Arc<View>>> {
        self.view.all().map(RwLock::write).into()
    }

    pub(super) fn replace_view(&self, views: &mut [RwLockWriteGuard<'_, Arc<View>>], new: View, now: Now) {
        let old = &*views[0];
        let term = |view: &View| view.own_shard().map(|shard| (shard.id, shard.term));
        let is_new_term = term(&new) != term(old);
        if !new.topology.shards.is_empty() {
            self.users.adopt(&new.settings().users, now.clock_ms);
        }
        self.tracker.adopt(old, &new);
        self.release_messages(old);
        self.messages.adopt(&new);
        self.adopt_slots(old, &new, is_new_term, now);
        if is_new_term {
            self.adopt_role(&new, now);
        }
        self.adopt_settings(&new);

        let mut log = self.log.lock();
        log.imports.retain(|id, _| new.batch(*id).is_some());
        log.finished_moves.retain(|&id| !new.recorded.has_ended(id));
        new.shed_readers(&mut log, now);
        self.member_count.store(new.topology.members().count(), Relaxed);
        let new = Arc::new(new);
        views.iter_mut().for_each(|view| **view = new.clone());
        self.signals.changed();
    }

    /// What was promised on a slot ends when the node stops serving it.
    fn adopt_slots(&self, old: &View, new: &View, is_new_term: bool, now: Now) {
        let is_lost = |slot| is_new_term || new.route(slot) != Route::Local;
        self.fill_leases.void_slots(is_lost);
        self.holds.adopt(is_lost);
        let led = old.led_shard().zip(new.led_shard());
        if is_new_term || led.is_some_and(|(before, after)| !after.slots.difference(&before.slots).is_empty()) {
            self.holds.note_takeover(now.clock_ms);
        }
        if let Some((before, after)) = led {
            self.totals.migrated_slots.fetch_add(before.slots.difference(&after.slots).len() as u64, Relaxed);
        }
    }

    fn adopt_role(&self, new: &View, now: Now) {
        tracing::info!(epoch = new.topology.epoch.0, role = ?new.role(), "took a new role");
        let starts_afresh = new.led_shard().filter(|_| self.log.position().is_none());
        if starts_afresh.is_some_and(|shard| shard.from_snapshot || self.log.lock().old_position.is_none()) {
            self.drop_all_keys(now);
        }
        let restoring = starts_afresh.is_some_and(|shard| shard.from_snapshot);
        self.restoring.store(restoring, Relaxed);
        let mut log = self.log.lock();
        log.end_term(now.clock_ms);
        if let Some(shard) = new.led_shard().filter(|_| !restoring) {
            log.begin_term(shard.term);
        }
        drop(log);
        self.take_over_parts(new, now);
    }

    fn adopt_settings(&self, new: &View) {
        let settings = new.settings();
        // Before the limits, or a lower one could evict keys that are now to stay.
        configure(&self.store, settings);
        let own = new.topology.members().find(|member| member.incarnation == self.incarnation);
        if let Some(bytes) = own.and_then(|member| member.max_memory_bytes) {
            self.memory_ceiling_bytes.store(bytes, Relaxed);
        }
        let max_bytes = settings.max_memory_bytes.min(self.memory_ceiling_bytes());
        self.wanted_bytes.store(max_bytes, Relaxed);
        self.apply_limits(new);
        let has_collections = settings.features >= FeatureLevel::COLLECTIONS;
        self.store.set_logging(if has_collections { Logging::Compact } else { Logging::Released });
        let mut log = self.log.lock();
        log.capacity_bytes = sizing::backlog_bytes(max_bytes);
        log.notebook.max_record_bytes = sizing::recorded_reply_bytes(max_bytes) as usize;
    }

    pub(super) fn apply_limits(&self, view: &View) {
        let max_bytes = self.wanted_bytes.load(Relaxed).min(self.own_ceiling_bytes());
        self.store.set_limits(Limits { max_bytes, max_entries: view.settings().max_entries });
    }
}
