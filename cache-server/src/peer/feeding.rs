//! Drives a [`Feed`] over a reader's connection.

use std::{io, time::Duration};

use parking_lot::Mutex;

use super::{FrameReader, FrameWriter};
use crate::{
    clock::Clock,
    node::Node,
    replication::{Ack, Feed, FollowRequest, Frame},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);

pub(super) async fn serve(node: &Node, clock: Clock, mut reader: FrameReader, writer: FrameWriter) -> io::Result<()> {
    let request = FollowRequest::decode(&reader.next().await?)?;
    let feed = Mutex::new(Feed::open(node, request, clock.now())?);
    let receive = async {
        loop {
            let ack = Ack::decode(&reader.next().await?)?;
            feed.lock().handle(node, ack, clock.now())?;
        }
    };
    // Sending can block for good on a frozen reader, and only this notices that the feed was cut off.
    let check = async {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            feed.lock().check(node)?;
        }
    };
    let outcome = tokio::select! {
        outcome = receive => outcome,
        outcome = send(node, clock, &feed, writer) => outcome,
        outcome = check => outcome,
    };
    feed.lock().close(node);
    outcome
}

async fn send(node: &Node, clock: Clock, feed: &Mutex<Feed>, mut writer: FrameWriter) -> io::Result<()> {
    let (mut changes, mut growth) = (node.signals.on_change(), node.signals.on_log_growth());
    loop {
        changes.mark_unchanged();
        growth.mark_unchanged();
        let frame = feed.lock().poll(node, clock.now())?;
        if let Some(frame) = frame {
            writer.feed(|out| frame.encode(out), &[]).await?;
            if matches!(frame, Frame::Copy(_) | Frame::Part(_)) {
                // A copy has more to send at every moment, and clients share this thread.
                tokio::task::yield_now().await;
            }
            continue;
        }
        writer.flush().await?;
        let idle_ms = feed.lock().wake_at_ms().saturating_sub(clock.clock_ms());
        tokio::select! {
            _ = changes.changed() => {}
            // The other clients that are ready to run get their writes into the same frame.
            _ = growth.changed() => tokio::task::yield_now().await,
            () = tokio::time::sleep(Duration::from_millis(idle_ms)) => {}
        }
    }
}
