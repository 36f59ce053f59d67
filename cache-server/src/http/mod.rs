//! The HTTP port, which serves the same keys as RESP, and the metrics port.

mod batch;
mod cluster;
mod commands;
mod cross_shard;
mod dashboard;
mod database;
mod error;
mod events;
mod guard;
mod hot_keys;
mod input;
mod insights;
mod inspect;
mod leases;
mod listing;
mod metrics;
mod openapi;
mod overview;
mod readiness;
mod shapes;
mod snapshots;
mod stall;
mod values;
mod visitor;

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{HeaderValue, Request, StatusCode, header::CONNECTION},
    middleware,
    routing::{get, post},
};
use error::ApiError;
use futures::TryFutureExt;
use hyper::{
    body::{Body as _, Incoming},
    service::{Service as _, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpStream, sync::Semaphore};

use crate::{client::Frontend, tcp, tls::Stream};

const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// Room for the longest path that HTTP libraries accept.
const MAX_HEAD_BYTES: usize = 128 << 10;
const SMALL_BODY_BYTES: u64 = 8 << 10;
const MAX_KEPT_UPLOADERS: usize = 128;
const MAX_MONITORS: usize = 256;

type Shared = State<Arc<Frontend>>;

/// The routes of one port, and the number of connections that it may still take.
#[derive(Clone)]
pub struct Site {
    router: Router,
    room: Arc<Semaphore>,
    frontend: Arc<Frontend>,
    /// Whether it uses the clients' TLS, if there is any.
    secured: bool,
}

/// The two ends of a request's connection.
#[derive(Clone, Copy)]
struct Ends {
    remote: IpAddr,
    local: IpAddr,
}

pub fn api(frontend: Arc<Frontend>) -> Site {
    let room = Arc::new(Semaphore::new(frontend.clients.max().min(Semaphore::MAX_PERMITS)));
    let value = get(values::read).put(values::write).post(values::post).delete(values::delete);
    let router = Router::new()
        .route("/cache/{*key}", value)
        .route("/leases/{*key}", post(leases::get).put(leases::fill).delete(leases::release))
        .route("/cluster/hot-keys", get(hot_keys::list))
        .route("/cluster/cross-shard", get(cross_shard::list))
        .route("/cluster/prefixes", get(insights::prefixes))
        .route("/cluster/clients", get(insights::clients))
        .route("/cluster/sizing", get(insights::sizing))
        .route("/cluster/events", get(events::list))
        .route("/snapshot", get(snapshots::download).post(snapshots::take))
        .route("/restore", post(snapshots::restore))
        .route("/keys", get(listing::keys))
        .route("/flush", post(listing::flush))
        .route("/batch", post(batch::run))
        .route("/inspect", post(inspect::key))
        .route("/cluster/overview", get(overview::get))
        .route("/cluster/info", get(cluster::info))
        .route("/cluster/stats", get(cluster::stats))
        .route("/cluster/locate/{*key}", get(cluster::locate))
        .route_layer(middleware::from_fn_with_state(frontend.clone(), guard::admit))
        .merge(dashboard::routes())
        .route("/health", get(cluster::health))
        .route("/openapi.json", get(openapi::get))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "no_such_route", "see /openapi.json for the routes"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", "see /openapi.json for this route's methods")
        })
        .layer(middleware::from_fn_with_state(frontend.clone(), guard::keep_web_pages_out))
        .with_state(frontend.clone());
    Site { router, room, frontend, secured: true }
}

pub fn monitoring(frontend: Arc<Frontend>) -> Site {
    let router = Router::new().route("/livez", get("alive\n")).route("/readyz", get(readiness::probe));
    let router = router.route("/metrics", get(metrics::scrape)).with_state(frontend.clone());
    Site { router, room: Arc::new(Semaphore::new(MAX_MONITORS)), frontend, secured: false }
}

pub async fn serve(site: Site, stream: TcpStream) {
    let (Ok(remote), Ok(local)) = (stream.peer_addr(), stream.local_addr()) else { return };
    let ends = Ends { remote: remote.ip().to_canonical(), local: local.ip().to_canonical() };
    tcp::tune(&stream).ok();
    let stream =
        if site.secured { site.frontend.admission.tls.accept_client(stream).await } else { Ok(Stream::Left(stream)) };
    let Ok(stream) = stream else { return };
    let place = site.room.try_acquire();
    let full = async || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "too_many_clients", "too many connections");
    let router = if place.is_ok() { site.router } else { Router::new().fallback(full) };
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .keep_alive(place.is_ok());
    let (room, stream) = (site.room.clone(), stall::Watched::new(stream, site.frontend.router.node.clone()));
    let (router, visitor) = (TowerToHyperService::new(router), Arc::<visitor::Visitor>::default());
    let route = service_fn(move |mut request: Request<Incoming>| {
        let has_large_body = request.body().size_hint().exact().is_none_or(|bytes| bytes > SMALL_BODY_BYTES);
        request.extensions_mut().insert(ends);
        let response = visitor.serve(router.call(request));
        // hyper keeps the buffer that a body has grown, so only so many such connections may stay open.
        let closes =
            has_large_body && site.frontend.clients.max().saturating_sub(room.available_permits()) > MAX_KEPT_UPLOADERS;
        response.map_ok(move |mut response| {
            response.headers_mut().extend(closes.then_some((CONNECTION, HeaderValue::from_static("close"))));
            response
        })
    });
    http.serve_connection(TokioIo::new(stream), route).await.ok();
}
