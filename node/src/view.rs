//! A topology as one node sees it, with every slot's route worked out.

use std::{
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

use ringcache_store::Deadline;
use ringcache_topology::{
    Incarnation, Member, Move, MoveId, MovePhase, Reads, Role, SLOT_COUNT, Settings, Shard, Slot, SlotSet, Topology,
};

use crate::{
    clock::Now,
    log::{Log, Reader},
};

/// Where a request goes. Shards are named by their index in the topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Local,
    Remote(u8),
    /// Nobody serves the slot just now: it, or its shard, is changing hands.
    Held,
}

/// A topology, with this node's role in it and the route of every slot.
pub struct View {
    /// What the node goes by: the recorded topology, with the slots of the `presumed` moves at their targets.
    pub topology: Arc<Topology>,
    /// The topology as the operator sent it.
    pub recorded: Arc<Topology>,
    /// The sealed moves that the node takes to be finished, although the operator has not said so.
    pub presumed: BTreeSet<MoveId>,
    /// The reply to `CLUSTER SLOTS`, which is large and asked for by every cluster client. In RESP2 and in RESP3.
    pub cluster_slots: [OnceLock<Vec<u8>>; 2],
    own: Option<usize>,
    leads: bool,
    zone: Option<String>,
    /// For each slot, the index of its owner.
    owners: Box<[u8]>,
    held: SlotSet,
}

impl View {
    pub fn new(topology: Arc<Topology>, me: Incarnation) -> Self {
        Self::presuming(topology, me, BTreeSet::new())
    }

    pub fn presuming(recorded: Arc<Topology>, me: Incarnation, presumed: BTreeSet<MoveId>) -> Self {
        let mut topology = Arc::clone(&recorded);
        for batch in recorded.moves.iter().filter(|batch| presumed.contains(&batch.id)) {
            Arc::make_mut(&mut topology).transfer(batch.from, batch.to, &batch.slots, recorded.epoch.next());
        }
        let own = topology.shards.iter().position(|shard| shard.member(me).is_some());
        let leads = own.and_then(|own| topology.shards[own].primary()).is_some_and(|it| it.incarnation == me);
        let mut owners = vec![0; SLOT_COUNT].into_boxed_slice();
        let mut held = SlotSet::all();
        for (shard, index) in topology.shards.iter().zip(0..=u8::MAX) {
            shard.slots.iter().for_each(|slot| owners[slot.index()] = index);
            if shard.primary.is_some() && shard.transition.is_none() {
                held = held.difference(&shard.slots);
            }
        }
        for batch in
            topology.moves.iter().filter(|batch| batch.phase == MovePhase::Sealing && !presumed.contains(&batch.id))
        {
            held = held.union(&batch.slots);
        }
        let zone = own.and_then(|own| topology.shards[own].member(me)?.zone.clone());
        Self { topology, recorded, presumed, cluster_slots: Default::default(), own, leads, zone, owners, held }
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.topology.settings
    }

    /// The deadline of a value that is stored now and given none.
    #[inline]
    pub fn default_deadline(&self, now: Now) -> Deadline {
        self.settings().default_ttl_ms.map_or(Deadline::NEVER, |ttl| Deadline(now.unix_ms + ttl))
    }

    pub fn role(&self) -> Role {
        match self.own {
            None => Role::None,
            Some(_) if self.leads => Role::Primary,
            Some(_) => Role::Replica,
        }
    }

    /// This node's, once the operator has told it.
    pub fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    #[inline]
    pub fn reads_nearby(&self) -> bool {
        self.settings().reads == Reads::Nearest
    }

    /// The shard that this node is a member of.
    #[inline]
    pub fn own_shard(&self) -> Option<&Shard> {
        self.own.map(|own| &self.topology.shards[own])
    }

    /// The shard that this node is the primary of.
    #[inline]
    pub fn led_shard(&self) -> Option<&Shard> {
        self.own_shard().filter(|_| self.leads)
    }

    #[inline]
    pub fn is_own(&self, shard: u8) -> bool {
        self.own == Some(shard.into())
    }

    pub fn own_index(&self) -> Option<u8> {
        self.own.map(|own| own as u8)
    }

    pub fn shard_at(&self, index: u8) -> &Shard {
        &self.topology.shards[usize::from(index)]
    }

    pub fn owner(&self, slot: Slot) -> Option<&Shard> {
        self.topology.shards.get(usize::from(self.owners[slot.index()]))
    }

    /// The primaries of the shards that hold keys, except this node.
    pub fn other_primaries(&self) -> impl Iterator<Item = &Member> {
        let led = self.led_shard().map(|shard| shard.id);
        self.topology
            .shards
            .iter()
            .filter(move |it| Some(it.id) != led && !it.slots.is_empty())
            .filter_map(Shard::primary)
    }

    pub fn batch(&self, id: MoveId) -> Option<&Move> {
        self.topology.moves.iter().find(|batch| batch.id == id)
    }

    #[inline]
    pub fn route(&self, slot: Slot) -> Route {
        let owner = self.owners[slot.index()];
        if self.held.contains(slot) {
            Route::Held
        } else if self.leads && self.is_own(owner) {
            Route::Local
        } else {
            Route::Remote(owner)
        }
    }

    /// Whether the slot's writes are held for a move, which may have ended without this node knowing.
    pub fn is_sealed(&self, slot: Slot) -> bool {
        self.recorded.moves.iter().any(|batch| batch.phase == MovePhase::Sealing && batch.slots.contains(slot))
    }

    /// Whether this node is a replica that gets all the changes to a slot.
    #[inline]
    pub fn is_replicated_here(&self, slot: Slot) -> bool {
        !self.leads && self.is_own(self.owner_index(slot)) && !self.is_sealed(slot)
    }

    #[inline]
    pub fn owner_index(&self, slot: Slot) -> u8 {
        self.owners[slot.index()]
    }

    /// The route that all the slots share, or `None` if they are in different shards.
    #[inline]
    pub fn route_all(&self, slots: impl Iterator<Item = Slot>) -> Option<Route> {
        let (mut common, mut split) = (None, false);
        for route in slots.map(|slot| self.route(slot)) {
            if route == Route::Held {
                return Some(route);
            }
            split |= *common.get_or_insert(route) != route;
        }
        (!split).then(|| common.unwrap_or(Route::Local))
    }

    /// How many replicas make a majority with the primary, for its lease.
    pub fn votes_needed(&self) -> usize {
        self.own_shard().map_or(0, |shard| shard.members.len() / 2)
    }

    #[inline]
    pub fn copies_needed(&self) -> usize {
        self.own_shard().map_or(0, |shard| shard.copies_needed(self.settings()))
    }

    pub(crate) fn shed_readers(&self, log: &mut Log, now: Now) {
        let listed = |replica| self.led_shard().is_some_and(|shard| shard.member(replica).is_some());
        log.shed(self.settings(), now.clock_ms, |reader| match reader {
            Reader::Replica(incarnation) => listed(incarnation),
            Reader::Move(_) => true,
        });
    }
}
