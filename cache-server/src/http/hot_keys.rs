//! `GET /cluster/hot-keys`.

use axum::{Json, extract::State};
use ringcache_node::hot_keys::{self, MAX_LISTED};
use ringcache_node::users::may_read;
use ringcache_topology::control::HotKey;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    ApiError, Shared,
    input::{Blob, Parameters},
};
use crate::peer::Answer;

/// How many keys to list.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    #[param(minimum = 1, maximum = 64, default = 10)]
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct KeyRate {
    db: u8,
    key: Blob,
    /// Estimated requests a second
    rate: u64,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum NodeKeys {
    Listed { name: String, keys: Vec<KeyRate> },
    Unreachable { name: String, error: String },
}

/// The busiest keys
#[derive(Serialize, ToSchema)]
pub struct Ranking {
    keys: Vec<KeyRate>,
    /// False if a node could not be reached
    complete: bool,
    nodes: Vec<NodeKeys>,
}

/// The most requested keys of the cluster and of each node
#[utoipa::path(get, path = "/cluster/hot-keys", operation_id = "hotKeys",
    params(Limit), responses((status = 200, description = "The hottest first", body = Ranking)))]
pub async fn list(State(frontend): Shared, Parameters(query): Parameters<Limit>) -> Result<Json<Ranking>, ApiError> {
    let limit = query.limit.unwrap_or(10);
    if !(1..=MAX_LISTED).contains(&limit) {
        return Err(ApiError::invalid(format!("limit must be from 1 to {MAX_LISTED}")));
    }
    super::visitor::require_command(&frontend, "ring.hotkeys").await?;
    let user = super::visitor::user(&frontend);
    let answers = frontend.members.hot_keys(&frontend.router.node.snapshot().topology).await;
    let list = |keys: &[HotKey]| {
        keys.iter()
            .filter(|hot| may_read(&user, hot.db, &hot.key))
            .take(limit)
            .map(|hot| KeyRate { db: hot.db, key: hot.key[..].into(), rate: hot.rate })
            .collect()
    };
    let node = |Answer { name, outcome, .. }: &Answer<Vec<HotKey>>| match outcome {
        Ok(keys) => NodeKeys::Listed { name: name.clone(), keys: list(keys) },
        Err(error) => NodeKeys::Unreachable { name: name.clone(), error: format!("cannot be reached: {error}") },
    };
    Ok(Json(Ranking {
        keys: list(&hot_keys::rank(answers.iter().flat_map(|answer| &answer.outcome).flatten().cloned())),
        complete: answers.iter().all(|answer| answer.outcome.is_ok()),
        nodes: answers.iter().map(node).collect(),
    }))
}
