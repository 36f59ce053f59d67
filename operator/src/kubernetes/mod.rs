//! The Kubernetes platform.
//!
//! A kube-runtime controller keeps each CacheCluster's objects and status, and feeds its [driver](crate::drive),
//! which alone writes the ring.

mod admin;
mod apply;
mod calls;
mod deletion;
mod events;
mod leader;
mod monitoring;
mod pods;
mod reconcile;
mod record;
pub mod resources;
mod secrets;
pub mod smoke;
mod tls;
mod watches;

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, channel::mpsc};
use kube::{
    Client, Config,
    api::DynamicObject,
    runtime::{
        Controller,
        controller::{self, Action},
        reflector::ObjectRef,
    },
};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::{drive::Mandate, metrics::Metrics};

const ERROR_RETRY: Duration = Duration::from_secs(2);
/// More would crowd the Lease and the rings out of a slow API server. A failover needs no reconcile.
const MAX_RECONCILES: u16 = 16;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The image of cache pods whose spec names none
    #[arg(long, env = "RINGCACHE_IMAGE")]
    image: String,

    /// Pull secrets, in each cache's own namespace, for cache pods whose spec names none
    #[arg(long, env = "RINGCACHE_IMAGE_PULL_SECRETS", value_delimiter = ',')]
    image_pull_secrets: Vec<String>,

    /// Manage CacheClusters in this namespace only [default: all namespaces]
    #[arg(long, env = "RINGCACHE_WATCH_NAMESPACE")]
    watch_namespace: Option<String>,

    /// The Lease, in the operator's own namespace, that decides which replica acts
    #[arg(long, env = "RINGCACHE_LEASE_NAME", default_value = "ringcache-operator")]
    lease_name: String,

    /// /livez, /metrics and the admin API
    #[arg(long, env = "RINGCACHE_HTTP_PORT", default_value_t = 8080)]
    http_port: u16,
}

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot find a Kubernetes cluster to talk to: {0}")]
    Config(#[from] kube::config::InferConfigError),
    #[error(transparent)]
    Client(#[from] kube::Error),
    #[error("cannot listen on --http-port: {0}")]
    Listen(#[from] io::Error),
}

/// What all reconciles share.
struct Context {
    client: Client,
    options: Options,
    identity: String,
    caches: watches::Caches,
    discovery: monitoring::Discovery,
    mandate: Mandate,
    metrics: Arc<Metrics>,
    /// Asks for a reconcile.
    trigger: mpsc::UnboundedSender<ObjectRef<DynamicObject>>,
    clusters: Managed,
}

/// By the UID of the CacheCluster.
type Managed = Arc<Mutex<HashMap<String, Arc<tokio::sync::Mutex<reconcile::Cluster>>>>>;

pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), RunError> {
    let mut config = Config::infer().await?;
    // Every caller has a deadline and its own way of trying again.
    config.default_retry = false;
    let (client, metrics) = (Client::try_from(config.clone())?, Arc::new(Metrics::default()));

    let everywhere =
        [IpAddr::from(Ipv6Addr::UNSPECIFIED), Ipv4Addr::UNSPECIFIED.into()].map(|ip| (ip, options.http_port).into());
    let listener = TcpListener::bind(&everywhere as &[std::net::SocketAddr]).await?;
    let router = admin::router(client.clone(), config).merge(crate::api::monitoring(metrics.clone()));
    let _api = AbortOnDropHandle::new(tokio::spawn(async { axum::serve(listener, router).await }));

    let identity = format!("{}_{}", std::env::var("HOSTNAME").unwrap_or("operator".into()), &crate::new_secret()[..8]);
    let mut election = leader::Election::new(client.clone(), &options.lease_name, &identity);
    // A leader that is deposed becomes a standby. If it exited, the kubelet's back-off could leave none.
    let take_turns = async {
        loop {
            election.acquire().await;
            tracing::info!(identity, "leading");
            metrics.leader.set(1);
            let control =
                control(client.clone(), options.clone(), identity.clone(), election.mandate(), metrics.clone());
            tokio::select! {
                () = election.keep() => tracing::warn!("another replica has become the leader"),
                () = control => {}
            }
            metrics.leader.set(0);
        }
    };
    tokio::select! {
        () = take_turns => {}
        () = stop => {}
    }
    election.resign().await;
    Ok(())
}

/// One term as the leader. Its drivers and all that it has seen end with it.
async fn control(client: Client, options: Options, identity: String, mandate: Mandate, metrics: Arc<Metrics>) {
    let (clusters, (trigger, triggers)) = (Managed::default(), mpsc::unbounded());
    let (caches, _watchers) = watches::start(&client, options.watch_namespace.as_deref(), &trigger, &clusters).await;
    let controller =
        Controller::for_stream_with(futures::stream::pending(), caches.clusters.clone(), watches::cluster_kind())
            .with_config(controller::Config::default().concurrency(MAX_RECONCILES));
    let discovery = Default::default();
    let context =
        Arc::new(Context { client, options, identity, caches, discovery, mandate, metrics, trigger, clusters });
    let retry = |_, _: &_, _| Action::requeue(ERROR_RETRY);
    controller.reconcile_on(triggers).run(reconcile::reconcile, retry, context).for_each(async |_| ()).await;
}
