//! `/cache/{key}`.

use std::sync::Arc;

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Query, State},
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    ApiError, Shared,
    commands::{Commands, count},
    database::{Database, InDatabase},
    input::{Parameters, key_after, millis_argument, read_body},
    shapes::{KeyInPath, Octets},
};
use crate::{client::Frontend, resp::Value};

const PREFIX: &str = "/cache/";

fn found(count: i64) -> Result<StatusCode, ApiError> {
    if count > 0 { Ok(StatusCode::NO_CONTENT) } else { Err(ApiError::miss()) }
}

/// Read a string. A key of another type gets 409.
#[utoipa::path(get, path = "/cache/{key}", operation_id = "get",
    params(KeyInPath, InDatabase),
    responses(
        (status = 200, description = "The value", body = Octets, content_type = "application/octet-stream",
            headers(("Cache-TTL" = u64, description = "Seconds left, rounded up. Absent if the key does not expire."))),
        (status = 404, description = "The key is not in the cache", body = ApiError)))]
pub async fn read(
    State(frontend): Shared,
    uri: Uri,
    Parameters(InDatabase { db }): Parameters<InDatabase>,
) -> Result<(HeaderMap, Bytes), ApiError> {
    let (key, mut commands) = (key_after(uri.path(), PREFIX), Commands::in_database(&frontend, db).await?.nearby());
    commands.add(&frontend, "get", &key, &[])?;
    commands.add(&frontend, "pttl", &key, &[])?;
    commands.run(&frontend).await;
    let Value::Bulk(value) = commands.reply(0)? else { return Err(ApiError::miss()) };
    let mut headers = HeaderMap::new();
    if let Ok(Value::Integer(ms @ 0..)) = commands.reply(1) {
        headers.insert("cache-ttl", (ms as u64).div_ceil(1000).into());
    }
    Ok((headers, commands.share(&frontend, 0, value)))
}

/// The query of a write, which says how long the value lives.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Lifetime {
    /// Seconds, or a duration such as 5m
    ttl: Option<String>,
    #[serde(default)]
    db: Database,
}

/// Store the body, byte for byte, whatever its content type
#[utoipa::path(put, path = "/cache/{key}", operation_id = "put",
    params(KeyInPath, Lifetime),
    request_body(content = Octets, content_type = "application/octet-stream"),
    responses((status = 204, description = "Stored")))]
pub async fn write(
    State(frontend): Shared,
    uri: Uri,
    Parameters(Lifetime { ttl, db }): Parameters<Lifetime>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let (value, claim) = read_body(body, &frontend.router.node.budget).await?;
    let mut commands = Commands::in_database(&frontend, db).await?.with_body(claim);
    commands.add_set(&frontend, &key_after(uri.path(), PREFIX), &value, ttl.as_deref())?;
    drop(value);
    commands.run(&frontend).await;
    commands.reply(0).map(|_| StatusCode::NO_CONTENT)
}

/// Delete a key
#[utoipa::path(delete, path = "/cache/{key}", operation_id = "delete",
    params(KeyInPath, InDatabase),
    responses((status = 204, description = "Deleted"),
        (status = 404, description = "The key is not in the cache", body = ApiError)))]
pub async fn delete(
    State(frontend): Shared,
    uri: Uri,
    Parameters(InDatabase { db }): Parameters<InDatabase>,
) -> Result<StatusCode, ApiError> {
    found(count(&frontend, db, "del", &key_after(uri.path(), PREFIX), &[]).await?)
}

/// Store the body, byte for byte, whatever its content type
#[utoipa::path(post, path = "/cache/{key}", operation_id = "post",
    params(KeyInPath, Lifetime),
    request_body(content = Octets, content_type = "application/octet-stream"),
    responses((status = 204, description = "Stored")))]
pub async fn post(State(frontend): Shared, uri: Uri, body: Body) -> Result<Response, ApiError> {
    // A key may hold slashes, so only the end of the path tells the three kinds of POST apart.
    let key_before = |action| {
        uri.path().strip_suffix(action).filter(|path| path.len() > PREFIX.len()).map(|it| key_after(it, PREFIX))
    };
    if let Some(key) = key_before("/incr") {
        return Ok(increment(&frontend, &key, Query::try_from_uri(&uri)?.0).await.into_response());
    }
    if let Some(key) = key_before("/expire") {
        return Ok(expire(&frontend, &key, Query::try_from_uri(&uri)?.0).await.into_response());
    }
    let lifetime = Parameters(Query::try_from_uri(&uri)?.0);
    Ok(write(State(frontend), uri, lifetime, body).await.into_response())
}

/// The query of an increment.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Step {
    /// What to add
    #[param(default = 1)]
    by: Option<i64>,
    #[serde(default)]
    db: Database,
}

/// A counter after an increment
#[derive(Serialize, ToSchema)]
pub struct Counter {
    value: i64,
}

/// Add to a counter, which starts at 0
#[utoipa::path(post, path = "/cache/{key}/incr", operation_id = "increment",
    params(KeyInPath, Step),
    responses((status = 200, description = "The new value", body = Counter)))]
pub async fn increment(frontend: &Arc<Frontend>, key: &[u8], step: Step) -> Result<Json<Counter>, ApiError> {
    let by = step.by.unwrap_or(1).to_string();
    Ok(Json(Counter { value: count(frontend, step.db, "incrby", key, &[by.as_bytes()]).await? }))
}

/// The query that gives a key a new deadline.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Expiry {
    /// Seconds, or a duration such as 5m
    ttl: String,
    #[serde(default)]
    db: Database,
}

/// Set a key's time to live
#[utoipa::path(post, path = "/cache/{key}/expire", operation_id = "expire",
    params(KeyInPath, Expiry),
    responses((status = 204, description = "Set"),
        (status = 404, description = "The key is not in the cache", body = ApiError)))]
pub async fn expire(frontend: &Arc<Frontend>, key: &[u8], expiry: Expiry) -> Result<StatusCode, ApiError> {
    let ms = millis_argument("ttl", &expiry.ttl)?;
    found(count(frontend, expiry.db, "pexpire", key, &[ms.as_bytes()]).await?)
}
