//! The peer port and its sockets: thin drivers around the state machines of the node crate.

mod applying;
mod calls;
mod changes;
mod control;
mod feeding;
mod forwarded;
mod handshake;
mod heartbeat;
mod link;
mod members;
mod messages;
mod meter;
mod statistics;
mod wire;

use std::{io, net::SocketAddr, sync::Arc};

pub use applying::follow_as_told;
pub use calls::{Call, spread_event_override};
pub use changes::{confirm_filters, follow_changes};
pub use handshake::Connector;
pub use heartbeat::Heartbeats;
pub use link::Links;
pub use members::{Answer, Members};
pub use messages::{confirm, confirm_topics, follow_messages, release_committed};
use ringcache_node::{routing::Router, state::Node};
use ringcache_topology::handshake::Purpose;
pub use statistics::{gather_statistics, refresh_statistics};
use tokio::net::TcpStream;
use wire::{FrameReader, FrameWriter};

use crate::{clock::Clock, report::Reporter};

/// What a task needs to keep a stream open to another node.
#[derive(Clone)]
pub struct Peering {
    pub node: Arc<Node>,
    pub clock: Clock,
    pub connector: Arc<Connector>,
}

/// What answers the connections that other nodes and the operator open.
pub struct PeerPort {
    pub connector: Arc<Connector>,
    pub router: Router,
    pub reporter: Reporter,
    pub heartbeats: Heartbeats,
}

pub async fn serve(port: Arc<PeerPort>, stream: TcpStream) {
    let (remote, Reporter { node, clock, .. }) = (stream.peer_addr().ok(), &port.reporter);
    let outcome = async {
        match port.connector.admit(stream).await? {
            (Purpose::Control, reader, writer) => {
                control::serve(&port.router, &port.reporter, reader, &port.heartbeats.watch(writer)).await
            }
            (Purpose::Forward, reader, writer) => forwarded::serve(&port.router, reader, writer).await,
            (Purpose::Follow, reader, writer) => feeding::serve(node, *clock, reader, writer).await,
            (Purpose::Changes, reader, writer) => changes::serve(node, *clock, reader, writer).await,
            (Purpose::Messages, reader, writer) => calls::serve(&port.reporter, reader, writer).await,
        }
    };
    if let Err(error) = outcome.await {
        tracing::debug!(?remote, %error, "a peer connection ended");
    }
}

impl Peering {
    /// Opens a connection whose bytes are counted.
    async fn dial(&self, address: SocketAddr, purpose: Purpose) -> io::Result<(FrameReader, FrameWriter)> {
        let (mut reader, mut writer) = self.connector.dial(address, purpose).await?;
        let meter = Some(meter::Meter::new(self.node.clone(), address));
        (reader.meter, writer.meter) = (meter.clone(), meter);
        Ok((reader, writer))
    }
}
