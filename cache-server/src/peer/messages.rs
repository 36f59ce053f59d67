//! Streams of published messages, from every node to each node that has subscribers.

use std::{convert::Infallible, io, time::Duration};

use ringcache_node::{
    messages::{Awaited, Inbound, MAX_FRAME_BYTES, Outbound, StreamEnd},
    state::Node,
};
use ringcache_topology::{Backoff, Incarnation, Member};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{FrameReader, FrameWriter, Peering, calls::Call};

const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_millis(250);
/// Streams outlast their last subscriber by this or up to twice as long, since a waiter for a lock comes and goes.
const LINGER: Duration = Duration::from_secs(30);

pub(super) fn failover_timeout(node: &Node) -> Duration {
    Duration::from_millis(node.view().settings().failover_timeout_ms)
}

fn request_timeout(node: &Node) -> Duration {
    Duration::from_millis(node.view().settings().request_timeout_ms())
}

/// Waits for the other nodes, and gives up on those that take longer than a failover would.
pub async fn confirm(node: &Node, awaited: Awaited<'_>) {
    let broker = &node.messages;
    if !broker.is_confirmed(&awaited) && timeout(failover_timeout(node), broker.confirmed(&awaited)).await.is_err() {
        broker.give_up(&awaited);
    }
}

/// Waits until every member that answers knows this node's subscriptions as they are now.
pub async fn confirm_topics(node: &Node) {
    let (mut changes, version) = (node.signals.on_change(), node.messages.version());
    let deadline = Instant::now() + failover_timeout(node);
    loop {
        let view = node.snapshot();
        let awaited = Awaited::Topics(&view, version);
        tokio::select! {
            biased;
            outcome = timeout_at(deadline, node.messages.confirmed(&awaited)) => {
                return outcome.unwrap_or_else(|_| node.messages.give_up(&awaited));
            }
            () = changes.changed() => {}
        }
    }
}

/// Keeps a stream from every other node while this one has subscribers.
pub async fn follow_messages(peering: Peering) {
    let broker = &peering.node.messages;
    let end_idle_streams = async {
        loop {
            let version = broker.version();
            sleep(LINGER).await;
            if broker.version() == version {
                broker.end_idle_streams();
            }
        }
    };
    tokio::join!(peering.with_each_member(broker.on_demand(), |_| broker.needs_streams(), follow), end_idle_streams);
}

/// A node that has left the topology may still have clients, so its stream goes on for as long as it works.
async fn follow(peering: Peering, member: Member) {
    let (node, mut backoff) = (&peering.node, Backoff::new(FIRST_RETRY, LAST_RETRY));
    let inbound = Inbound::new(node.messages.clone(), member.incarnation);
    while inbound.on_news().is_ok() && peering.lists(member.incarnation) {
        let call = Call::Listen { from: node.incarnation, events: node.messages.event_override() };
        let began = Instant::now();
        let Err(error) = async {
            let (reader, writer) = peering.call(&member, call).await?;
            inbound.connected().map_err(io::Error::other)?;
            exchange(node, &inbound, reader, writer).await
        }
        .await;
        tracing::debug!(member.name, %error, "another node's messages stopped arriving");
        inbound.disconnected();
        if began.elapsed() > LAST_RETRY {
            backoff.reset();
        }
        sleep(backoff.pause()).await;
    }
}

pub(super) async fn serve(node: &Node, peer: Incarnation, reader: FrameReader, writer: FrameWriter) -> io::Result<()> {
    let outbound = Outbound::new(node.messages.clone(), peer);
    let Err(error) = exchange(node, &outbound, reader, writer).await;
    outbound.disconnected();
    // Its messages are kept meanwhile, in case only the connection was lost.
    sleep(request_timeout(node)).await;
    Err(error)
}

async fn exchange(
    node: &Node,
    end: &impl StreamEnd,
    mut reader: FrameReader,
    mut writer: FrameWriter,
) -> io::Result<Infallible> {
    reader.allow(MAX_FRAME_BYTES);
    let send = async {
        let (mut news, mut heartbeat) = (end.on_news().map_err(io::Error::other)?, true);
        loop {
            while let Some(frame) = end.next_frame(std::mem::take(&mut heartbeat)).map_err(io::Error::other)? {
                writer.feed(|out| out.extend_from_slice(&frame.head), frame.body()).await?;
            }
            writer.flush().await?;
            heartbeat = timeout(failover_timeout(node), news.changed()).await.is_err();
            // The other clients that are ready to run get their messages into the same frame.
            tokio::task::yield_now().await;
        }
    };
    let receive = async {
        loop {
            end.accept(timeout(request_timeout(node), reader.next()).await??).map_err(io::Error::other)?;
            // Subscribers get their turn to write, before more is put into their mailboxes.
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        outcome = send => outcome,
        outcome = receive => outcome,
    }
}

/// Under `Quorum`, publishes what writes have raised once a majority has those writes.
pub async fn release_committed(peering: Peering) {
    let node = &peering.node;
    let release = || node.release_messages(&node.view());
    let mut withheld = node.messages.on_withheld();
    loop {
        let mut commits = node.signals.on_commit();
        while release() {
            tokio::select! {
                () = commits.changed() => {}
                () = withheld.changed() => {}
            }
        }
        // Commits cost less while nobody listens for them.
        drop(commits);
        withheld.changed().await;
    }
}
