//! The HTTP API on the base port.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{self, Request},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use super::{Manifest, State};
use crate::{
    api::{self, ApiError},
    crd::{CacheClusterSpec, CacheClusterStatus},
    drive::{self, Outputs},
};

type Shared = extract::State<Arc<State>>;

pub fn router(state: Arc<State>) -> Router {
    Router::new()
        .route("/readyz", get(ready))
        .route("/status", get(status))
        .route("/ring.json", get(async |state: Shared| outputs(&state).map(|it| Json((*it.topology).clone()))))
        .route(
            "/admin/node",
            post(async |state: Shared| scale(&state, 1)).delete(async |state: Shared| scale(&state, -1)),
        )
        .route("/admin/health-check", post(health_check))
        .layer(middleware::from_fn(keep_web_pages_out))
        .with_state(state)
}

/// There is no password here, and no page of ours, so anything that a page has sent is refused.
async fn keep_web_pages_out(request: Request, next: Next) -> Response {
    if request.headers().contains_key(header::ORIGIN) {
        return ApiError(StatusCode::FORBIDDEN, "web pages may not use this API".into()).into_response();
    }
    next.run(request).await
}

fn outputs(state: &State) -> Result<Outputs, ApiError> {
    state.outputs.lock().clone().ok_or(ApiError(StatusCode::SERVICE_UNAVAILABLE, "starting".into()))
}

async fn ready(state: Shared) -> Result<&'static str, ApiError> {
    let outputs = outputs(&state)?;
    let unready = |message: &str| Err(ApiError(StatusCode::SERVICE_UNAVAILABLE, message.into()));
    match outputs.assessment.health.unready() {
        Some(finding) => unready(&finding.message),
        None if *outputs.inputs != state.inputs() => unready("the latest change has not been planned yet"),
        None => Ok("ready\n"),
    }
}

async fn status(state: Shared) -> Result<Json<Value>, ApiError> {
    let mut status = CacheClusterStatus::default();
    status.set_health(&outputs(&state)?.assessment.health, None, Timestamp::now());
    status.set_following(state.follower.lock().as_ref().map(|follower| follower.following()), Timestamp::now());
    let conditions = status
        .conditions
        .iter()
        .map(|it| json!({ "type": it.type_, "status": it.status, "reason": it.reason, "message": it.message }));
    let nodes: Vec<_> = state.children.lock().processes().collect();
    Ok(Json(json!({
        "conditions": conditions.collect::<Vec<_>>(),
        "epoch": status.epoch,
        "slotsToMove": status.slots_to_move,
        "shards": status.shards,
        "nodes": nodes,
        "follow": status.follow,
    })))
}

/// The new count holds until the file is next edited.
fn scale(state: &State, by: i32) -> Result<Response, ApiError> {
    let mut manifest = state.manifest.lock();
    let spec = CacheClusterSpec { shards: manifest.spec.shards + by, ..manifest.spec.clone() };
    let scaled = Manifest::new(manifest.name.clone(), spec, state.base_port);
    *manifest = scaled.map_err(|error| ApiError(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))?;
    Ok(api::scaled(manifest.spec.shards))
}

async fn health_check(state: Shared) -> Result<Json<Value>, ApiError> {
    Ok(Json(drive::probe_members(&outputs(&state)?.topology, &state.credentials).await))
}
