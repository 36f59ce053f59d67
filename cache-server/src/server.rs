//! Binds the ports, and runs a node's tasks until it is told to stop.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use ringcache_topology::{
    Endpoint, Epoch, FeatureLevel, Incarnation, Member, Ports, Settings, Shard, SlotSet, Topology,
};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    runtime::Handle,
    task::JoinSet,
    time::sleep,
};

use crate::{
    admission::Admission,
    chance::Chance,
    client::{self, Clients, Frontend, Port},
    clock::Clock,
    config::Config,
    host::TokioHost,
    http,
    logins::{Passwords, UsersFileError},
    memory,
    node::{Compressor, Node, Upkeep},
    peer::{self, Connector, Links, Members, PeerPort, Peering},
    report::Reporter,
    routing::{Router, call_waiters, finish_led_work, report_uses, settle_work},
    secret::{SecretError, SecretFile},
    snapshot::{Schedule, Snapshots},
    tls::{FolderError, Tls},
    workers::Dealer,
};

const LISTEN_BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const SECRET_RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_SNAPSHOT_INTERVAL_MS: u64 = 300_000;
/// With the shutdown delay, this fits in the pod's grace period.
const HANDOVER_DEADLINE: Duration = Duration::from_secs(20);
const LED_WORK_DEADLINE: Duration = Duration::from_secs(5);
const REDIRECT_DEADLINE: Duration = Duration::from_secs(10);

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address} (--{flag}): {cause}")]
    Listen { flag: &'static str, address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Users(#[from] UsersFileError),
    #[error(transparent)]
    Tls(#[from] FolderError),
    #[error("cannot use {0} (--data-dir): {1}")]
    Data(PathBuf, io::Error),
}

/// A node whose ports are bound, ready to run.
pub struct Server {
    frontend: Arc<Frontend>,
    peer_port: Arc<PeerPort>,
    peering: Peering,
    schedule: Option<Schedule>,
    endpoint: Endpoint,
    shutdown_delay: Duration,
    memory_limit_bytes: Option<u64>,
    workers: Vec<Handle>,
    /// In the order of [`Ports`].
    listeners: [Option<TcpListener>; 5],
    memcached: Option<TcpListener>,
    is_memcached_anonymous: bool,
}

impl Server {
    /// Must be called inside a runtime. A node outside any cluster also loads its snapshot.
    pub fn bind(config: Config) -> Result<Self, StartError> {
        let overlap = Duration::from_millis(config.password_overlap);
        let password = config.password_file.map(|path| SecretFile::open(path, overlap)).transpose()?;
        let peer_secret = config.peer_secret_file.map(|path| SecretFile::open(path, Duration::ZERO)).transpose()?;
        let tls = Arc::new(Tls::open(config.tls_dir, config.cluster_uid.is_some())?);
        let interval_ms = config.snapshot_interval.unwrap_or(DEFAULT_SNAPSHOT_INTERVAL_MS);
        let snapshots = config.data_dir.map(|folder| {
            Snapshots::open(&folder, interval_ms, config.snapshot_max_age).map_err(|it| StartError::Data(folder, it))
        });
        let snapshots = snapshots.transpose()?.map(Arc::new);
        let open = |flag, port: Option<u16>| {
            let address = port.map(|port| SocketAddr::new(config.bind, port));
            address
                .map(|address| listen(address).map_err(|cause| StartError::Listen { flag, address, cause }))
                .transpose()
        };
        let cluster = open("cluster-port", config.cluster_port)?;
        let http = open("http-port", Some(config.http_port))?;
        let metrics = open("metrics-port", config.metrics_port)?;
        let peer = open("peer-port", config.peer_port)?;
        let memcached = open("memcached-port", config.memcached_port)?;
        // The plain port opens last, so whoever waits for it can use all the others.
        let listeners = [open("port", Some(config.port))?, cluster, http, metrics, peer];
        let [plain, cluster, http, metrics, peer] =
            listeners.each_ref().map(|it| it.as_ref().and_then(|it| it.local_addr().ok()).map_or(0, |it| it.port()));
        let endpoint = Endpoint { host: config.bind, ports: Ports { plain, cluster, http, metrics, peer } };

        let (name, incarnation) = (config.node_name.unwrap_or("standalone".into()), Incarnation(rand::random()));
        let settings = Settings {
            replicas_per_shard: 0,
            max_memory_bytes: config.max_memory,
            max_entries: config.max_entries.map(u64::from),
            default_ttl_ms: config.default_ttl,
            eviction: config.eviction.unwrap_or_default(),
            evict_only: config.evict_only.unwrap_or_default(),
            compression: config.compression.unwrap_or_default(),
            keyspace_events: config.keyspace_events.unwrap_or_default().to_string(),
            features: if config.cluster_uid.is_none() { FeatureLevel::NEWEST } else { FeatureLevel::STRINGS },
            ..Settings::default()
        };
        let mut topology = Topology::empty(config.cluster_uid.clone().unwrap_or_default(), settings);
        if config.cluster_uid.is_none() {
            let members = vec![Member {
                name: name.clone(),
                incarnation,
                joined: Epoch(0),
                endpoint,
                zone: None,
                max_memory_bytes: None,
            }];
            topology.shards.push(Shard {
                primary: Some(name.clone()),
                members,
                slots: SlotSet::all(),
                ..Shard::default()
            });
        }
        let mut node = Node::with_chance(name, incarnation, topology, Chance::unpredictable());
        node.scripts.on_long_run.get_or_init(|| crate::threads::step_aside);
        node.store.on_long_wait(crate::threads::wait_aside);
        node.announced_domain = config.announce_domain;
        let (node, clock) = (Arc::new(node), Clock::start());
        if let Some(snapshots) = snapshots.as_ref().filter(|_| !node.clustered) {
            snapshots.inspect(&node, &clock);
        }
        let cluster_uid = config.cluster_uid.unwrap_or_default();
        let connector = Arc::new(Connector { cluster_uid, secret: peer_secret, tls: tls.clone() });
        let peering = Peering { node: node.clone(), clock, connector: connector.clone() };
        let host = Arc::new(TokioHost { clock, links: Links::new(peering.clone()) });
        let router = Router { node: node.clone(), host };
        let schedule = snapshots.clone().map(|snapshots| Schedule { snapshots, node: node.clone(), clock });
        let reporter = Reporter { node, clock, snapshots };
        let passwords = Passwords {
            node: router.node.clone(),
            clock,
            connector: connector.clone(),
            default: password,
            users_file: config.users_file.map(|path| (path, Default::default())),
            overlap_ms: config.password_overlap,
        };
        passwords.reload_users()?;
        let frontend = Frontend {
            router: router.clone(),
            clients: Clients::new(config.max_clients.get(), &router.node.chance),
            admission: Admission::new(tls, passwords, config.rate_limit.map(u64::from)),
            members: Members { connector: connector.clone(), own: reporter.clone() },
            peering: peering.clone(),
            greeted: Default::default(),
            restoring: Default::default(),
        };
        Ok(Self {
            frontend: frontend.into(),
            peer_port: PeerPort { connector, router, reporter, heartbeats: Default::default() }.into(),
            peering,
            schedule,
            endpoint,
            shutdown_delay: Duration::from_millis(config.shutdown_delay),
            memory_limit_bytes: config.memory_limit,
            workers: vec![Handle::current()],
            listeners,
            memcached,
            is_memcached_anonymous: config.memcached_anonymous,
        })
    }

    /// Has these [workers](crate::workers) serve the connections, in the place of the runtime that it was bound in.
    pub fn on(self, workers: Vec<Handle>) -> Self {
        Self { workers, ..self }
    }

    /// A port that is closed is 0.
    pub fn endpoint(&self) -> Endpoint {
        self.endpoint
    }

    pub fn memcached_port(&self) -> Option<u16> {
        Some(self.memcached.as_ref()?.local_addr().ok()?.port())
    }

    /// Serves until `stop`, and then until the node's duties are handed over. Connections end with the runtime.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let (frontend, Peering { node, clock, connector }) = (&self.frontend, &self.peering);
        let [plain, cluster, api, metrics, peers] = self.listeners;
        let mut tasks = JoinSet::new();
        let dealer = || Dealer::new(&self.workers);
        for (listener, port) in [(plain, Port::Plain), (cluster, Port::Cluster)] {
            let serve = move |frontend, stream| client::serve(frontend, stream, port);
            tasks.spawn(accept(listener, dealer(), frontend.clone(), serve));
        }
        let site = client::memcached::Site::new(frontend.clone(), self.is_memcached_anonymous, self.workers.len());
        tasks.spawn(accept(self.memcached, dealer(), site, client::memcached::serve));
        tasks.spawn(accept(api, dealer(), http::api(frontend.clone()), http::serve));
        tasks.spawn(accept(metrics, dealer(), http::monitoring(frontend.clone()), http::serve));
        tasks.spawn(accept(peers, dealer(), self.peer_port, peer::serve));
        tasks.spawn(peer::follow_as_told(self.peering.clone()));
        tasks.spawn(peer::follow_changes(self.peering.clone()));
        tasks.spawn(peer::follow_messages(self.peering.clone()));
        tasks.spawn(peer::release_committed(self.peering.clone()));
        tasks.spawn(peer::spread_event_override(self.peering.clone()));
        tasks.spawn(peer::gather_statistics(self.peering.clone()));
        let router = frontend.router.clone();
        tasks.spawn(async move { settle_work(&router).await });
        let router = frontend.router.clone();
        tasks.spawn(async move { call_waiters(&router).await });
        let router = frontend.router.clone();
        tasks.spawn(async move { report_uses(&router).await });
        tasks.spawn(client::inform_scripts(frontend.clone(), self.endpoint.ports.plain));
        tasks.spawn(client::dismiss_removed_users(frontend.clone()));
        tasks.spawn(client::gather_insights(frontend.clone()));
        tasks.spawn(keep_up(node.clone(), *clock));
        tasks.spawn(keep_compressed(node.clone(), *clock));
        tasks.spawn(memory::govern(node.clone(), *clock, self.memory_limit_bytes, self.workers.len()));
        if let Some(schedule) = &self.schedule {
            tasks.spawn(schedule.clone().keep());
        }
        tasks.spawn(reload_secrets(frontend.clone(), connector.clone()));

        stop.await;
        node.begin_leaving();
        if tokio::time::timeout(HANDOVER_DEADLINE, handed_over(node, *clock)).await.is_err() {
            tracing::warn!("stopping without a hand-over: the operator did not arrange one in time");
        }
        sleep(self.shutdown_delay).await;
        tokio::time::timeout(REDIRECT_DEADLINE, cluster_clients_redirected(node, &frontend.clients)).await.ok();
        if tokio::time::timeout(LED_WORK_DEADLINE, finish_led_work(&frontend.router)).await.is_err() {
            tracing::warn!("stopping with work across shards under way: a shard did not answer in time");
        }
        if let Some(schedule) = &self.schedule {
            schedule.save_last().await;
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let attempt = |address: SocketAddr| {
        let socket = if address.is_ipv6() { TcpSocket::new_v6()? } else { TcpSocket::new_v4()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    match attempt(address) {
        // Every address, on a kernel without IPv6.
        Err(_) if address.ip() == IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
            attempt((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        outcome => outcome,
    }
}

async fn accept<S: Clone, F>(
    listener: Option<TcpListener>,
    mut dealer: Dealer,
    state: S,
    serve: impl Fn(S, TcpStream) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let Some(listener) = listener else { return };
    let mut failing = false;
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                failing = false;
                stream.set_nodelay(true).ok();
                if let Err(error) = dealer.deal(stream, |stream| serve(state.clone(), stream)) {
                    tracing::warn!(%error, "cannot serve a connection");
                }
            }
            // Most often the descriptors have run out. New clients wait in the backlog until some come back.
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!(%error, "cannot accept connections");
                }
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn keep_up(node: Arc<Node>, clock: Clock) {
    let mut upkeep = Upkeep::default();
    loop {
        while upkeep.step(&node, clock.now()) {
            tokio::task::yield_now().await;
        }
        sleep(Duration::from_millis(Upkeep::INTERVAL_MS)).await;
    }
}

/// Training takes a large part of a second, so all of this runs beside the threads that serve.
async fn keep_compressed(node: Arc<Node>, clock: Clock) {
    let mut compressor = Compressor::default();
    loop {
        while compressor.has_work(&node, clock.clock_ms()) {
            let node = node.clone();
            let work = tokio::task::spawn_blocking(move || {
                compressor.work(&node, || clock.clock_ms());
                // This thread may now rest for long, and the allocator tidies up only while it is used.
                ringcache_store::return_freed_memory_now();
                compressor
            });
            let Ok(returned) = work.await else { return };
            compressor = returned;
            sleep(Duration::from_millis(Compressor::REST_MS)).await;
        }
        sleep(Duration::from_millis(Upkeep::INTERVAL_MS)).await;
    }
}

async fn reload_secrets(frontend: Arc<Frontend>, connector: Arc<Connector>) {
    let mut complaints = Vec::new();
    loop {
        sleep(SECRET_RELOAD_INTERVAL).await;
        let secrets = [&frontend.admission.passwords.default, &connector.secret].into_iter().flatten();
        let errors = secrets.filter_map(|secret| Some(secret.reload().err()?.to_string()));
        let errors = errors.chain(frontend.admission.passwords.reload_users().err().map(|error| error.to_string()));
        let errors: Vec<_> = errors.chain(connector.tls.reload().err().map(|error| error.to_string())).collect();
        for error in errors.iter().filter(|error| !complaints.contains(*error)) {
            tracing::warn!(error, "keeping the previous secret");
        }
        complaints = errors;
    }
}

/// Ends once this node is no primary, or has had no replica to hand over to for a failover timeout.
async fn handed_over(node: &Node, clock: Clock) {
    let mut changes = node.signals.on_change();
    let mut replica_seen_ms = clock.clock_ms();
    loop {
        let (now, view) = (clock.now(), node.snapshot());
        if !node.report(now).replicas.is_empty() {
            replica_seen_ms = now.clock_ms;
        }
        let alone = now.clock_ms - replica_seen_ms > view.settings().failover_timeout_ms;
        if alone || view.led_shard().is_none_or(|shard| shard.members.len() == 1) {
            return;
        }
        tokio::time::timeout(Duration::from_millis(view.settings().heartbeat_ms()), changes.changed()).await.ok();
    }
}

/// Cluster clients learn that a shard has gone only from its nodes' redirects, and then hang up on them.
async fn cluster_clients_redirected(node: &Node, clients: &Clients) {
    let emptied = || node.view().own_shard().is_none_or(|shard| shard.slots.is_empty());
    while emptied() && clients.all().iter().any(|client| client.port == Port::Cluster) {
        sleep(ACCEPT_RETRY).await;
    }
}
