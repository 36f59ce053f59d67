//! The operator's connection: topologies and probes in, reports out.

use std::{io, time::Duration};

use ringcache_node::routing::{Router, let_holds_finish};
use ringcache_topology::control::Message;

use super::{FrameReader, heartbeat::Heartbeat};
use crate::report::Reporter;

pub(super) async fn serve(
    router: &Router,
    reporter: &Reporter,
    mut reader: FrameReader,
    line: &Heartbeat,
) -> io::Result<()> {
    let node = &reporter.node;
    let mut changes = node.signals.on_change();
    loop {
        changes.mark_unchanged();
        line.send_report(Message::Report(reporter.report().into()).encode()).await?;
        let news = loop {
            let timeout = Duration::from_millis(node.view().settings().failover_timeout_ms);
            line.pulse(timeout);
            tokio::select! {
                frame = reader.next() => break Some(frame?),
                _ = changes.changed() => break None,
                () = tokio::time::sleep(timeout / 6) => {}
            }
        };
        let Some(frame) = news else { continue };
        let message = Message::decode(&frame).inspect_err(|error| tracing::warn!(%error, "cannot read the operator"));
        match message.map_err(io::Error::other)? {
            Some(Message::Topology(topology)) => {
                let_holds_finish(router, &topology).await;
                node.install(topology, reporter.clock.now()).map_err(io::Error::other)?
            }
            Some(Message::Probe(probe)) => node.handle_probe(probe, reporter.clock.now()),
            Some(Message::Save) => line.send(&Message::Saved(reporter.save().await).encode()).await?,
            Some(question) => {
                if let Some(answer) = answer(reporter, &question) {
                    line.send(&answer.encode()).await?;
                }
            }
            None => {}
        }
    }
}

/// What a message calls for beside the report that follows each.
pub(super) fn answer(reporter: &Reporter, question: &Message) -> Option<Message> {
    match question {
        Message::SendTopology => {
            Some(reporter.node.snapshot().recorded.clone()).filter(|it| !it.shards.is_empty()).map(Message::Topology)
        }
        Message::SendHotKeys => Some(Message::HotKeys(reporter.node.hot_keys.hottest(reporter.clock.clock_ms()))),
        Message::SendFindings => Some(Message::Findings(reporter.node.findings().into())),
        _ => None,
    }
}
