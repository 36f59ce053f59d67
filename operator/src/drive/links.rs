//! The operator's own connection to each node. It pushes topologies, renews leases and gathers reports.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use ringcache_topology::{
    Backoff, Epoch, FeatureLevel, Report, Settings, Topology,
    control::{Message, Probe, Renewal},
    handshake::Credentials,
};
use tokio::sync::{Notify, watch};
use tokio_util::{bytes::Bytes, task::AbortOnDropHandle};

use super::{Inputs, Mandate, Transport, dial::Connection, holds};
use crate::plan::Contact;

/// The first retries are quick: they tell a dead process from a broken connection.
const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_millis(250);
/// The connections of a process that ends close within this time of each other.
const SAME_MOMENT: Duration = Duration::from_millis(100);

struct Heard {
    report: Option<Report>,
    at: Instant,
    exited: bool,
}

#[derive(Default)]
struct Published {
    topology: Option<Arc<Topology>>,
    frame: Bytes,
}

struct Shared {
    credentials: Mutex<Credentials>,
    transport: watch::Receiver<Transport>,
    /// The peer addresses of the cluster's pods.
    pods: Mutex<BTreeSet<SocketAddr>>,
    mandate: Mandate,
    published: watch::Sender<Published>,
    /// The newest topology that a node has shown because it was ahead of ours.
    recovered: Mutex<Option<Arc<Topology>>>,
    news: Notify,
}

pub(super) struct Links {
    shared: Arc<Shared>,
    links: BTreeMap<SocketAddr, (Arc<Mutex<Heard>>, AbortOnDropHandle<()>)>,
}

impl Links {
    pub fn new(credentials: Credentials, transport: watch::Receiver<Transport>, mandate: Mandate) -> Self {
        let (pods, published, recovered, news) = Default::default();
        Self {
            shared: Arc::new(Shared {
                credentials: credentials.into(),
                transport,
                pods,
                mandate,
                published,
                recovered,
                news,
            }),
            links: BTreeMap::new(),
        }
    }

    /// Keeps a link to every pod, and to every member even if its pod is gone: it may still be running.
    pub fn connect(&mut self, inputs: &Inputs, topology: Option<&Topology>) {
        self.shared.credentials.lock().secret.clone_from(&inputs.peer_secret);
        let mut wanted: BTreeSet<_> = inputs.pods.iter().filter_map(|pod| Some(pod.endpoint?.peer())).collect();
        self.shared.pods.lock().clone_from(&wanted);
        // The addresses of a hibernated cluster's members belong to others by now.
        let topology = topology.filter(|_| !inputs.desired.hibernate || !inputs.pods.is_empty());
        wanted.extend(topology.into_iter().flat_map(Topology::members).map(|member| member.endpoint.peer()));
        self.links.retain(|address, _| wanted.contains(address));
        for address in wanted {
            self.links.entry(address).or_insert_with(|| {
                let heard = Arc::new(Mutex::new(Heard { report: None, at: Instant::now(), exited: false }));
                let link = Link { shared: self.shared.clone(), heard: heard.clone(), address };
                (heard, AbortOnDropHandle::new(tokio::spawn(link.run())))
            });
        }
    }

    pub fn contacts(&self) -> BTreeMap<SocketAddr, Contact> {
        let contact = |heard: &Heard| Contact {
            report: heard.report.clone(),
            silent_ms: heard.at.elapsed().as_millis() as u64,
            exited: heard.exited,
        };
        self.links.iter().map(|(&address, (heard, _))| (address, contact(&heard.lock()))).collect()
    }

    /// Only for a topology that has been recorded.
    pub fn publish(&self, topology: Arc<Topology>) {
        let frame = Message::Topology(topology.clone()).encode().into();
        self.shared.published.send_replace(Published { topology: Some(topology), frame });
    }

    pub fn recovered(&self, at_least: Epoch) -> Option<Arc<Topology>> {
        self.shared.recovered.lock().clone().filter(|topology| topology.epoch >= at_least)
    }

    /// Ends when a node has said something that may change the plan.
    pub async fn news(&self) {
        self.shared.news.notified().await;
    }
}

struct Link {
    shared: Arc<Shared>,
    heard: Arc<Mutex<Heard>>,
    address: SocketAddr,
}

impl Link {
    async fn run(self) {
        let (mut backoff, mut closed_by_node, mut complained) = (Backoff::new(FIRST_RETRY, LAST_RETRY), false, false);
        loop {
            let credentials = self.shared.credentials.lock().clone();
            let transport = self.shared.transport.borrow().clone();
            match Connection::open(self.address, &credentials, &transport).await {
                Ok(connection) => {
                    let witness =
                        AbortOnDropHandle::new(tokio::spawn(await_close(self.address, credentials, transport)));
                    let Err(error) = self.converse(connection).await;
                    backoff.reset();
                    complained = false;
                    closed_by_node = match error.kind() {
                        io::ErrorKind::UnexpectedEof => true,
                        io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
                            matches!(tokio::time::timeout(SAME_MOMENT, witness).await, Ok(Ok(Some(at))) if at.elapsed() < 2 * SAME_MOMENT)
                        }
                        _ => false,
                    };
                }
                // A refusal alone could come from a firewall in front of a node that is still serving.
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused && closed_by_node => {
                    closed_by_node = false;
                    self.heard.lock().exited = true;
                    self.shared.news.notify_one();
                }
                Err(error) if is_rejection(&error) && !std::mem::replace(&mut complained, true) => {
                    tracing::warn!(address = %self.address, %error, "a node did not accept the operator");
                }
                Err(_) => {}
            }
            tokio::time::sleep(backoff.pause()).await;
        }
    }

    async fn converse(&self, mut connection: Connection) -> io::Result<std::convert::Infallible> {
        let mut published = self.shared.published.subscribe();
        let (mut next_probe, mut heard_at) = (Instant::now(), Instant::now());
        let mut exchanged = Epoch(0);
        // From this connection only: the address may have had another process on it before.
        let mut latest: Option<(Renewal, Epoch, FeatureLevel)> = None;
        loop {
            let (topology, frame) = {
                let published = published.borrow_and_update();
                (published.topology.clone(), published.frame.clone())
            };
            let settings = topology.as_ref().map_or(Settings::default(), |topology| topology.settings.clone());
            let deadline = heard_at + Duration::from_millis(settings.failover_timeout_ms);
            if let Some((renewal, theirs, level)) = latest {
                let ours = topology.as_ref().map_or(Epoch(0), |topology| topology.epoch);
                let mut frames = Vec::new();
                // A node of an older release may not be able to read the topology, and has no place in it.
                if theirs != ours && level >= settings.features && exchanged < theirs.max(ours) {
                    frames.push(if theirs < ours { frame } else { Message::SendTopology.encode().into() });
                    (exchanged, next_probe) = (theirs.max(ours), Instant::now());
                }
                if Instant::now() >= next_probe {
                    next_probe = Instant::now() + Duration::from_millis(settings.heartbeat_ms());
                    let entitled = theirs <= ours && holds(&self.shared.mandate);
                    let renewal = Some(renewal)
                        .filter(|it| entitled && topology.is_some_and(|topology| it.is_due_under(&topology)));
                    frames.push(Message::Probe(Probe { renewal }).encode().into());
                }
                for frame in frames {
                    tokio::time::timeout_at(deadline.into(), connection.send(frame)).await??;
                }
            }
            tokio::select! {
                // What has arrived counts first, so that a stall of the operator is not blamed on the node.
                biased;
                message = connection.receive() => match message? {
                    Some(Message::Report(report)) if self.is_stranger(&report) => {
                        // The member that had this address is gone, and no more is to be learnt here.
                        self.note(Report { incarnation: report.incarnation, ..Report::default() }, Instant::now(), &settings);
                        tokio::time::sleep(LAST_RETRY).await;
                        return Err(io::ErrorKind::AddrInUse.into());
                    }
                    Some(Message::Report(report)) => {
                        let renewal = Renewal { incarnation: report.incarnation, clock_ms: report.clock_ms };
                        latest = Some((renewal, report.epoch, report.features));
                        heard_at = Instant::now();
                        self.note(*report, heard_at, &settings);
                    }
                    Some(Message::Topology(topology)) => {
                        let mut recovered = self.shared.recovered.lock();
                        *recovered = recovered.take().filter(|other| other.epoch > topology.epoch).or(Some(topology));
                        self.shared.news.notify_one();
                    }
                    _ => {}
                },
                _ = published.changed() => {}
                () = tokio::time::sleep_until(next_probe.into()), if latest.is_some() => {}
                () = tokio::time::sleep_until(deadline.into()) => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
    }

    /// Whether the node is neither a member nor in a pod of ours. A copy of the cache that was restored into another
    /// namespace passes the handshake, and its pods may be given addresses that ours had.
    fn is_stranger(&self, report: &Report) -> bool {
        let is_member = |topology: &Topology| topology.members().any(|it| it.incarnation == report.incarnation);
        let in_pod = self.shared.pods.lock().contains(&self.address);
        !in_pod && !self.shared.published.borrow().topology.as_deref().is_some_and(is_member)
    }

    /// The time is noted before the report can be used for a renewal, so the planner never underrates a lease.
    fn note(&self, report: Report, at: Instant, settings: &Settings) {
        let handing_over = || {
            let published = self.shared.published.borrow();
            published.topology.as_ref().is_some_and(|it| it.shards.iter().any(|shard| shard.transition.is_some()))
        };
        let mut heard = self.heard.lock();
        let was_missed = heard.exited || at - heard.at > Duration::from_millis(settings.failover_timeout_ms / 2);
        let news = was_missed || heard.report.as_ref().is_none_or(|before| gist(before) != gist(&report));
        *heard = Heard { report: Some(report), at, exited: false };
        drop(heard);
        if news || handing_over() {
            self.shared.news.notify_one();
        }
    }
}

/// Holds a second connection on which nothing is sent, and tells when the node closed it.
///
/// A process that dies with a probe unread resets that connection, and so may a firewall in front of one that still
/// serves. Only an orderly close shows that the node has ended, and a connection with nothing unread always gets one.
async fn await_close(address: SocketAddr, credentials: Credentials, transport: Transport) -> Option<Instant> {
    let mut connection = Connection::open(address, &credentials, &transport).await.ok()?;
    loop {
        if let Err(error) = connection.receive().await {
            return (error.kind() == io::ErrorKind::UnexpectedEof).then(Instant::now);
        }
    }
}

/// Whether the peer handshake or TLS failed, and not the network.
fn is_rejection(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData)
}

/// The parts of a report that do not change while all is well.
fn gist(report: &Report) -> impl PartialEq {
    let in_sync: Vec<_> = report.replicas.iter().map(|replica| (replica.incarnation, replica.in_sync)).collect();
    (
        report.incarnation,
        report.epoch,
        report.leaving,
        report.position.is_some(),
        in_sync,
        &report.imports,
        report.snapshots.as_ref().map(|it| (it.checking, &it.set_aside)),
    )
}
