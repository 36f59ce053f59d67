//! `/status` and `/metrics`.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::atomic::AtomicU64,
};

use axum::{Json, Router, extract::State as Shared, http::header::CONTENT_TYPE, routing::get};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::ConstCounter,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use super::{Board, LeftOut, State};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labelled = Family<Vec<(&'static str, String)>, Gauge<u64, AtomicU64>>;

/// On a machine with no IPv6, `[::]` stands for every IPv4 address.
pub async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        bound => bound,
    }
}

pub async fn serve(listener: TcpListener, board: Board) -> io::Result<()> {
    let routes = Router::new()
        .route("/status", get(async |Shared(board): Shared<Board>| Json(board.status())))
        .route("/metrics", get(async |Shared(board): Shared<Board>| ([(CONTENT_TYPE, OPEN_METRICS)], metrics(&board))));
    axum::serve(listener, routes.with_state(board)).await
}

fn metrics(board: &Board) -> String {
    let (status, mut registry) = (board.status(), Registry::with_prefix("cache_follow"));
    for (name, help, value) in [
        ("following", "1 while the state is Following", f64::from(status.state == State::Following)),
        ("lag_seconds", "The target has every change that is older than this", status.lag_seconds),
        ("pending_keys", "Keys whose changes are announced but not yet copied", status.pending_keys as f64),
        ("evicted_keys", "Keys that the target has evicted since the last sweep began", status.evicted_keys as f64),
        ("ready_to_switch", "1 while it is safe to switch to the target", f64::from(status.switch.safe)),
        ("scanned_keys", "Keys that the current or last pass has met", status.scanned_keys as f64),
        ("expected_keys", "Keys that the current or last pass expects", status.total_keys as f64),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    for (name, help, value) in [
        ("sweeps", "Sweeps that have ended", status.sweeps),
        ("copied_keys", "Values written to the target", status.copied_keys),
        ("copied_bytes", "Bytes of those values", status.copied_bytes),
        ("deleted_keys", "Keys deleted at the target", status.deleted_keys),
        ("errors", "Broken sessions, and errors about single keys", status.errors),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let (state, reason) = (Labelled::default(), status.reason.map(|it| format!("{it:?}")).unwrap_or_default());
    state.get_or_create(&vec![("state", format!("{:?}", status.state)), ("reason", reason)]).set(1);
    registry.register("state", "1 for the current state and its reason", state);
    registry.register("skipped_keys", "Keys of kinds that ringcache does not hold", counts("kind", status.skipped));
    registry.register("refused_keys", "Keys that could not be read or stored", counts("cause", status.refused));
    registry.register("delay_seconds", "From the announcement of a change to its copy", board.delays.clone());
    let mut page = String::new();
    text::encode(&mut page, &registry).ok();
    page
}

fn counts(label: &'static str, causes: BTreeMap<String, LeftOut>) -> Labelled {
    let family = Labelled::default();
    for (cause, LeftOut { keys, .. }) in causes {
        family.get_or_create(&vec![(label, cause)]).set(keys);
    }
    family
}
