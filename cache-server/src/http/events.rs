//! `GET /cluster/events`.

use axum::{Json, extract::State};
use ringcache_topology::Topology;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Shared,
    input::{Nothing, Parameters},
};

/// Something that has happened to the cache
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    /// As in the Kubernetes Event
    reason: String,
    message: String,
    warning: bool,
    /// Whether keys were lost, or set back to a snapshot
    loss: bool,
    /// Whether it is recent and grave enough that the cache should not be called healthy
    concerning: bool,
    unix_ms: u64,
    age_ms: u64,
}

/// What the cache remembers
#[derive(Serialize, ToSchema)]
pub struct History {
    events: Vec<Event>,
}

/// Newest first.
pub fn of(topology: &Topology, now_unix_ms: u64) -> Vec<Event> {
    let describe = |event: &ringcache_topology::Event| {
        let age_ms = now_unix_ms.saturating_sub(event.unix_ms);
        let ringcache_topology::Event { unix_ms, reason, message, warning } = event.clone();
        Event {
            reason,
            message,
            warning,
            loss: event.is_loss(),
            concerning: age_ms < event.concern_ms(),
            unix_ms,
            age_ms,
        }
    };
    topology.events.iter().rev().map(describe).collect()
}

/// The latest failovers, losses, restores, moves and refusals for memory
#[utoipa::path(get, path = "/cluster/events", operation_id = "events",
    responses((status = 200, description = "Up to 48, the newest first", body = History)))]
pub async fn list(State(frontend): Shared, _: Parameters<Nothing>) -> Json<History> {
    Json(History { events: of(&frontend.router.node.snapshot().recorded, frontend.router.host.now().unix_ms) })
}
