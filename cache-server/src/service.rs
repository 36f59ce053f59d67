//! Everything that a node's connections share.

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use ringcache_topology::{Report, handshake::Credentials};

use crate::{
    client::Clients, clock::Clock, gate::Gate, latency::Latencies, node::Node, peer::Lifelines, routing::Links,
    secret::SecretFile, slowlog::Slowlog, snapshot::Snapshots, tls::Tls,
};

pub struct Service {
    pub node: Node,
    pub clock: Clock,
    pub clients: Clients,
    pub links: Links,
    pub lifelines: Lifelines,
    pub gate: Gate,
    pub tls: Tls,
    pub snapshots: Option<Snapshots>,
    pub peer_secret: Option<SecretFile>,
    pub slowlog: Mutex<Slowlog>,
    pub counters: Counters,
    pub latencies: Latencies,
}

#[derive(Default)]
pub struct Counters {
    /// Counted where the client is connected, so a forwarded command counts once.
    pub commands: AtomicU64,
    pub forwarded: AtomicU64,
}

impl Service {
    pub fn report(&self) -> Report {
        let now = self.clock.now();
        let mut report = self.node.report(now);
        report.snapshots = self.snapshots.as_ref().map(|snapshots| snapshots.report(now.unix_ms));
        report.counters.commands = self.counters.commands.load(Relaxed);
        Report { latency: self.latencies.overall().counts.into(), ..report }
    }

    pub fn credentials(&self) -> io::Result<Credentials> {
        let secret = self.peer_secret.as_ref().ok_or(io::ErrorKind::Unsupported)?.current();
        Ok(Credentials { cluster_uid: self.node.snapshot().topology.cluster_uid.clone(), secret })
    }
}
