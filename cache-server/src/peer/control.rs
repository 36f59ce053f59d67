//! The operator's connection: topologies and probes in, reports out.

use std::io;

use ringcache_topology::control::Message;

use super::{FrameReader, FrameWriter};
use crate::service::Service;

pub(super) async fn serve(service: &Service, mut reader: FrameReader, mut writer: FrameWriter) -> io::Result<()> {
    let node = &service.node;
    let mut changes = node.signals.on_change();
    loop {
        changes.mark_unchanged();
        writer.send(&Message::Report(service.report().into()).encode()).await?;
        let frame = tokio::select! {
            frame = reader.next() => frame?,
            _ = changes.changed() => continue,
        };
        let message = Message::decode(&frame).inspect_err(|error| tracing::warn!(%error, "cannot read the operator"));
        match message.map_err(io::Error::other)? {
            Some(Message::Topology(topology)) => {
                node.install(topology, service.clock.now()).map_err(io::Error::other)?
            }
            Some(Message::Probe(probe)) => node.handle_probe(probe, service.clock.now()),
            Some(question) => {
                if let Some(answer) = answer(service, &question) {
                    writer.send(&answer.encode()).await?;
                }
            }
            None => {}
        }
    }
}

/// What a message calls for beside the report that follows each.
pub(super) fn answer(service: &Service, question: &Message) -> Option<Message> {
    match question {
        Message::SendTopology => {
            Some(service.node.snapshot().topology.clone()).filter(|it| !it.shards.is_empty()).map(Message::Topology)
        }
        Message::SendHotKeys => Some(Message::HotKeys(service.node.hot_keys.hottest(service.clock.clock_ms()))),
        _ => None,
    }
}
