//! `POST /inspect`: a key's place, its type, its time to live, and the start of its value.
//!
//! The key is the body, because a browser cannot put every key in a path: it resolves `..`, even percent-encoded.

use axum::{Json, body::Body, extract::State};
use ringcache_node::commands::internal;
use ringcache_topology::{FeatureLevel, ShardId, Slot};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    ApiError, Shared,
    commands::Commands,
    database::InDatabase,
    input::{Blob, Parameters, read_body},
    shapes::{Octets, Type},
};
use crate::resp::Value;

const PREVIEW_BYTES: usize = 16 << 10;

/// What a key holds, and where
#[derive(Serialize, ToSchema)]
pub struct Inspection {
    slot: u16,
    #[schema(required, value_type = Option<u32>)]
    shard: Option<ShardId>,
    /// Null if the key is not in the cache
    #[schema(required)]
    value: Option<Preview>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Preview {
    #[schema(value_type = Type)]
    r#type: Blob,
    /// A string's bytes, or a collection's members
    length: i64,
    #[schema(required)]
    ttl_ms: Option<i64>,
    /// The first 16 KiB of a string
    #[serde(skip_serializing_if = "Option::is_none")]
    start: Option<Blob>,
    /// Of a string, for a batch's `ifDigest`
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    digest: Option<Blob>,
    /// The memory that a collection counts for
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<i64>,
    /// The first 100 members of a collection
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Vec<PreviewedMember>>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct PreviewedMember {
    /// In a hash. In a stream it is the entry's id, and the value lists the entry's fields.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<Blob>,
    value: Blob,
    /// In a sorted set. It may be inf or -inf.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    score: Option<Blob>,
    /// For a field with a deadline
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl_ms: Option<i64>,
    /// The field or the value is longer than the 256 bytes given
    cut: bool,
}

/// One row of [`internal::PREVIEW`].
fn member(row: &Value) -> Option<PreviewedMember> {
    let Value::Array(parts) = row else { return None };
    let [field, value, score, Value::Integer(ttl_ms), Value::Integer(cut)] = &parts[..] else { return None };
    let blob = |part: &Value| if let Value::Bulk(bytes) = *part { Some(Blob::from(bytes)) } else { None };
    let (ttl_ms, cut) = (Some(*ttl_ms).filter(|&ms| ms >= 0), *cut == 1);
    Some(PreviewedMember { field: blob(field), value: blob(value)?, score: blob(score), ttl_ms, cut })
}

fn describe(commands: &Commands) -> Result<Option<Preview>, ApiError> {
    let (Value::Status(kind), Value::Integer(ttl_ms)) = (commands.reply(0)?, commands.reply(1)?) else {
        return Ok(None);
    };
    let ttl_ms = (ttl_ms >= 0).then_some(ttl_ms);
    let bare =
        Preview { r#type: kind.into(), length: 0, ttl_ms, start: None, digest: None, bytes: None, members: None };
    if kind == b"string"
        && let (Value::Integer(length), Value::Bulk(start)) = (commands.reply(2)?, commands.reply(3)?)
    {
        let digest = if let Ok(Value::Bulk(digest)) = commands.reply(5) { Some(digest.into()) } else { None };
        Ok(Some(Preview { length, start: Some(start.into()), digest, ..bare }))
    } else if kind != b"none"
        && let Value::Array(parts) = commands.reply(4)?
        && let [Value::Integer(length), Value::Integer(bytes), Value::Array(rows)] = &parts[..]
    {
        let members = Some(rows.iter().filter_map(member).collect());
        Ok(Some(Preview { length: *length, bytes: Some(*bytes), members, ..bare }))
    } else {
        Ok(None)
    }
}

/// A key's place, type, time to live and length, and the start of its value
#[utoipa::path(post, path = "/inspect", operation_id = "inspect",
    params(InDatabase),
    request_body(content = Octets, description = "The key", content_type = "application/octet-stream"),
    responses((status = 200, description = "What is known of the key", body = Inspection)))]
pub async fn key(
    State(frontend): Shared,
    Parameters(InDatabase { db }): Parameters<InDatabase>,
    body: Body,
) -> Result<Json<Inspection>, ApiError> {
    let (key, claim) = read_body(body, &frontend.router.node.budget).await?;
    let mut commands = Commands::in_database(&frontend, db).await?.with_body(claim);
    // They run as one transaction, and the type says whose replies to read.
    commands.add(&frontend, "type", &key, &[])?;
    commands.add(&frontend, "pttl", &key, &[])?;
    commands.add(&frontend, "strlen", &key, &[])?;
    commands.add(&frontend, "getrange", &key, &[b"0", (PREVIEW_BYTES - 1).to_string().as_bytes()])?;
    let features = frontend.router.node.view().settings().features;
    for (needs, name) in [(FeatureLevel::COLLECTIONS, internal::PREVIEW), (FeatureLevel::TRANSACTIONS, "digest")] {
        if features >= needs {
            commands.add(&frontend, name, &key, &[])?;
        }
    }
    commands.run(&frontend).await;
    let value = describe(&commands)?;
    let slot = Slot::of(&key);
    let shard = frontend.router.node.snapshot().owner(slot).map(|shard| shard.id);
    Ok(Json(Inspection { slot: slot.number(), shard, value }))
}
