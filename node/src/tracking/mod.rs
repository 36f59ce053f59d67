//! `CLIENT TRACKING`: tells clients that keep copies when a key has changed.
//!
//! ```text
//!  this node's writes ────────────► clients of both ports, and the other nodes that ask
//!  writes replicated to it ───────► clients of the cluster port
//!  other primaries' changed keys ─► clients of the plain port
//! ```
//!
//! What a client has read is remembered on the node that it is connected to, before the read runs, and invalidations
//! are written only between replies. So one never overtakes the value that it is about. Whenever one could have been
//! missed, the client is told to drop everything.

mod filter;
mod notices;
mod script_reads;
mod table;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use event_listener::Event;
pub use filter::Filter;
pub use notices::{Notice, Notices};
use parking_lot::Mutex;
use ringcache_topology::{Incarnation, Shard};
pub use script_reads::ScriptReads;
pub use table::{Audience, Interest, Source};

use crate::{
    chance::Chance,
    signal::{Listener, Signal},
    view::View,
};

/// Which clients and nodes are to be told of which changes.
pub struct Tracker {
    table: Mutex<table::Table>,
    /// Lets writes skip the lock while nobody listens.
    active: AtomicBool,
    /// Changes when plain-port clients come or go, or the streams that they depend on do.
    demand: Signal,
    chance: Chance,
}

/// Says that a subscriber has notices waiting.
#[derive(Default)]
struct Bell {
    rung: AtomicBool,
    waiter: Event,
}

impl Bell {
    fn ring(&self) {
        if !self.rung.swap(true, Relaxed) {
            self.waiter.notify(1);
        }
    }
}

impl Tracker {
    pub fn new(chance: Chance) -> Self {
        Self { table: Mutex::default(), active: AtomicBool::new(false), demand: Signal::default(), chance }
    }

    pub fn subscribe(self: &Arc<Self>, audience: Audience, interest: Interest) -> Subscription {
        let (id, bell) = (self.chance.draw::<u64>().max(1), Arc::new(Bell::default()));
        let mut table = self.table.lock();
        table.add(id, audience, interest, bell.clone());
        self.active.store(true, Relaxed);
        self.demand.raise();
        Subscription { tracker: self.clone(), id, bell }
    }

    /// Call it with the key locked.
    #[inline]
    pub fn changed(&self, source: Source, notice: Notice<'_>) {
        if self.active.load(Relaxed) {
            self.table.lock().changed(source, notice);
        }
    }

    /// Any key may have changed.
    pub fn cleared(&self, source: Source) {
        if self.active.load(Relaxed) {
            self.table.lock().drop_everything(|audience| source.reaches(audience));
        }
    }

    /// Call it before any request runs under the new view.
    pub fn adopt(&self, old: &View, new: &View) {
        fn gist(shard: &Shard) -> impl PartialEq {
            (shard.id, shard.term, shard.is_electing(), &shard.slots)
        }
        let own_changed = old.own_shard().map(gist) != new.own_shard().map(gist);
        let any_changed = !old.topology.shards.iter().map(gist).eq(new.topology.shards.iter().map(gist));
        let mut table = self.table.lock();
        table.drop_everything(|audience| own_changed || any_changed && audience == Audience::Plain);
        table.require(new.other_primaries().map(|primary| primary.incarnation).collect());
        self.demand.raise();
    }

    /// This node may be missing its shard's writes: it has lost its lease, or its primary.
    pub fn doubt(&self, source: Source) {
        if self.active.load(Relaxed) {
            self.table.lock().doubt(source);
        }
    }

    /// Whether another primary's changes are reaching this node.
    pub fn follows(&self, primary: Incarnation) -> bool {
        self.table.lock().follows(primary)
    }

    pub fn set_following(&self, primary: Incarnation, following: bool) {
        self.table.lock().set_following(primary, following);
        self.demand.raise();
    }

    /// The filter to send to a primary that is followed, if it has not been sent the latest.
    pub fn next_filter(&self, primary: Incarnation) -> Option<Filter> {
        self.table.lock().next_filter(primary)
    }

    pub fn confirm_filter(&self, primary: Incarnation, version: u64) {
        self.table.lock().followed.entry(primary).and_modify(|it| it.confirmed = it.confirmed.max(version));
        self.demand.raise();
    }

    pub fn filter_version(&self) -> u64 {
        self.table.lock().filter_version
    }

    /// The primaries whose streams may still leave out keys that the clients of this version need.
    pub fn filtering_too_much(&self, version: u64) -> Vec<Incarnation> {
        self.table
            .lock()
            .followed
            .iter()
            .filter(|(_, it)| it.confirmed < version)
            .map(|(&primary, _)| primary)
            .collect()
    }

    pub fn has_plain_clients(&self) -> bool {
        self.table.lock().has_plain_clients()
    }

    pub fn on_demand(&self) -> Listener {
        self.demand.listen()
    }

    /// Ends when the changes of all other primaries are reaching this node.
    pub async fn covered(&self) {
        let mut demand = self.on_demand();
        while !self.table.lock().is_covered() {
            demand.changed().await;
        }
    }
}

/// One client's or peer's place in the tracker, for as long as this lives.
pub struct Subscription {
    tracker: Arc<Tracker>,
    pub id: u64,
    bell: Arc<Bell>,
}

impl Subscription {
    pub fn set_interest(&self, interest: Interest) {
        self.tracker.table.lock().set_interest(self.id, interest);
        self.tracker.demand.raise();
    }

    pub fn will_read(&self, key: &[u8]) {
        self.tracker.table.lock().will_read(self.id, key);
    }

    /// For scripts, whose keys [`Subscription::has_read`] will name afterwards.
    pub fn will_read_something(&self) {
        self.tracker.table.lock().will_read_something(self.id);
    }

    pub fn has_read(&self, reads: &ScriptReads) {
        self.tracker.table.lock().has_read(self.id, reads);
    }

    /// For a write that another node will run, so that its writer need not wait for word from there.
    pub fn will_write(&self, key: &[u8]) {
        self.tracker.table.lock().will_write(self.id, key);
    }

    #[inline]
    pub fn take(&self) -> Option<Notices> {
        let rung = self.bell.rung.load(Relaxed) && self.bell.rung.swap(false, Relaxed);
        rung.then(|| self.tracker.table.lock().take(self.id))
    }

    /// Ends when there may be something to take. Safe to cancel.
    pub async fn news(&self) {
        let rung = self.bell.waiter.listen();
        if !self.bell.rung.load(Relaxed) {
            rung.await;
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut table = self.tracker.table.lock();
        table.remove(self.id);
        self.tracker.active.store(!table.is_empty(), Relaxed);
    }
}
