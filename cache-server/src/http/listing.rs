//! `GET /keys` and `POST /flush`, which cover the whole cache.

use std::collections::BTreeSet;

use axum::{Json, extract::State, http::StatusCode};
use ringcache_store::Kind;
use ringcache_topology::{SLOT_COUNT, Slot};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    ApiError, Shared,
    database::Database,
    input::{Blob, Parameters},
    shapes::Type,
    visitor,
};
use crate::{
    commands::{Batch, KeyCursor, Origin, ScanOptions},
    limits::MAX_REPLY_BYTES,
    resp::Value,
    routing::{Output, RequestDeadline, Requester, Written, scan_page, spread},
};

const MAX_LIMIT: usize = 10_000;
/// Keys read in one step, and steps for one page. A rare pattern gives short pages, not a long wait.
const STEP_ENTRIES: usize = 2048;
const MAX_STEPS: usize = 256;

/// The query for a page of keys.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    /// A Redis glob pattern
    #[param(default = "*")]
    pattern: Option<String>,
    /// From the previous page
    cursor: Option<String>,
    /// The most keys to return
    #[param(minimum = 1, maximum = 10000, default = 100)]
    limit: Option<usize>,
    #[param(value_type = Option<Type>)]
    r#type: Option<String>,
    #[serde(default)]
    db: Database,
}

/// The query of a flush.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Flushing {
    /// Flush only this database
    db: Option<Database>,
}

/// One page of keys
#[derive(Serialize, ToSchema)]
pub struct Page {
    keys: Vec<Blob>,
    /// Null on the last page. An earlier one may be short or empty.
    #[schema(required)]
    cursor: Option<String>,
}

/// Keys come in order of slot and then of bytes. A cursor is the first place in that order not yet listed.
fn parse_cursor(cursor: &str) -> Option<(usize, Vec<u8>)> {
    let (slot, key) = cursor.split_once('-').unwrap_or((cursor, ""));
    Some((slot.parse().ok().filter(|&slot| slot < SLOT_COUNT)?, hex::decode(key).ok()?))
}

/// List keys, a page at a time
#[utoipa::path(get, path = "/keys", operation_id = "listKeys",
    params(Listing), responses((status = 200, description = "A page", body = Page)))]
pub async fn keys(State(frontend): Shared, Parameters(listing): Parameters<Listing>) -> Result<Json<Page>, ApiError> {
    let limit = listing.limit.unwrap_or(100);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(ApiError::invalid(format!("limit must be from 1 to {MAX_LIMIT}")));
    }
    let cursor = listing.cursor.as_deref().filter(|cursor| !cursor.is_empty()).unwrap_or("0");
    let start = parse_cursor(cursor).ok_or_else(|| ApiError::invalid("cursor is not one that an earlier page gave"))?;
    let pattern = listing.pattern.as_deref().unwrap_or("*").as_bytes();
    let kind = listing.r#type.as_deref();
    if kind.is_some_and(|name| Kind::ALL.iter().all(|kind| kind.name() != name)) {
        return Err(ApiError::invalid("type must be string, hash, set, zset, list or stream"));
    }
    let options = ScanOptions { kind: kind.map(str::as_bytes), ..ScanOptions::matching(pattern, STEP_ENTRIES) };
    let database = listing.db.open(&frontend).await?;
    visitor::require_command(&frontend, "scan").await?;
    visitor::require(&frontend, |user| user.check_database(database))?;

    let (mut next, mut found, mut steps) = (Some(KeyCursor(start.0 as u64)), BTreeSet::new(), 0);
    while let Some(from) = next {
        let page = scan_page(&frontend.router, visitor::requester(&frontend), database, from, &options).await?;
        found.extend(page.keys.into_iter().map(|key| (Slot::of(&key).index(), key)).filter(|place| *place >= start));
        (next, steps) = (page.next, steps + 1);
        // The page, and the key that the next one starts with, are all that is needed.
        while found.len() > limit + 1 {
            found.pop_last();
        }
        let large = found.iter().map(|(_, key)| key.len()).sum::<usize>() > MAX_REPLY_BYTES / 8;
        // A slot's keys come in no order, so one that is begun must be read to its end.
        if (found.len() > limit || large || steps >= MAX_STEPS) && !next.is_some_and(KeyCursor::is_inside_slot) {
            break;
        }
    }
    let cursor = match found.iter().nth(limit) {
        Some((slot, key)) => Some(format!("{slot}-{}", hex::encode(key))),
        None => next.map(|next| next.slot().to_string()),
    };
    Ok(Json(Page { keys: found.iter().take(limit).map(|(_, key)| key[..].into()).collect(), cursor }))
}

/// Delete every key
#[utoipa::path(post, path = "/flush", operation_id = "flush",
    params(Flushing), responses((status = 204, description = "Deleted")))]
pub async fn flush(
    State(frontend): Shared,
    Parameters(Flushing { db }): Parameters<Flushing>,
) -> Result<StatusCode, ApiError> {
    let budget = &frontend.router.node.budget;
    let (mut batch, mut out) = (Batch::default(), Output::new(budget, budget.client_account()));
    batch.database = db.unwrap_or_default().open(&frontend).await?;
    batch.push([if db.is_some() { &b"flushdb"[..] } else { b"flushall" }], &frontend.router.node.store, Origin::Client);
    visitor::require_request(&frontend, batch.get(0))?;
    spread(
        &frontend.router,
        batch.get(0),
        Requester::INTERNAL,
        &mut Written::default(),
        &mut RequestDeadline::default(),
        &mut out,
    )
    .await;
    match Value::of(out.front()) {
        Some(Value::Error(text)) => Err(ApiError::from_reply(text)),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}
