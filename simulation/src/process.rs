//! A node's process: the real state machines, with the simulation in place of their sockets and timers.

use std::{net::IpAddr, sync::Arc};

use futures::{FutureExt, future::LocalBoxFuture};
use rand::RngExt;
use ringcache_node::{
    chance::Chance,
    clock::Now,
    routing::{Router, call_waiters, report_uses, settle_work},
    signal::Listener,
    state::{Node, Upkeep},
};
use ringcache_topology::{FeatureLevel, Incarnation, Report, Settings, Topology, control::Message};

use crate::{
    forwarding::{Forwarded, Links},
    host::SimulatedHost,
    ledger::Ledger,
    network::{Closed, End, Incoming, Network},
    outcomes::{Outcome, Outcomes},
    streams::Streams,
};

/// One start of a node, until it ends.
pub struct Process {
    pub router: Router,
    pub address: IpAddr,
    pub paused_until_ms: u64,
    /// When it was told to stop.
    pub leaving_since_ms: Option<u64>,
    pub links: Links,
    /// The level that it tells the operator of.
    pub features: FeatureLevel,
    pub host: Arc<SimulatedHost>,
    control: Vec<End<Message, Message>>,
    forwarded: Vec<Forwarded>,
    streams: Streams,
    upkeep: Upkeep,
    changes: Listener,
    /// The node's tasks that finish work across shards, and call blocked clients.
    settling: LocalBoxFuture<'static, ()>,
}

impl Process {
    pub fn start(name: String, address: IpAddr, max_memory_bytes: u64, network: &mut Network) -> Self {
        let first = Topology::empty("uid".into(), Settings { max_memory_bytes, ..Settings::default() });
        let seed = network.rng.random();
        let node = Arc::new(Node::with_chance(name, Incarnation(seed), first, Chance::seeded(seed)));
        let host = Arc::new(SimulatedHost::new(network.now_ms, network.rng.random_range(960..=1040)));
        network.listeners.insert(address, Vec::new());
        let router = Router { node, host: host.clone() };
        let own_router = router.clone();
        Self {
            changes: router.node.signals.on_change(),
            settling: async move {
                futures::future::join3(settle_work(&own_router), call_waiters(&own_router), report_uses(&own_router))
                    .await
                    .0
            }
            .boxed_local(),
            router,
            address,
            paused_until_ms: 0,
            leaving_since_ms: None,
            links: Links::default(),
            features: FeatureLevel::NEWEST,
            host,
            control: Vec::new(),
            forwarded: Vec::new(),
            streams: Streams::default(),
            upkeep: Upkeep::default(),
        }
    }

    pub fn node(&self) -> &Node {
        &self.router.node
    }

    pub fn now(&self, network: &Network) -> Now {
        self.host.at(network.now_ms)
    }

    pub fn is_paused(&self, network: &Network) -> bool {
        self.paused_until_ms.max(self.host.true_ms()) > network.now_ms
    }

    pub fn pause_within_request(&self, until_ms: u64) {
        self.host.freeze_at_next_reading(until_ms);
    }

    /// Does all that is due, except for its own clients' requests.
    pub fn step(&mut self, network: &mut Network, ledger: &mut Ledger, outcomes: &mut Outcomes) {
        self.host.advance_to(network.now_ms);
        let (node, now) = (&*self.router.node, self.now(network));
        for incoming in network.listeners.insert(self.address, Vec::new()).unwrap_or_default() {
            match incoming {
                Incoming::Control(end) => {
                    end.send(network, report_of(node, self.features, now));
                    self.control.push(end);
                }
                Incoming::Follow(request, end) => self.streams.accept(node, request, end, now),
                Incoming::Forward(end) => self.forwarded.push(Forwarded::new(end)),
            }
        }
        let changed = self.changes.has_changed();
        self.changes.mark_unchanged();
        let was_primary = node.view().led_shard().is_some();
        self.control.retain(|end| serve_control(node, end, changed, self.features, now, network).is_ok());
        if !was_primary && node.view().led_shard().is_some() && node.log.unresolved_work() > 0 {
            outcomes.reach(Outcome::WorkTakenOver);
        }
        self.streams.step(node, self.address, now, network, outcomes);
        if network.now_ms.is_multiple_of(Upkeep::INTERVAL_MS) {
            while self.upkeep.step(node, now) {}
        }
        ledger.check_serving(&self.router.node, now);

        self.links.receive(node, network, outcomes);
        let is_awake = |network: &Network| self.host.true_ms() == network.now_ms;
        self.forwarded
            .retain_mut(|connection| connection.step(&self.router, network, ledger, outcomes, is_awake).is_ok());
        if is_awake(network) {
            ledger.watch(node, || (&mut self.settling).now_or_never());
        }
    }

    pub fn send_forwarded(&mut self, network: &mut Network) {
        self.links.send(self.host.take_jobs(), self.address, network);
    }
}

fn report_of(node: &Node, features: FeatureLevel, now: Now) -> Message {
    Message::Report(Report { features, ..node.report(now) }.into())
}

fn serve_control(
    node: &Node,
    end: &End<Message, Message>,
    mut report: bool,
    features: FeatureLevel,
    now: Now,
    network: &mut Network,
) -> Result<(), Closed> {
    while let Some(message) = end.receive(network)? {
        match message {
            Message::Topology(topology) => node.install(topology, now).expect("there is only one cluster"),
            Message::Probe(probe) => node.handle_probe(probe, now),
            other => panic!("the operator sent {other:?}"),
        }
        report = true;
    }
    if report {
        end.send(network, report_of(node, features, now));
    }
    Ok(())
}
