//! `/snapshot` and `/restore`: backups, taken out of one cache and put into any other.

use std::{
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use axum::{
    Json,
    body::{Body, BodyDataStream, Bytes},
    extract::State,
    http::{
        StatusCode,
        header::{CONTENT_LENGTH, CONTENT_TYPE},
    },
    response::IntoResponse,
};
use futures::StreamExt;
use ringcache_node::commands::{CommandError, transfer};
use ringcache_store::{Change, DATABASES, Effect};
use ringcache_topology::FeatureLevel;
use serde::{Deserialize, Serialize};
use tokio::{runtime::Handle, time::timeout};
use tokio_util::io::ReaderStream;
use utoipa::{IntoParams, ToSchema};

use super::{
    ApiError, Shared,
    commands::Commands,
    database::Database,
    input::{Nothing, Parameters},
    shapes::Octets,
    visitor,
};
use crate::{client::Frontend, snapshot::Reader};

const BODY_SILENCE: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 << 10;

fn conflict(error: &'static str, message: impl ToString) -> ApiError {
    ApiError::new(StatusCode::CONFLICT, error, message)
}

async fn await_upgrade(frontend: &Frontend) -> Result<(), ApiError> {
    Database::default().open(frontend).await?;
    let upgrading = || {
        ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            CommandError::UPGRADING.0.trim_start_matches("ERR "),
        )
    };
    (frontend.router.node.view().settings().features >= FeatureLevel::TRANSACTIONS).then_some(()).ok_or_else(upgrading)
}

/// Have every node write a snapshot now, as SAVE does
#[utoipa::path(post, path = "/snapshot", operation_id = "takeSnapshot",
    responses((status = 204, description = "Every shard has one")))]
pub async fn take(State(frontend): Shared, _: Parameters<Nothing>) -> Result<StatusCode, ApiError> {
    await_upgrade(&frontend).await?;
    visitor::require_command(&frontend, "save").await?;
    frontend.members.save().await.map_err(|problem| conflict("not_saved", problem))?;
    Ok(StatusCode::NO_CONTENT)
}

/// Which of the node's snapshots is meant.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Which {
    /// One that was set aside, such as snapshot.rejected
    file: Option<String>,
}

/// This node's latest snapshot, which holds its shard
#[utoipa::path(get, path = "/snapshot", operation_id = "downloadSnapshot", params(Which),
    responses((status = 200, description = "The file", body = Octets, content_type = "application/octet-stream")))]
pub async fn download(
    State(frontend): Shared,
    Parameters(Which { file }): Parameters<Which>,
) -> Result<impl IntoResponse, ApiError> {
    visitor::require_command(&frontend, "save").await?;
    visitor::require(&frontend, |user| user.check_everything(false))?;
    let none =
        |why: String| ApiError::new(StatusCode::NOT_FOUND, "no_snapshot", format!("this node has no snapshot: {why}"));
    let snapshots = frontend.members.own.snapshots.as_ref().ok_or_else(|| none("persistence is off".into()))?;
    let name = file.unwrap_or("snapshot".into());
    if !name.starts_with("snapshot") || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.') {
        return Err(ApiError::invalid("file must be the name of a snapshot, such as snapshot.rejected"));
    }
    let file =
        tokio::fs::File::open(snapshots.path().with_file_name(name)).await.map_err(|error| none(error.to_string()))?;
    let length = file.metadata().await.map_err(|error| none(error.to_string()))?.len();
    let headers = [(CONTENT_TYPE, "application/octet-stream".into()), (CONTENT_LENGTH, length.to_string())];
    Ok((headers, Body::from_stream(ReaderStream::with_capacity(file, READ_BYTES))))
}

/// What a snapshot has brought
#[derive(Default, Serialize, ToSchema)]
pub struct Restored {
    stored: u64,
    /// Keys whose deadline had passed
    expired: u64,
}

/// Store the keys of a snapshot of any cache, in the place of those with the same names
#[utoipa::path(post, path = "/restore", operation_id = "restore",
    request_body(content = Octets, description = "A snapshot", content_type = "application/octet-stream"),
    responses((status = 200, description = "The whole file has been read", body = Restored)))]
pub async fn restore(State(frontend): Shared, _: Parameters<Nothing>, body: Body) -> Result<Json<Restored>, ApiError> {
    await_upgrade(&frontend).await?;
    visitor::require_command(&frontend, "save").await?;
    visitor::require(&frontend, |user| user.check_everything(true))?;
    let turn = frontend.restoring.clone().try_lock_owned();
    let turn = turn.map_err(|_| conflict("busy", "this node is restoring another snapshot"))?;
    let upload = Upload { chunks: body.into_data_stream(), rest: Bytes::new(), runtime: Handle::current() };
    let work = tokio::task::spawn_blocking(move || {
        let (_turn, mut restored) = (turn, Restored::default());
        match store_all(&frontend, upload, &mut restored) {
            Ok(()) => Ok(Json(restored)),
            Err(error) => Err(error.with_remark(format_args!("{} keys were stored before that", restored.stored))),
        }
    });
    work.await.map_err(|_| CommandError::UNKNOWN_OUTCOME)?
}

fn store_all(frontend: &Arc<Frontend>, upload: Upload, restored: &mut Restored) -> Result<(), ApiError> {
    let (runtime, unusable) =
        (upload.runtime.clone(), |error| ApiError::invalid(format!("cannot use the snapshot: {error}")));
    let (mut reader, _) = Reader::begin_upload(upload).map_err(unusable)?;
    while let Some(effects) = reader.next().map_err(unusable)? {
        if !effects.iter().all(belongs_in_a_snapshot) {
            return Err(ApiError::invalid("cannot use the snapshot: it holds what no node writes"));
        }
        let mut changes: Vec<_> = effects.into_iter().flat_map(Effect::parts).collect();
        changes.sort_by_key(|(db, ..)| *db);
        for changes in changes.chunk_by(|one, other| one.0 == other.0) {
            runtime.block_on(store(frontend, changes, restored))?;
        }
    }
    Ok(())
}

fn belongs_in_a_snapshot(effect: &Effect<'_>) -> bool {
    effect
        .parts()
        .is_ok_and(|(db, _, change)| db < DATABASES && !matches!(change, Change::CopyOf { .. } | Change::Write { .. }))
}

/// The changes are of one database.
async fn store(
    frontend: &Arc<Frontend>,
    changes: &[(u8, &[u8], Change<'_>)],
    restored: &mut Restored,
) -> Result<(), ApiError> {
    let database = Database::try_from(i64::from(changes[0].0)).map_err(ApiError::invalid)?;
    let (mut commands, now_ms, mut starts_key) =
        (Commands::in_database(frontend, database).await?, frontend.router.host.now().unix_ms, Vec::new());
    for &(_, key, change) in changes {
        match change {
            Change::Put { deadline, .. } | Change::Create { deadline, .. } if deadline.has_passed(now_ms) => {
                restored.expired += 1
            }
            _ => {
                commands.add(frontend, transfer::RESTORE, key, &[&transfer::encode([change])])?;
                starts_key.push(matches!(change, Change::Put { .. } | Change::Create { .. }));
            }
        }
    }
    commands.run(frontend).await;
    for (index, starts_key) in starts_key.into_iter().enumerate() {
        commands.reply(index)?;
        restored.stored += u64::from(starts_key);
    }
    Ok(())
}

/// A request's body, for a thread that may block.
struct Upload {
    chunks: BodyDataStream,
    rest: Bytes,
    runtime: Handle,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty() {
            let Some(chunk) = self.runtime.block_on(async { timeout(BODY_SILENCE, self.chunks.next()).await })? else {
                return Ok(0);
            };
            self.rest = chunk.map_err(io::Error::other)?;
        }
        let part = self.rest.split_to(buffer.len().min(self.rest.len()));
        buffer[..part.len()].copy_from_slice(&part);
        Ok(part.len())
    }
}
