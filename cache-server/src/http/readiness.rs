//! `GET /readyz`.

use std::time::Duration;

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode, header::USER_AGENT},
};

use super::Shared;

/// Under the timeout that the operator gives the probe.
const PATIENCE: Duration = Duration::from_millis(2500);
const PAUSE: Duration = Duration::from_millis(20);

/// The kubelet makes a warning of every refusal, so it is kept waiting while a new node gets its role and its keys.
pub async fn probe(State(frontend): Shared, headers: HeaderMap) -> (StatusCode, String) {
    let (node, host) = (&frontend.router.node, &frontend.router.host);
    let is_kubelet = headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"kube-probe/"));
    let began = tokio::time::Instant::now();
    loop {
        match node.unready_because(host.clock_ms()) {
            None => return (StatusCode::OK, "ready\n".into()),
            Some(_) if is_kubelet && began.elapsed() < PATIENCE && node.is_arriving() => {
                tokio::time::sleep(PAUSE).await
            }
            Some(reason) => return (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        }
    }
}
