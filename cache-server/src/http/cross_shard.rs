//! `GET /cluster/cross-shard`.

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use super::Shared;
use crate::peer::refresh_statistics;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyGroup {
    /// One key of each shard, with a `*` for each number or id in its name
    keys: Vec<String>,
    /// Estimated from about the last minute
    per_minute: u64,
}

/// Keys that would gain from a common hash tag
#[derive(Serialize, ToSchema)]
pub struct CrossShardWork {
    groups: Vec<KeyGroup>,
    /// False if a node could not be reached
    complete: bool,
}

/// The keys that work across shards uses together most often
#[utoipa::path(get, path = "/cluster/cross-shard", operation_id = "crossShard",
    responses((status = 200, description = "The ten most frequent, in order", body = CrossShardWork)))]
pub async fn list(State(frontend): Shared) -> Json<CrossShardWork> {
    refresh_statistics(&frontend.peering).await;
    let (node, clock_ms) = (&frontend.router.node, frontend.router.host.clock_ms());
    let (statistics, silent) = node.cache_statistics(&node.snapshot(), clock_ms);
    let user = super::visitor::user(&frontend);
    let may_see = |name: &String| user.as_ref().is_none_or(|user| user.may_read_everywhere(name.as_bytes()));
    let groups = statistics
        .spanning_keys
        .into_iter()
        .filter(|group| group.names.iter().all(may_see))
        .map(|it| KeyGroup { keys: it.names, per_minute: it.per_minute });
    Json(CrossShardWork { groups: groups.collect(), complete: silent == 0 })
}
