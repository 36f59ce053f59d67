//! `ring.json`: who owns which slots now, and every change that is under way.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{Epoch, Event, Incarnation, MoveId, Position, SLOT_COUNT, Settings, ShardId, Slot, SlotSet, WriteConcern};

/// Raised only for a change that an older reader would misread. Readers ignore fields that they do not know.
pub const FORMAT_VERSION: u32 = 1;

/// Older gains are merged into later ones, which can only make a snapshot count for fewer slots.
pub(crate) const MAX_GAINS: usize = 4;

/// Who owns which slots, and who is each shard's primary, at one epoch. It is what `ring.json` holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Topology {
    pub version: u32,
    pub cluster_uid: String,
    /// Tells this ring from an earlier one of the same cluster that was lost with all its nodes.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub created_unix_ms: u64,
    pub epoch: Epoch,
    pub virtual_nodes: u16,
    pub settings: Settings,
    /// In ascending order of id.
    pub shards: Vec<Shard>,
    #[serde(default)]
    pub moves: Vec<Move>,
    /// The id of the latest move that was started.
    #[serde(default)]
    pub last_move: MoveId,
    /// The latest, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Event>,
}

/// A share of the slots, and the nodes that hold it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Shard {
    pub id: ShardId,
    /// The name of the member that was last appointed. It serves unless there is a `transition`.
    pub primary: Option<String>,
    /// The epoch that appointed the primary.
    pub term: Epoch,
    /// The longest failover timeout under which the primary may still hold a lease.
    pub fence_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transition: Option<Transition>,
    /// The primary was appointed to begin its term by loading its snapshot.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_snapshot: bool,
    /// The latest term that began with none of the shard's earlier keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub emptied: Option<Epoch>,
    /// The latest term that began from a snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rewound: Option<Rewind>,
    pub members: Vec<Member>,
    pub slots: SlotSet,
    /// Those of the slots that the shard has not had from the start, in ascending order of epoch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gains: Vec<Gain>,
    /// Empty for a shard that is leaving the ring.
    pub tokens: Vec<u32>,
}

/// A shard's return to an earlier place in its log. What was written from there until the term is undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rewind {
    pub term: Epoch,
    pub to: Position,
}

/// Slots that a shard took over from others, no later than an epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gain {
    pub epoch: Epoch,
    pub slots: SlotSet,
}

/// One process in a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    pub name: String,
    pub incarnation: Incarnation,
    /// The first epoch that listed this incarnation.
    pub joined: Epoch,
    #[serde(flatten)]
    pub endpoint: Endpoint,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// The data that its container has room for, if that has been resized since its flags were written.
    #[serde(default, rename = "maxMemoryBytes", skip_serializing_if = "Option::is_none")]
    pub max_memory_bytes: Option<u64>,
}

/// Where a node listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: IpAddr,
    pub ports: Ports,
}

/// A node's five ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ports {
    pub plain: u16,
    pub cluster: u16,
    pub http: u16,
    pub metrics: u16,
    pub peer: u16,
}

/// A change of primary that is under way. A primary that sees one stops serving.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transition {
    pub kind: TransitionKind,
    /// The epoch that began it. A node that reports this epoch has acted on it.
    pub epoch: Epoch,
    pub started_unix_ms: u64,
}

/// Whether a primary is changing as planned, or because it was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TransitionKind {
    /// The primary is well: replicas keep following until one has everything.
    Handover,
    /// The primary is lost: replicas stop answering it, and the operator stops renewing its lease.
    Election,
}

/// A batch of slots on its way to another shard. `from` owns them until the epoch that ends the move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Move {
    pub id: MoveId,
    pub from: ShardId,
    pub to: ShardId,
    pub phase: MovePhase,
    /// When the phase began.
    pub started_unix_ms: u64,
    pub slots: SlotSet,
    /// The epoch since which the operator wants to give up a sealed batch. The nodes finish such a batch by themselves
    /// when it takes too long, so it is given up only once they have seen this and said that they have not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recalled: Option<Epoch>,
}

/// How far a batch of slots has come on its way to another shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MovePhase {
    /// The source serves the slots, and streams them and their changes to the target.
    Copying,
    /// The source holds requests for the slots while the last changes reach the target and its replicas.
    Sealing,
}

/// Why a `ring.json` cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("not a ring document: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the ring has format version {0}, and this release reads version {FORMAT_VERSION}")]
    Version(u32),
    #[error("the ring is inconsistent: {0}")]
    Inconsistent(&'static str),
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl Ports {
    /// It is closed unless the spec asks for it, and no other node needs it, so the ring does not list it.
    pub const MEMCACHED: u16 = 11211;
    pub const DEFAULT: Self = Self { plain: 6379, cluster: 6380, http: 8080, metrics: 9090, peer: 7379 };
}

impl Endpoint {
    pub fn peer(&self) -> SocketAddr {
        SocketAddr::new(self.host, self.ports.peer)
    }
}

impl Shard {
    pub fn gain(&mut self, slots: &SlotSet, epoch: Epoch) {
        self.slots = self.slots.union(slots);
        self.gains.push(Gain { epoch, slots: slots.clone() });
        if self.gains.len() > MAX_GAINS {
            // The two closest in time: the batches of one rebalance merge, and separate rebalances stay apart.
            let gap = |at: &usize| self.gains[*at + 1].epoch.0.saturating_sub(self.gains[*at].epoch.0);
            let at = (0..MAX_GAINS).min_by_key(gap).unwrap_or(0);
            let earlier = self.gains.remove(at);
            self.gains[at].slots = self.gains[at].slots.union(&earlier.slots);
        }
    }

    pub fn lose(&mut self, slots: &SlotSet) {
        self.slots = self.slots.difference(slots);
        self.gains.iter_mut().for_each(|gain| gain.slots = gain.slots.difference(slots));
        self.gains.retain(|gain| !gain.slots.is_empty());
    }

    pub fn member(&self, incarnation: Incarnation) -> Option<&Member> {
        self.members.iter().find(|member| member.incarnation == incarnation)
    }

    pub fn primary(&self) -> Option<&Member> {
        self.members.iter().find(|member| Some(&member.name) == self.primary.as_ref())
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| Some(&member.name) != self.primary.as_ref())
    }

    /// How many replicas must have a write before it is acknowledged. Members that are missing still count toward
    /// the size of the shard, or losing them would quietly weaken the promise.
    #[inline]
    pub fn copies_needed(&self, settings: &Settings) -> usize {
        match settings.write_concern {
            WriteConcern::Async => 0,
            WriteConcern::Quorum => self.members.len().max(usize::from(settings.replicas_per_shard) + 1) / 2,
        }
    }

    /// An epoch since which the shard has had its primary and all its slots.
    pub fn latest_change(&self) -> Epoch {
        self.gains.last().map_or(self.term, |gain| gain.epoch.max(self.term))
    }

    pub fn is_electing(&self) -> bool {
        self.transition.as_ref().is_some_and(|transition| transition.kind == TransitionKind::Election)
    }
}

impl Topology {
    pub fn remember(&mut self, event: Event) {
        event.add_to(&mut self.events);
    }

    /// A text that changes with every change of a primary and every move, and with nothing else.
    pub fn lineage(&self) -> String {
        let term = self.shards.iter().map(|shard| shard.term).max().unwrap_or_default();
        format!("{}-{term}-{}-{}", self.created_unix_ms, self.last_move.0, self.moves.len())
    }

    /// A topology with no shards, at the epoch before the first.
    pub fn empty(cluster_uid: String, settings: Settings) -> Self {
        Self {
            version: FORMAT_VERSION,
            cluster_uid,
            created_unix_ms: 0,
            epoch: Epoch(0),
            virtual_nodes: 0,
            settings,
            shards: Vec::new(),
            moves: Vec::new(),
            events: Vec::new(),
            last_move: MoveId(0),
        }
    }

    pub fn from_json(json: &[u8]) -> Result<Self, DocumentError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(json)?;
        if version != FORMAT_VERSION {
            return Err(DocumentError::Version(version));
        }
        let topology: Self = serde_json::from_slice(json)?;
        topology.check().map_err(DocumentError::Inconsistent)?;
        Ok(topology)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a topology has only string keys")
    }

    pub fn shard(&self, id: ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == id)
    }

    pub fn shard_mut(&mut self, id: ShardId) -> Option<&mut Shard> {
        self.shards.iter_mut().find(|shard| shard.id == id)
    }

    pub fn owner(&self, slot: Slot) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.slots.contains(slot))
    }

    /// Whether a move has been switched or given up. One that a later epoch starts has not.
    pub fn has_ended(&self, id: MoveId) -> bool {
        id <= self.last_move && self.moves.iter().all(|batch| batch.id != id)
    }

    /// Gives slots of one shard to another, as of an epoch.
    pub fn transfer(&mut self, from: ShardId, to: ShardId, slots: &SlotSet, epoch: Epoch) {
        for shard in &mut self.shards {
            if shard.id == from {
                shard.lose(slots);
            } else if shard.id == to {
                shard.gain(slots, epoch);
            }
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.shards.iter().flat_map(|shard| &shard.members)
    }

    /// The first rule of the format that the document breaks.
    pub fn check(&self) -> Result<(), &'static str> {
        let rule = |holds: bool, broken| if holds { Ok(()) } else { Err(broken) };
        rule(self.shards.is_sorted_by(|a, b| a.id < b.id), "shards must be in ascending order of id")?;
        let owned = self.shards.iter().fold(SlotSet::default(), |all, shard| all.union(&shard.slots));
        let claims: usize = self.shards.iter().map(|shard| shard.slots.len()).sum();
        rule(owned.len() == SLOT_COUNT && claims == SLOT_COUNT, "every slot must have exactly one owner")?;
        let listed = |shard: &Shard| shard.primary.is_none() || shard.primary().is_some();
        rule(self.shards.iter().all(listed), "a primary must be a member of its shard")?;
        let possible = |batch: &Move| {
            let from_owner = self.shard(batch.from).is_some_and(|from| batch.slots.difference(&from.slots).is_empty());
            from_owner && batch.from != batch.to && self.shard(batch.to).is_some()
        };
        rule(self.moves.iter().all(possible), "a move must lead from the slots' owner to another shard")
    }
}
