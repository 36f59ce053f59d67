//! `/health` and `/cluster/…`.

use axum::{
    Json,
    extract::State,
    http::{StatusCode, Uri},
};
use ringcache_topology::{Epoch, Member, MovePhase, Ports, Report, Role, Settings, Shard, ShardId, Slot};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    ApiError, Shared,
    input::{Blob, key_after},
    shapes::{self, KeyInPath},
};
use crate::peer::Answer;

/// The answer of a node that should get clients
#[derive(Serialize, ToSchema)]
pub struct Healthy {
    status: &'static str,
}

/// Whether this node should get clients
#[utoipa::path(get, path = "/health", operation_id = "health",
    security(),
    responses((status = 200, description = "It should", body = Healthy),
        (status = 503, description = "Why it should not", body = ApiError)))]
pub async fn health(State(frontend): Shared) -> Result<Json<Healthy>, ApiError> {
    match frontend.router.node.unready_because(frontend.router.host.clock_ms()) {
        None => Ok(Json(Healthy { status: "ok" })),
        Some(reason) => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", reason)),
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Member)]
struct MemberInfo {
    name: String,
    host: String,
    #[schema(value_type = shapes::Ports)]
    ports: Ports,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Shard)]
struct ShardInfo {
    #[schema(value_type = u32)]
    id: ShardId,
    slots: usize,
    #[schema(required)]
    primary: Option<MemberInfo>,
    replicas: Vec<MemberInfo>,
}

fn describe(shard: &Shard) -> ShardInfo {
    let member = |member: &Member| MemberInfo {
        name: member.name.clone(),
        host: member.endpoint.host.to_string(),
        ports: member.endpoint.ports,
    };
    let (primary, replicas) = (shard.primary().map(member), shard.replicas().map(member).collect());
    ShardInfo { id: shard.id, slots: shard.slots.len(), primary, replicas }
}

#[derive(Serialize, ToSchema)]
struct MoveInfo {
    #[schema(value_type = u32)]
    from: ShardId,
    #[schema(value_type = u32)]
    to: ShardId,
    slots: usize,
    /// `Copying`, or `Sealing` from the last changes until the operator has recorded the new owner
    #[schema(value_type = String)]
    phase: MovePhase,
}

/// The topology as one node has it
#[derive(Serialize, ToSchema)]
pub struct Info {
    version: &'static str,
    node: String,
    #[schema(value_type = shapes::Role)]
    role: Role,
    #[schema(value_type = u64)]
    epoch: Epoch,
    #[schema(value_type = Object)]
    settings: Settings,
    shards: Vec<ShardInfo>,
    moves: Vec<MoveInfo>,
}

/// The shards and their members
#[utoipa::path(get, path = "/cluster/info", operation_id = "info",
    responses((status = 200, description = "The topology as this node has it", body = Info)))]
pub async fn info(State(frontend): Shared) -> Json<Info> {
    let view = frontend.router.node.snapshot();
    let moves = view.topology.moves.iter().map(|it| MoveInfo {
        from: it.from,
        to: it.to,
        slots: it.slots.len(),
        phase: it.phase,
    });
    Json(Info {
        version: env!("CARGO_PKG_VERSION"),
        node: frontend.router.node.name.clone(),
        role: view.role(),
        epoch: view.topology.epoch,
        settings: view.settings().without_users(),
        shards: view.topology.shards.iter().map(describe).collect(),
        moves: moves.collect(),
    })
}

/// Where a key belongs
#[derive(Serialize, ToSchema)]
pub struct Location {
    key: Blob,
    slot: u16,
    #[schema(required)]
    shard: Option<ShardInfo>,
}

/// Where a key lives, or would
#[utoipa::path(get, path = "/cluster/locate/{key}", operation_id = "locate",
    params(KeyInPath), responses((status = 200, description = "Its slot and shard", body = Location)))]
pub async fn locate(State(frontend): Shared, uri: Uri) -> Json<Location> {
    let key = key_after(uri.path(), "/cluster/locate/");
    let slot = Slot::of(&key);
    let shard = frontend.router.node.snapshot().owner(slot).map(describe);
    Json(Location { key: key[..].into(), slot: slot.number(), shard })
}

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Stats {
    entries: u64,
    bytes: u64,
    hits: u64,
    misses: u64,
    /// Null until something has been read.
    #[schema(required)]
    hit_rate: Option<f64>,
    sets: u64,
    deletes: u64,
    evictions: u64,
    expirations: u64,
}

impl Stats {
    /// Replicas repeat their primary's keys and writes, so in a sum only their reads count.
    fn add(&mut self, report: &Report, reads_only: bool) {
        self.hits += report.counters.hits;
        self.misses += report.counters.misses;
        self.hit_rate = (self.hits + self.misses > 0).then(|| self.hits as f64 / (self.hits + self.misses) as f64);
        if !reads_only {
            self.entries += report.entries;
            self.bytes += report.bytes;
            self.sets += report.counters.sets;
            self.deletes += report.counters.deletes;
            self.evictions += report.counters.evictions;
            self.expirations += report.counters.expirations;
        }
    }
}

#[derive(Serialize, ToSchema)]
struct NodeStats {
    name: String,
    #[schema(value_type = u32)]
    shard: ShardId,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<shapes::Role>)]
    role: Option<Role>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stats: Option<Stats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// The counters of the whole cache and of its parts
#[derive(Serialize, ToSchema)]
pub struct ClusterStats {
    total: Stats,
    /// False if a node could not be reached
    complete: bool,
    nodes: Vec<NodeStats>,
}

/// Counters, summed and for each node
#[utoipa::path(get, path = "/cluster/stats", operation_id = "stats",
    responses((status = 200, description = "The counters", body = ClusterStats)))]
pub async fn stats(State(frontend): Shared) -> Json<ClusterStats> {
    let reports = frontend.members.reports(&frontend.router.node.snapshot().topology).await;
    let mut all = ClusterStats { total: Stats::default(), complete: true, nodes: Vec::new() };
    for Answer { shard, name, outcome } in reports {
        let mut node = NodeStats { name, shard, role: None, stats: None, error: None };
        match outcome {
            Ok(report) => {
                node.role = Some(report.role);
                node.stats.insert(Stats::default()).add(&report, false);
                all.total.add(&report, report.role != Role::Primary);
            }
            Err(error) => (node.error, all.complete) = (Some(format!("cannot be reached: {error}")), false),
        }
        all.nodes.push(node);
    }
    Json(all)
}
