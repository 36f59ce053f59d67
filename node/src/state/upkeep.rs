//! What a primary does unasked: it removes expired keys, drops slots that have moved away, and evicts down to a
//! lowered limit. Replicas learn of all three from the log. A node that may be missing writes also warns the clients
//! that keep copies. Every node frees the large collections and slots that were removed.

use ringcache_store::Session;
use ringcache_topology::{Role, SLOT_COUNT, Slot};

use super::{Journal, Node};
use crate::{clock::Now, tracking::Source};

/// Every slot is looked at once in this time, so it is also how long an untouched key outlives its deadline.
const ROUND_MS: u64 = 1000;
/// The work of one step, which delays the requests behind it by well under a millisecond.
const STEP_ENTRIES: usize = 512;
const STEP_EVICTED_BYTES: u64 = 128 << 10;

/// How far a primary has got in its round of the slots.
#[derive(Default)]
pub struct Upkeep {
    /// How many slots have been looked at, ever.
    visited: u64,
}

impl Upkeep {
    pub const INTERVAL_MS: u64 = 100;

    /// Does a bounded amount of what is due. Returns whether more is due already.
    pub fn step(&mut self, node: &Node, now: Now) -> bool {
        node.presume_moves(now);
        node.store.note_time(now.unix_ms);
        node.sample_statistics(now.clock_ms);
        node.scripts.threads.end_idle(now.clock_ms);
        node.copies.drop_rested(now.clock_ms);
        if node.view().reads_nearby() {
            node.uses.note_size(node.store.stats().entries);
        }
        node.store.reclaim() | node.parts.reclaim() | self.step_as_primary(node, now)
    }

    fn step_as_primary(&mut self, node: &Node, now: Now) -> bool {
        let view = node.view();
        match view.role() {
            Role::Primary if !node.holds_lease(&view, now.clock_ms) => node.tracker.doubt(Source::Own),
            Role::Replica if !node.may_read_as_replica(&view, now) => node.tracker.doubt(Source::Replicated),
            _ => {}
        }
        if node.holds.any() {
            node.holds.end_lapsed(now.clock_ms.saturating_sub(view.settings().request_timeout_ms()));
        }
        let congested = {
            let mut log = node.log.lock();
            view.shed_readers(&mut log, now);
            log.notebook.records.drop_quiet(now.clock_ms, view.settings().record_lifetime_ms());
            log.is_congested()
        };
        let Some(shard) = view.led_shard().filter(|_| !congested && node.holds_lease(&view, now.clock_ms)) else {
            return false;
        };
        let due = now.clock_ms * SLOT_COUNT as u64 / ROUND_MS;
        self.visited += due.saturating_sub(self.visited + SLOT_COUNT as u64) / SLOT_COUNT as u64 * SLOT_COUNT as u64;

        let own_moves = || view.topology.moves.iter().filter(|batch| [batch.from, batch.to].contains(&shard.id));
        let is_moving = |slot| own_moves().any(|batch| batch.slots.contains(slot));
        let mut session = node.session(now);
        let mut budget = STEP_ENTRIES;
        while self.visited < due && budget > 0 {
            let slot = Slot::wrapping(self.visited as u16);
            if shard.slots.contains(slot) {
                if node.store.may_hold_keys(slot.number()) && !sweep(node, &mut session, slot, &mut budget) {
                    break;
                }
            } else if node.store.may_hold_keys(slot.number()) && !is_moving(slot) {
                budget = budget.saturating_sub(session.clear_slot(slot.number()));
            }
            self.visited += 1;
        }
        let within_limits = session.evict(STEP_EVICTED_BYTES);
        if session.journal().end().is_some() {
            node.signals.log_grew();
        }
        self.visited < due || !within_limits
    }
}

/// Passes over a slot with locked keys, whose work may be about to give them later deadlines. Returns whether it is done.
fn sweep(node: &Node, session: &mut Session<'_, Journal<'_>>, slot: Slot, budget: &mut usize) -> bool {
    let mut txn = session.lock([slot.number()]);
    node.locks.any_in(slot) || txn.sweep(slot.number(), budget)
}
