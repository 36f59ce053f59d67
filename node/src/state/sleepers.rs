//! This node's clients that are blocked, and the calls that it owes to those of other nodes.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use parking_lot::Mutex;
use ringcache_topology::Incarnation;

use crate::signal::{Listener, Signal};

/// How often a call is sent before its client is taken to have gone.
const MAX_SENDINGS: u8 = 120;

/// One wait of one client. Tickets are in the order in which the waits began, on whichever node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub since_micros: u64,
    pub node: Incarnation,
    pub client: u64,
}

impl Ticket {
    pub fn encode(self) -> [[u8; 8]; 3] {
        [self.since_micros, self.node.0, self.client].map(u64::to_le_bytes)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[since, node, client], []) = bytes.as_chunks() else { return None };
        let [since_micros, node, client] = [since, node, client].map(u64::from_le_bytes);
        Some(Self { since_micros, node: Incarnation(node), client })
    }
}

/// How `CLIENT UNBLOCK` ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblocked {
    AsByTimeout,
    WithError,
}

/// What wakes one blocked client.
#[derive(Default)]
pub struct Bell {
    pub rung: Signal,
    /// It has its places in line, and so counts as blocked.
    pub has_joined: AtomicBool,
    pub unblocked: OnceLock<Unblocked>,
}

/// The bells of a node's clients, and its calls to other nodes.
pub struct Sleepers {
    own: Incarnation,
    bells: Mutex<HashMap<u64, Arc<Bell>>>,
    /// Each stays until its client is heard from, with how often it has been sent.
    calls: Mutex<BTreeMap<Ticket, u8>>,
    unsent: Mutex<Vec<Ticket>>,
    has_unsent: Signal,
}

impl Sleepers {
    pub fn new(own: Incarnation) -> Self {
        let (bells, calls, unsent, has_unsent) = Default::default();
        Self { own, bells, calls, unsent, has_unsent }
    }

    pub fn add(&self, client: u64) -> Arc<Bell> {
        self.bells.lock().entry(client).or_default().clone()
    }

    pub fn remove(&self, client: u64) {
        self.bells.lock().remove(&client);
    }

    pub fn is_blocked(&self, client: u64) -> bool {
        self.bells.lock().get(&client).is_some_and(|bell| bell.has_joined.load(Relaxed))
    }

    pub fn count(&self) -> usize {
        self.bells.lock().values().filter(|bell| bell.has_joined.load(Relaxed)).count()
    }

    /// Has a client of this node ask again whether it is its turn. Too many calls do no harm.
    pub fn wake(&self, client: u64) {
        self.bells.lock().get(&client).inspect(|bell| bell.rung.raise());
    }

    /// Returns whether this node has such a client, and it was blocked.
    pub fn unblock(&self, client: u64, how: Unblocked) -> bool {
        let bells = self.bells.lock();
        let bell = bells.get(&client).filter(|bell| bell.unblocked.set(how).is_ok());
        bell.inspect(|bell| bell.rung.raise()).is_some()
    }

    /// Wakes a client of any node.
    pub fn call(&self, ticket: Ticket) {
        if ticket.node == self.own {
            return self.wake(ticket.client);
        }
        self.calls.lock().insert(ticket, 0);
        self.unsent.lock().push(ticket);
        self.has_unsent.raise();
    }

    pub fn note_answer(&self, ticket: Ticket) {
        if ticket.node != self.own {
            self.calls.lock().remove(&ticket);
        }
    }

    pub fn on_call(&self) -> Listener {
        self.has_unsent.listen()
    }

    /// The clients that each node is to wake: those that were just called, and those that have not answered if `again`.
    pub fn take_calls(&self, again: bool) -> BTreeMap<Incarnation, Vec<u64>> {
        let mut due = std::mem::take(&mut *self.unsent.lock());
        if again {
            self.calls.lock().retain(|&ticket, sendings| {
                due.extend((*sendings > 0).then_some(ticket));
                *sendings += 1;
                *sendings < MAX_SENDINGS
            });
        }
        let mut by_node = BTreeMap::<_, Vec<_>>::new();
        due.into_iter().for_each(|ticket| by_node.entry(ticket.node).or_default().push(ticket.client));
        by_node
    }
}
