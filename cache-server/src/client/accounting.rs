//! What a connection tells of itself and its requests, for `INFO`, `CLIENT LIST`, `SLOWLOG`, `MONITOR` and the metrics.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use ringcache_node::{
    clients::{ClientEntry, Doing, slowlog},
    commands::{Batch, Viewpoint, info_sections, monitor},
};

use super::{Frontend, Port, grammar::Grammar, socket::Socket};
use crate::{clock::Clock, peer};

impl Frontend {
    /// Call it as a command is taken up, and again when it and those before it, `count` in all, are done.
    #[inline]
    pub(super) fn note_doing<G: Grammar>(&self, entry: &ClientEntry, socket: &Socket<'_, G>, count: usize, now: Doing) {
        let doing = &mut entry.labels.lock().doing;
        *doing = Doing {
            at_ms: self.router.host.clock_ms(),
            input_bytes: socket.input.claimed_bytes(),
            output_bytes: socket.out.claimed_bytes(),
            requests: doing.requests + count as u64,
            received_bytes: socket.input.received_bytes(),
            sent_bytes: socket.out.total_bytes + socket.out.len() as u64,
            ..now
        };
    }

    #[inline]
    pub(super) fn note_duration(&self, entry: &ClientEntry, batch: &Batch, requests: Range<usize>, started: Instant) {
        let (node, took) = (&self.router.node, started.elapsed());
        let micros = took.as_micros() as u64;
        let runs = batch.command_runs(requests.clone()).filter_map(|(command, count)| Some((command.row()?, count)));
        node.usage.record(runs, requests.len(), took);
        if micros >= slowlog::THRESHOLD_MICROS && !requests.is_empty() {
            let (words, unix_ms) = (batch.get(requests.start).args_from(0), self.router.host.now().unix_ms);
            node.slowlog.lock().record(words, entry, micros, unix_ms);
        }
    }

    #[inline]
    pub(super) fn show_to_monitors(&self, entry: &ClientEntry, batch: &Batch, requests: Range<usize>) {
        let node = &self.router.node;
        if node.messages.is_monitored() {
            requests.for_each(|index| monitor::report(node, Clock::system_micros(), entry.remote, batch.get(index)));
        }
    }

    /// For a connection that has ended.
    pub(super) fn forget(&self, entry: &ClientEntry) {
        self.router.node.insights.charge(entry);
        self.clients.remove(entry.id);
    }

    /// Takes a reading of the process and of the other nodes' statistics.
    pub(super) async fn viewpoint(&self, port: Port, tcp_port: u16) -> Viewpoint {
        self.members.own.note_process();
        peer::refresh_statistics(&self.peering).await;
        Viewpoint { port, tcp_port, now: self.router.host.now(), unix_micros: Clock::system_micros() }
    }
}

/// Takes a reading of `INFO` whenever a script is waiting for one.
pub async fn inform_scripts(frontend: Arc<Frontend>, tcp_port: u16) {
    let node = &frontend.router.node;
    let mut wanted = node.scripts.info.on_wanted();
    loop {
        wanted.changed().await;
        let viewpoint = frontend.viewpoint(Port::Plain, tcp_port).await;
        node.scripts.info.set(info_sections(node, &frontend.clients, viewpoint), viewpoint.now.clock_ms);
        wanted.mark_unchanged();
    }
}

/// Keeps the node's [findings](ringcache_node::insights) up to date.
pub async fn gather_insights(frontend: Arc<Frontend>) {
    let (node, mut ticks) = (&frontend.router.node, tokio::time::interval(Duration::from_millis(100)));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
    for tenth in (0..10).cycle() {
        ticks.tick().await;
        node.survey_keys(frontend.router.host.now().unix_ms);
        if tenth == 0 {
            node.age_insights();
            frontend.clients.all().iter().for_each(|entry| node.insights.charge(entry));
        }
    }
}
