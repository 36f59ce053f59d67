//! `GET /cluster/prefixes`, `/cluster/clients` and `/cluster/sizing`.

use axum::{Json, extract::State};
use ringcache_node::{insights, users::may_read};
use ringcache_topology::insights::{Client, Findings, PrefixCounts, Sizing};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    ApiError, Shared,
    input::{Nothing, Parameters},
    visitor,
};
use crate::client::Frontend;

/// Also says whether every node has answered.
async fn findings(frontend: &Frontend) -> (Findings, bool) {
    let answers = frontend.members.findings(&frontend.router.node.snapshot().topology).await;
    let is_complete = !answers.is_empty() && answers.iter().all(|answer| answer.outcome.is_ok());
    (insights::sum(answers.into_iter().flat_map(|answer| answer.outcome)), is_complete)
}

#[derive(Serialize, ToSchema)]
struct Prefix {
    db: u8,
    /// With a `*` for each id, and for names that are too many to list
    prefix: String,
    keys: u64,
    /// What they count toward maxMemory, without their replicas
    bytes: u64,
    /// Since the nodes started, or since CONFIG RESETSTAT
    hits: u64,
    misses: u64,
}

/// What the cache holds, by the names of its keys
#[derive(Serialize, ToSchema)]
pub struct Prefixes {
    prefixes: Vec<Prefix>,
    /// False if a node could not be reached
    complete: bool,
}

/// Estimated keys, bytes, hits and misses by key prefix and database
#[utoipa::path(get, path = "/cluster/prefixes", operation_id = "prefixes",
    responses((status = 200, description = "The largest first", body = Prefixes)))]
pub async fn prefixes(State(frontend): Shared, _: Parameters<Nothing>) -> Json<Prefixes> {
    let ((findings, complete), user) = (findings(&frontend).await, visitor::user(&frontend));
    let readable = findings.prefixes.into_iter().filter(|(db, prefix, _)| may_read(&user, *db, prefix.as_bytes()));
    let row =
        |(db, prefix, PrefixCounts { keys, bytes, hits, misses })| Prefix { db, prefix, keys, bytes, hits, misses };
    Json(Prefixes { prefixes: readable.map(row).collect(), complete })
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Load {
    user: String,
    /// Of a client
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<String>,
    /// Of a client that has used CLIENT SETNAME
    #[serde(skip_serializing_if = "String::is_empty")]
    name: String,
    requests_per_second: f64,
    /// In both directions
    bytes_per_second: f64,
}

/// Who has been busiest in about the last ten seconds
#[derive(Serialize, ToSchema)]
pub struct Busiest {
    clients: Vec<Load>,
    users: Vec<Load>,
    /// False if a node could not be reached
    complete: bool,
}

/// The busiest clients and users of the whole cache
#[utoipa::path(get, path = "/cluster/clients", operation_id = "clients",
    responses((status = 200, description = "The first hundred by requests, and then the next hundred by bytes", body = Busiest)))]
pub async fn clients(State(frontend): Shared, _: Parameters<Nothing>) -> Result<Json<Busiest>, ApiError> {
    visitor::require_command(&frontend, "client|list").await?;
    let (findings, complete) = findings(&frontend).await;
    let of_user = |(user, per_minute): (String, [u64; 2])| {
        let [requests_per_second, bytes_per_second] = per_minute.map(|amount| (amount as f64 / 6.0).round() / 10.0);
        Load { user, address: None, name: String::new(), requests_per_second, bytes_per_second }
    };
    let of_client = |(Client { address, name, user }, per_minute)| Load {
        address: Some(address.to_string()),
        name,
        ..of_user((user, per_minute))
    };
    let clients = findings.clients.into_iter().map(of_client).collect();
    Ok(Json(Busiest { clients, users: findings.users.into_iter().map(of_user).collect(), complete }))
}

/// Whether the cache is too small or too large. The reads are of about the last quarter of an hour.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Advice {
    /// One sentence
    advice: String,
    hits: u64,
    misses: u64,
    /// The misses that twice the memory would have served
    capacity_misses: u64,
    /// The data that has not been used for an hour
    idle_bytes: u64,
    /// False if a node could not be reached
    complete: bool,
}

/// Advice on the cache's size, and the figures behind it
#[utoipa::path(get, path = "/cluster/sizing", operation_id = "sizing",
    responses((status = 200, description = "For the whole cache", body = Advice)))]
pub async fn sizing(State(frontend): Shared, _: Parameters<Nothing>) -> Json<Advice> {
    let (Findings { sizing, .. }, complete) = findings(&frontend).await;
    let Sizing { hits, misses, capacity_misses, idle_bytes, .. } = sizing;
    let advice = if complete {
        insights::advice(&sizing)
    } else {
        "There is no advice on the size while a node does not answer.".into()
    };
    Json(Advice { advice, hits, misses, capacity_misses, idle_bytes, complete })
}
