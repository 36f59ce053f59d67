//! The platform for laptops and application tests: a manifest in a file, and nodes as child processes.

mod children;
mod follower;
mod http;
mod manifest;
mod record;

use std::{io, net::Ipv4Addr, num::NonZero, path::PathBuf, sync::Arc, time::Duration};

use children::Children;
use follower::LocalFollower;
pub use manifest::{Manifest, ManifestError};
use parking_lot::Mutex;
use record::LocalRecord;
use ringcache_topology::handshake::Credentials;
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    drive::{Driver, Inputs, Outputs, Surroundings},
    metrics::Metrics,
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The arguments of `cache-operator local`.
#[derive(clap::Args)]
pub struct Options {
    /// A YAML or JSON file with one CacheCluster; edits to it are followed
    file: PathBuf,

    /// The operator's HTTP API. The k-th node listens on this plus 10k and the five ports after it
    #[arg(long, env = "RINGCACHE_BASE_PORT", default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,

    /// The cache-server binary [default: the one beside this program, or on the PATH]
    #[arg(long, env = "RINGCACHE_SERVER")]
    server: Option<PathBuf>,

    /// Keep the ring and the nodes' snapshots here, so that the next run starts with the same keys
    #[arg(long, env = "RINGCACHE_DATA_DIR")]
    data_dir: Option<PathBuf>,

    /// Deal each shard's members out to this many made-up zones [default: no zones]
    #[arg(long, env = "RINGCACHE_ZONES")]
    zones: Option<NonZero<u8>>,
}

/// Why a local cluster could not run.
#[derive(Debug, thiserror::Error)]
pub enum LocalError {
    #[error("{0}: {1}")]
    Manifest(PathBuf, ManifestError),
    #[error("cannot listen on port {0}: {1}; choose another --base-port")]
    Port(u16, io::Error),
    #[error("cannot run {0}: {1}; install cache-server, or name it with --server")]
    Server(PathBuf, io::Error),
    #[error("cannot use {0} (--data-dir): {1}")]
    Data(PathBuf, io::Error),
    #[error("cannot write a temporary file: {0}")]
    Temporary(#[from] io::Error),
}

/// What the HTTP API and the loop share.
struct State {
    base_port: u16,
    credentials: Credentials,
    manifest: Mutex<Manifest>,
    outputs: Mutex<Option<Outputs>>,
    children: Mutex<Children>,
    follower: Mutex<Option<LocalFollower>>,
}

pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), LocalError> {
    let Options { file, base_port, server, data_dir, zones } = options;
    let read = || std::fs::read(&file).map_err(ManifestError::from);
    let mut bytes = read().map_err(|error| LocalError::Manifest(file.clone(), error))?;
    let manifest = Manifest::parse(&bytes, base_port).map_err(|error| LocalError::Manifest(file.clone(), error))?;
    manifest.mention_unused_fields();
    if manifest.spec.persistence.is_some() && data_dir.is_none() {
        tracing::warn!("spec.persistence applies here only with --data-dir");
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, base_port))
        .await
        .map_err(|error| LocalError::Port(base_port, error))?;

    let open = |folder: &PathBuf| LocalRecord::open(folder).map_err(|error| LocalError::Data(folder.clone(), error));
    let record = data_dir.as_ref().map(open).transpose()?.unwrap_or_default();
    let cluster_uid = record.topology.as_ref().map_or(crate::new_secret()[..32].into(), |it| it.cluster_uid.clone());
    let credentials = Credentials { cluster_uid, secret: crate::new_secret().into() };
    let children = Children::new(server, data_dir, zones, base_port, &manifest.name, &credentials)?;
    let metrics = Arc::new(Metrics::default());
    let surroundings = Surroundings {
        name: manifest.name.clone(),
        cluster_uid: credentials.cluster_uid.clone(),
        mandate: watch::channel(None).1,
        // The driver logs them, and there are no Events here.
        notices: mpsc::channel(1).0,
        metrics: metrics.clone(),
    };
    let state = Arc::new(State {
        base_port,
        credentials,
        manifest: manifest.into(),
        outputs: None.into(),
        children: children.into(),
        follower: None.into(),
    });
    let router = http::router(state.clone()).merge(crate::api::monitoring(metrics));
    let _api = AbortOnDropHandle::new(tokio::spawn(async { axum::serve(listener, router).await }));

    let mut driver = Driver::start(surroundings, record, state.inputs());
    let work = async {
        loop {
            if let Some(edited) = read().ok().filter(|edited| *edited != bytes && !edited.is_empty()) {
                bytes = edited;
                match Manifest::parse(&bytes, base_port).and_then(|edited| state.manifest.lock().replace(edited)) {
                    Ok(()) => tracing::info!(file = %file.display(), "applying the edited manifest"),
                    Err(error) => tracing::warn!(file = %file.display(), %error, "keeping the previous manifest"),
                }
            }
            let outputs = driver.progress.borrow_and_update().clone().and_then(Result::ok);
            state.act(outputs)?;
            driver.update(state.inputs());
            tokio::time::timeout(POLL_INTERVAL, driver.progress.changed()).await.ok();
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop => Ok(()),
    };
    // First, or it would report the nodes as lost.
    drop(driver);
    state.follower.lock().take();
    state.children.lock().stop_all();
    outcome
}

impl State {
    fn inputs(&self) -> Inputs {
        let manifest = self.manifest.lock().clone();
        let (pods, desired) = (self.children.lock().pods(&manifest), manifest.desired);
        Inputs { desired, pods, settled: true, peer_secret: self.credentials.secret.clone(), record_version: None }
    }

    fn act(&self, outputs: Option<Outputs>) -> Result<(), LocalError> {
        let Some(outputs) = outputs else { return Ok(()) };
        let was_ready = self.outputs.lock().as_ref().is_some_and(|old| old.assessment.health.unready().is_none());
        let manifest = self.manifest.lock().clone();
        let mut children = self.children.lock();
        children.tend(&outputs, &manifest)?;
        if !was_ready && outputs.assessment.health.unready().is_none() {
            let port = outputs.topology.members().map(|member| member.endpoint.ports.plain).min().unwrap_or_default();
            tracing::info!("ready: try `redis-cli -p {port}`; status is at http://127.0.0.1:{}/status", self.base_port);
        }
        drop(children);
        let mut follower = self.follower.lock();
        let wanted = manifest.spec.follow.as_ref().filter(|_| manifest.spec.hibernate != Some(true));
        follower.take_if(|running| Some(&running.spec) != wanted);
        if follower.is_none() && outputs.assessment.health.unready().is_none() {
            // The manifest has been checked.
            *follower = wanted.and_then(|spec| LocalFollower::start(spec, self.base_port).ok());
        }
        drop(follower);
        *self.outputs.lock() = Some(outputs);
        Ok(())
    }
}
