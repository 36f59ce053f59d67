//! What a connection tells of itself and its requests, for `INFO`, `CLIENT LIST`, `SLOWLOG` and the metrics.

use std::{ops::Range, sync::Arc, time::Instant};

use ringcache_node::{
    clients::{Doing, slowlog},
    commands::{Viewpoint, info_sections},
};

use super::{Frontend, Port, connection::Connection};
use crate::{clock::Clock, peer};

impl Connection<'_> {
    /// Call it as the request at `last` and those before it, `count` in all, are taken up, and again when they are done.
    #[inline]
    pub(super) fn note_doing(&self, last: usize, count: usize) {
        let ((queued, watched, transaction_bytes), socket) = (self.transaction.size(), &self.socket);
        let doing = &mut self.client.entry.labels.lock().doing;
        *doing = Doing {
            at_ms: self.frontend.router.host.clock_ms(),
            command: socket.input.batch.get(last).command.name,
            queued,
            watched,
            transaction_bytes,
            input_bytes: socket.input.claimed_bytes(),
            output_bytes: socket.out.claimed_bytes(),
            requests: doing.requests + count as u64,
            received_bytes: socket.input.received_bytes(),
            sent_bytes: socket.out.total_bytes + socket.out.len() as u64,
        };
    }

    #[inline]
    pub(super) fn note_duration(&self, requests: Range<usize>, started: Instant) {
        let (took, batch, entry) = (started.elapsed(), &self.socket.input.batch, &self.client.entry);
        let (node, micros) = (&self.frontend.router.node, took.as_micros() as u64);
        let runs = batch.command_runs(requests.clone()).filter_map(|(command, count)| Some((command.row()?, count)));
        node.usage.record(runs, requests.len(), took);
        if micros >= slowlog::THRESHOLD_MICROS && !requests.is_empty() {
            let (words, unix_ms) = (batch.get(requests.start).args_from(0), self.frontend.router.host.now().unix_ms);
            node.slowlog.lock().record(words, entry, micros, unix_ms);
        }
    }
}

/// Takes a reading of `INFO` whenever a script is waiting for one.
pub async fn inform_scripts(frontend: Arc<Frontend>, tcp_port: u16) {
    let (node, host) = (&frontend.router.node, &frontend.router.host);
    let mut wanted = node.scripts.info.on_wanted();
    loop {
        wanted.changed().await;
        frontend.members.own.note_process();
        peer::refresh_statistics(&frontend.peering).await;
        let viewpoint = Viewpoint { port: Port::Plain, tcp_port, now: host.now(), unix_micros: Clock::system_micros() };
        node.scripts.info.set(info_sections(node, &frontend.clients, viewpoint), viewpoint.now.clock_ms);
        wanted.mark_unchanged();
    }
}
