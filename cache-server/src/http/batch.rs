//! `POST /batch`.

use std::{convert::Infallible, iter};

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::State,
    http::header::CONTENT_TYPE,
    response::IntoResponse,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{
    ApiError, Ends, Shared,
    commands::Commands,
    database::InDatabase,
    input::{Blob, Parameters, millis_argument, read_body},
};
use crate::{client::Frontend, resp::Value};

const MAX_OPERATIONS: usize = 10_000;
/// More members and elements than the largest batch has.
const MAX_JSON_ITEMS: usize = 16 * MAX_OPERATIONS;
/// Values are turned into JSON in pieces of this size, as the client reads. It is a multiple of three, for base64.
const PIECE_BYTES: usize = 12 << 10;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Batch {
    #[schema(max_items = 10000)]
    operations: Vec<Operation>,
}

#[derive(Deserialize, ToSchema)]
#[serde(tag = "op", rename_all = "lowercase", deny_unknown_fields)]
enum Operation {
    Get {
        key: Blob,
    },
    #[serde(rename_all = "camelCase")]
    Set {
        key: Blob,
        value: Blob,
        ttl: Option<Ttl>,
        /// Leave the key's time to live as it is
        #[serde(default)]
        keep_ttl: bool,
        /// Store it only if there is no such key
        #[serde(default)]
        if_absent: bool,
        /// Store it only in the place of the string for which `POST /inspect` gave this digest
        if_digest: Option<String>,
    },
    /// Changes only the time to live. With none, the key no longer expires.
    Expire {
        key: Blob,
        ttl: Option<Ttl>,
    },
    Delete {
        key: Blob,
    },
}

impl Operation {
    /// Adds its command, and gives what that one's reply means.
    fn add_to(self, commands: &mut Commands, frontend: &Frontend) -> Result<fn(Value) -> Outcome, ApiError> {
        let millis = |ttl: Option<Ttl>| ttl.map(Ttl::into_millis).transpose();
        match self {
            Self::Get { key } => {
                commands.add(frontend, "get", &key.into_bytes()?, &[])?;
                Ok(|_| Outcome::Read { value: None })
            }
            Self::Delete { key } => {
                commands.add(frontend, "del", &key.into_bytes()?, &[])?;
                Ok(|reply| Outcome::Deleted { deleted: reply.integer() > Some(0) })
            }
            Self::Expire { key, ttl } => {
                match millis(ttl)? {
                    Some(ms) => commands.add(frontend, "pexpire", &key.into_bytes()?, &[ms.as_bytes()])?,
                    None => commands.add(frontend, "persist", &key.into_bytes()?, &[])?,
                }
                Ok(|reply| Outcome::Changed { changed: reply.integer() > Some(0) })
            }
            Self::Set { key, value, ttl, keep_ttl, if_absent, if_digest } => {
                let (value, ms) = (value.into_bytes()?, millis(ttl)?);
                let mut words = vec![&value[..]];
                words.extend(ms.iter().flat_map(|ms| [b"PX", ms.as_bytes()]));
                words.extend(if_digest.iter().flat_map(|digest| [b"IFDEQ", digest.as_bytes()]));
                words.extend(
                    [(keep_ttl, &b"KEEPTTL"[..]), (if_absent, b"NX")]
                        .into_iter()
                        .filter_map(|(on, word)| on.then_some(word)),
                );
                commands.add(frontend, "set", &key.into_bytes()?, &words)?;
                Ok(|reply| Outcome::Stored { stored: reply != Value::Null })
            }
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected ttl to be seconds or a duration such as \"5m\"")]
enum Ttl {
    Seconds(f64),
    Duration(String),
}

impl Ttl {
    fn into_millis(self) -> Result<String, ApiError> {
        match self {
            Self::Seconds(seconds) => millis_argument("ttl", &seconds.to_string()),
            Self::Duration(text) => millis_argument("ttl", &text),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Outcome {
    Read {
        #[schema(required)]
        value: Option<Blob>,
    },
    Stored {
        stored: bool,
    },
    Deleted {
        deleted: bool,
    },
    Changed {
        changed: bool,
    },
    Failed(ApiError),
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "the response is written in pieces")]
struct Results {
    results: Vec<Outcome>,
}

/// Run many operations in order, atomically in each shard
#[utoipa::path(post, path = "/batch", operation_id = "batch",
    params(InDatabase), request_body = Batch,
    responses((status = 200, description = "One result for each operation", body = Results)))]
pub async fn run(
    State(frontend): Shared,
    Extension(ends): Extension<Ends>,
    Parameters(InDatabase { db }): Parameters<InDatabase>,
    body: Body,
) -> Result<impl IntoResponse, ApiError> {
    let (bytes, claim) = read_body(body, &frontend.router.node.budget).await?;
    let text = ringcache_topology::text::decode(&bytes).map_err(|_| ApiError::invalid("the body is not JSON text"))?;
    drop(bytes);
    if count_items(&text) > MAX_JSON_ITEMS {
        return Err(ApiError::invalid(format!("a batch may hold {MAX_OPERATIONS} operations, and this one has more")));
    }
    let Batch { operations } = serde_json::from_str(&text).map_err(ApiError::invalid)?;
    drop(text);
    let count = operations.len();
    if count > MAX_OPERATIONS {
        return Err(ApiError::invalid(format!(
            "a batch may hold {MAX_OPERATIONS} operations, and this one has {count}"
        )));
    }
    // The request itself has counted as one.
    let user = super::visitor::user(&frontend);
    frontend
        .admission
        .admit_all(crate::admission::Sender { address: ends.remote, user: user.as_deref() }, count.saturating_sub(1))?;
    let mut commands = Commands::in_database(&frontend, db).await?.with_body(claim).nearby();
    let meanings = operations.into_iter().map(|operation| operation.add_to(&mut commands, &frontend));
    let meanings = meanings.collect::<Result<Vec<_>, _>>()?;
    commands.run(&frontend).await;
    let result = move |index: usize| -> Box<dyn Iterator<Item = Bytes> + Send> {
        let small = match commands.reply(index) {
            Ok(Value::Bulk(value)) => return value_as_json(commands.share(&frontend, index, value)),
            Ok(reply) => meanings[index](reply),
            Err(error) => Outcome::Failed(error),
        };
        Box::new(iter::once(json!(small).to_string().into()))
    };
    let results = (0..count).flat_map(move |index| (index > 0).then(|| ",".into()).into_iter().chain(result(index)));
    let pieces = between(r#"{"results":["#, results, "]}").map(Ok::<_, Infallible>);
    Ok(([(CONTENT_TYPE, "application/json")], Body::from_stream(futures::stream::iter(pieces))))
}

/// Counts commas and opening brackets outside strings. Parsing takes many times the size of the text for each.
fn count_items(json: &str) -> usize {
    let (mut bytes, mut items, mut in_string) = (json.bytes(), 0, false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !in_string => items += 1,
            _ => {}
        }
    }
    items
}

fn between(start: &'static str, middle: impl Iterator<Item = Bytes>, end: &'static str) -> impl Iterator<Item = Bytes> {
    iter::once(start.into()).chain(middle).chain([end.into()])
}

/// The result of a read, with the value as a [`Blob`]. Escaping can make it six times as large, so it is never whole.
fn value_as_json(mut value: Bytes) -> Box<dyn Iterator<Item = Bytes> + Send> {
    if str::from_utf8(&value).is_err() {
        let pieces = iter::from_fn(move || {
            (!value.is_empty()).then(|| BASE64_STANDARD.encode(value.split_to(value.len().min(PIECE_BYTES))).into())
        });
        return Box::new(between(r#"{"value":{"base64":""#, pieces, r#""}}"#));
    }
    let pieces = iter::from_fn(move || {
        let text = value[..value.len().min(PIECE_BYTES)].utf8_chunks().next()?.valid();
        let (quoted, len) = (Bytes::from(json!(text).to_string()), text.len());
        value = value.slice(len..);
        Some(quoted.slice(1..quoted.len() - 1))
    });
    Box::new(between(r#"{"value":""#, pieces, r#""}"#))
}
