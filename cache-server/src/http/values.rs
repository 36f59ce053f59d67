//! `/cache/{key}`.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use axum::{
    Json,
    body::Body,
    extract::{Query, State},
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use ringcache_store::PutError;
use serde::Deserialize;
use serde_json::json;

use super::{
    ApiError, Shared,
    input::{Nothing, Parameters, key_after, millis_argument, read_body},
};
use crate::{
    commands::{CommandError, Request},
    limits::MAX_KEY_BYTES,
    resp::Value,
    routing::{Requester, Scatter, Written},
    service::Service,
};

const PREFIX: &str = "/cache/";

/// Commands on one key each, which run atomically in each shard.
#[derive(Default)]
pub struct Commands(Scatter);

impl Commands {
    pub fn add(&mut self, service: &Service, name: &str, key: &[u8], arguments: &[&[u8]]) -> Result<(), ApiError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(CommandError::from(PutError::KeyTooLong).into());
        }
        self.0.add(service, [name.as_bytes(), key].into_iter().chain(arguments.iter().copied()));
        Ok(())
    }

    pub fn add_set(&mut self, service: &Service, key: &[u8], value: &[u8], ttl: Option<&str>) -> Result<(), ApiError> {
        match ttl.map(|ttl| millis_argument("ttl", ttl)).transpose()? {
            Some(ms) => self.add(service, "set", key, &[value, b"PX", ms.as_bytes()]),
            None => self.add(service, "set", key, &[value]),
        }
    }

    pub async fn run(&mut self, service: &Arc<Service>) {
        let (started, count) = (Instant::now(), self.0.requests());
        service.counters.commands.fetch_add(count as u64, Relaxed);
        // Only commands on several keys, or after a WATCH, can halt.
        self.0.run(service, Requester::INTERNAL, &mut Written::default()).await.ok();
        service.latencies.record(rand::random(), (0..count).map(|at| self.request(at).command), started.elapsed());
    }

    pub fn request(&self, index: usize) -> Request<'_> {
        self.0.request(index)
    }

    pub fn raw_reply(&self, index: usize) -> &[u8] {
        self.0.replies(index..index + 1).next().unwrap_or_default()
    }

    pub fn reply(&self, index: usize) -> Result<Value<'_>, ApiError> {
        match Value::of(self.raw_reply(index)) {
            Some(Value::Error(text)) => Err(ApiError::from_reply(text)),
            other => other.ok_or_else(|| CommandError::UNKNOWN_OUTCOME.into()),
        }
    }
}

/// Runs a command that replies with an integer.
pub async fn count(service: &Arc<Service>, name: &str, key: &[u8], arguments: &[&[u8]]) -> Result<i64, ApiError> {
    let mut commands = Commands::default();
    commands.add(service, name, key, arguments)?;
    commands.run(service).await;
    Ok(commands.reply(0)?.integer().unwrap_or_default())
}

fn found(count: i64) -> Result<StatusCode, ApiError> {
    if count > 0 { Ok(StatusCode::NO_CONTENT) } else { Err(ApiError::miss()) }
}

pub async fn read(State(service): Shared, uri: Uri, _: Parameters<Nothing>) -> Result<(HeaderMap, Vec<u8>), ApiError> {
    let (key, mut commands) = (key_after(uri.path(), PREFIX), Commands::default());
    commands.add(&service, "get", &key, &[])?;
    commands.add(&service, "pttl", &key, &[])?;
    commands.run(&service).await;
    let Value::Bulk(value) = commands.reply(0)? else { return Err(ApiError::miss()) };
    let mut headers = HeaderMap::new();
    if let Ok(Value::Integer(ms @ 0..)) = commands.reply(1) {
        headers.insert("cache-ttl", (ms as u64).div_ceil(1000).into());
    }
    Ok((headers, value.into()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lifetime {
    ttl: Option<String>,
}

pub async fn write(
    State(service): Shared,
    uri: Uri,
    Parameters(Lifetime { ttl }): Parameters<Lifetime>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let (mut allowance, mut commands) = (service.clients.allowance(), Commands::default());
    commands.add_set(
        &service,
        &key_after(uri.path(), PREFIX),
        &read_body(body, &mut allowance).await?,
        ttl.as_deref(),
    )?;
    commands.run(&service).await;
    commands.reply(0).map(|_| StatusCode::NO_CONTENT)
}

pub async fn delete(State(service): Shared, uri: Uri, _: Parameters<Nothing>) -> Result<StatusCode, ApiError> {
    found(count(&service, "del", &key_after(uri.path(), PREFIX), &[]).await?)
}

/// A key may hold slashes, so only the end of the path tells the three kinds of POST apart.
pub async fn post(State(service): Shared, uri: Uri, body: Body) -> Result<Response, ApiError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Step {
        by: Option<i64>,
    }
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Expiry {
        ttl: String,
    }
    let key_before = |action| {
        uri.path().strip_suffix(action).filter(|path| path.len() > PREFIX.len()).map(|it| key_after(it, PREFIX))
    };
    if let Some(key) = key_before("/incr") {
        let by = Query::<Step>::try_from_uri(&uri)?.by.unwrap_or(1).to_string();
        return Ok(Json(json!({ "value": count(&service, "incrby", &key, &[by.as_bytes()]).await? })).into_response());
    }
    if let Some(key) = key_before("/expire") {
        let ms = millis_argument("ttl", &Query::<Expiry>::try_from_uri(&uri)?.ttl)?;
        return Ok(found(count(&service, "pexpire", &key, &[ms.as_bytes()]).await?).into_response());
    }
    let lifetime = Parameters(Query::try_from_uri(&uri)?.0);
    Ok(write(State(service), uri, lifetime, body).await.into_response())
}
