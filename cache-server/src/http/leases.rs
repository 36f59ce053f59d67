//! `/leases/{key}`.

use axum::{
    body::{Body, Bytes},
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, Uri},
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    ApiError, Shared,
    commands::{Commands, count},
    database::Database,
    input::{Parameters, key_after, millis_argument, read_body},
    shapes::{KeyInPath, Octets},
};
use crate::{commands::Waiting, resp::Value};

const PREFIX: &str = "/leases/";

/// The query of a request for a lease.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// How long a token lasts; 10s by default
    r#for: Option<String>,
    /// A value with at most this long to live is stale
    stale: Option<String>,
    /// How long to wait while another caller holds the token
    wait: Option<String>,
    #[serde(default)]
    db: Database,
}

/// The query of a write under a lease.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Fill {
    /// From Lease-Token
    token: String,
    /// Seconds, or a duration such as 5m
    ttl: Option<String>,
    #[serde(default)]
    db: Database,
}

/// The query that gives a lease back.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Release {
    /// The token to give back
    token: Option<String>,
    /// Instead: the most time that the value has left
    stale: Option<String>,
    #[serde(default)]
    db: Database,
}

/// Read a value, or get the token to fill it
#[utoipa::path(post, path = "/leases/{key}", operation_id = "leaseGet",
    params(KeyInPath, Terms),
    responses((status = 200, description = "The value, if there is one", body = Octets,
        content_type = "application/octet-stream",
        headers(
            ("Lease-Status" = String, description = "hit, lease, stale or busy"),
            ("Lease-Value" = bool, description = "Whether the body is a value"),
            ("Lease-Token" = String, description = "With the status lease")))))]
pub async fn get(
    State(frontend): Shared,
    uri: Uri,
    Parameters(terms): Parameters<Terms>,
) -> Result<(HeaderMap, Bytes), ApiError> {
    let mut words = Vec::new();
    for (name, value) in [("for", terms.r#for), ("stale", terms.stale), ("wait", terms.wait)] {
        words.extend(
            value.map(|value| millis_argument(name, &value)).transpose()?.into_iter().flat_map(|ms| [name.into(), ms]),
        );
    }
    let (key, words): (_, Vec<_>) = (key_after(uri.path(), PREFIX), words.iter().map(String::as_bytes).collect());
    let (host, mut waiting) = (&frontend.router.host, None);
    let commands = loop {
        let mut commands = Commands::in_database(&frontend, terms.db).await?;
        commands.add(&frontend, "lease.get", &key, &words)?;
        waiting = waiting.or_else(|| Waiting::of(commands.request(0), host.clock_ms()));
        commands.run(&frontend).await;
        match waiting.as_ref().and_then(|waiting| waiting.next_attempt(commands.raw_reply(0), host.clock_ms())) {
            Some(at) => host.sleep_until(at).await,
            None => break commands,
        }
    };
    let Value::Array(parts) = commands.reply(0)? else { return Err(ApiError::miss()) };
    let part = |index| if let Some(Value::Bulk(bytes)) = parts.get(index) { Some(*bytes) } else { None };
    let present = Some(if part(1).is_some() { &b"true"[..] } else { b"false" });
    let mut headers = HeaderMap::new();
    for (name, value) in [("lease-status", part(0)), ("lease-value", present), ("lease-token", part(2))] {
        value.and_then(|value| HeaderValue::from_bytes(value).ok()).map(|value| headers.insert(name, value));
    }
    Ok((headers, part(1).map(|value| commands.share(&frontend, 0, value)).unwrap_or_default()))
}

fn held(count: i64) -> Result<StatusCode, ApiError> {
    let void = || ApiError::new(StatusCode::CONFLICT, "lease_void", "the token no longer holds; nothing was changed");
    if count > 0 { Ok(StatusCode::NO_CONTENT) } else { Err(void()) }
}

/// Store the body if the token still holds
#[utoipa::path(put, path = "/leases/{key}", operation_id = "leaseSet",
    params(KeyInPath, Fill),
    request_body(content = Octets, content_type = "application/octet-stream"),
    responses((status = 204, description = "Stored"),
        (status = 409, description = "The token no longer holds", body = ApiError)))]
pub async fn fill(
    State(frontend): Shared,
    uri: Uri,
    Parameters(Fill { token, ttl, db }): Parameters<Fill>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let ttl = ttl.map(|ttl| millis_argument("ttl", &ttl)).transpose()?;
    let (value, claim) = read_body(body, &frontend.router.node.budget).await?;
    let mut words = vec![token.as_bytes(), &value];
    words.extend(ttl.iter().flat_map(|ms| [b"PX", ms.as_bytes()]));
    let mut commands = Commands::in_database(&frontend, db).await?.with_body(claim);
    commands.add(&frontend, "lease.set", &key_after(uri.path(), PREFIX), &words)?;
    drop(value);
    commands.run(&frontend).await;
    held(commands.reply(0)?.integer().unwrap_or_default())
}

/// Give a token back, or void it and make the value stale
#[utoipa::path(delete, path = "/leases/{key}", operation_id = "leaseDrop",
    params(KeyInPath, Release),
    responses((status = 204, description = "Done"),
        (status = 409, description = "The token no longer holds", body = ApiError)))]
pub async fn release(
    State(frontend): Shared,
    uri: Uri,
    Parameters(release): Parameters<Release>,
) -> Result<StatusCode, ApiError> {
    let (key, db) = (key_after(uri.path(), PREFIX), release.db);
    match (release.token, release.stale) {
        (Some(token), None) => held(count(&frontend, db, "lease.drop", &key, &[token.as_bytes()]).await?),
        (None, Some(stale)) => {
            count(&frontend, db, "lease.stale", &key, &[millis_argument("stale", &stale)?.as_bytes()]).await?;
            Ok(StatusCode::NO_CONTENT)
        }
        _ => Err(ApiError::invalid("give either token, to hand it back, or stale, to void whatever token there is")),
    }
}
