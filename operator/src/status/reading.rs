//! What is known of a cache at one moment, wherever it came from.

use ringcache_topology::{Counters, Epoch, Event, Incarnation, Move, Role, Settings, ShardId, SlotSet, TransitionKind};
use serde::Deserialize;

/// A whole cache at one moment.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub name: String,
    pub epoch: Epoch,
    pub settings: Option<Settings>,
    pub latency_buckets_micros: Vec<u64>,
    pub shards: Vec<Shard>,
    pub moves: Vec<Move>,
    pub slots_to_move: usize,
    /// Databases, keys and their requests a second, hottest first.
    pub hot_keys: Vec<(u8, Vec<u8>, f64)>,
    pub insights: super::insights::Insights,
    /// Newest first.
    pub events: Vec<PastEvent>,
    /// The operator's, where there is one to ask.
    pub conditions: Vec<Condition>,
    /// What could not be read, and why.
    pub notes: Vec<String>,
}

/// One of the things that the cache remembers.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PastEvent {
    pub age_ms: u64,
    #[serde(flatten)]
    pub event: Event,
}

/// One shard in a [`Reading`].
#[derive(Clone, Debug, Default)]
pub struct Shard {
    pub id: ShardId,
    pub slots: usize,
    /// The slots that it will own after the rebalance, if that is known and is not what it owns now.
    pub goal: Option<usize>,
    pub transition: Option<TransitionKind>,
    pub members: Vec<Member>,
}

/// One node in a [`Reading`].
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    pub name: String,
    pub role: Role,
    pub health: Health,
    pub error: Option<String>,
    pub lag_ms: Option<u64>,
    pub figures: Option<Figures>,
}

/// A node's state in one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    Syncing,
    Lagging,
    Detached,
    Stopping,
    Restarted,
    Unreachable,
    /// Nobody could be asked, or a later release has a word for it that this one lacks.
    #[default]
    #[serde(other)]
    Unknown,
}

/// A node's sizes and counters.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    pub incarnation: Incarnation,
    pub clock_ms: u64,
    pub entries: u64,
    pub bytes: u64,
    pub counters: Counters,
    pub latency: Vec<u64>,
}

/// One of a CacheCluster's conditions.
#[derive(Clone, Debug, Deserialize)]
pub struct Condition {
    #[serde(rename = "type")]
    pub kind: String,
    pub status: String,
    pub reason: String,
    pub message: String,
}

/// A node's answer to `GET /cluster/overview`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    node: String,
    epoch: Epoch,
    settings: Settings,
    latency_buckets_micros: Vec<u64>,
    shards: Vec<OverviewShard>,
    moves: Vec<Move>,
    #[serde(default)]
    events: Vec<PastEvent>,
}

#[derive(Deserialize)]
struct OverviewShard {
    id: ShardId,
    slots: SlotSet,
    incoming: SlotSet,
    transition: Option<TransitionKind>,
    members: Vec<Member>,
}

impl From<Overview> for Reading {
    fn from(Overview { node, epoch, settings, latency_buckets_micros, shards, moves, events }: Overview) -> Self {
        let to_move = shards.iter().fold(SlotSet::default(), |all, shard| all.union(&shard.incoming));
        let shards = shards.into_iter().map(|OverviewShard { id, slots, incoming, transition, members }| {
            let goal = Some(slots.difference(&to_move).len() + incoming.len()).filter(|&goal| goal != slots.len());
            Shard { id, slots: slots.len(), goal, transition, members }
        });
        Self {
            name: node.rsplit_once("-shard-").map_or(&*node, |(cluster, _)| cluster).into(),
            epoch,
            settings: Some(settings),
            latency_buckets_micros,
            shards: shards.collect(),
            moves,
            events,
            slots_to_move: to_move.len(),
            ..Self::default()
        }
    }
}

impl Reading {
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.shards.iter().flat_map(|shard| &shard.members)
    }
}

impl Shard {
    pub fn primary(&self) -> Option<&Member> {
        self.members.iter().find(|member| member.role == Role::Primary)
    }

    /// Replicas repeat their primary's keys, so a shard counts once: by its primary, or else by a replica.
    pub fn figures(&self) -> Option<&Figures> {
        self.primary().into_iter().chain(&self.members).find_map(|member| member.figures.as_ref())
    }
}
