//! Internal requests that mean one primary in one term, and are sent once.

use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt};
use ringcache_topology::{Position, Shard};

use super::{Mode, Obstacle, Router, Style, execute, forward};
use crate::commands::Batch;

/// What came of a request to a primary.
pub enum Response {
    /// Its RESP2 reply, and the end of the shard's log.
    Replied(Bytes, Option<Position>),
    /// It did not run.
    Refused(Obstacle),
    /// Nobody can say whether it ran.
    Lost,
}

impl Response {
    pub fn reply(&self) -> Option<&[u8]> {
        if let Self::Replied(reply, _) = self { Some(reply) } else { None }
    }

    pub fn is_yes(&self) -> bool {
        self.reply() == Some(b":1\r\n")
    }
}

/// Sends a request whose answer does not matter.
pub fn tell<'w>(router: &Router, shard: &Shard, words: impl IntoIterator<Item = &'w [u8]>) {
    tell_batch(router, shard, &Batch::internal(words, &router.node.store));
}

pub fn tell_batch(router: &Router, shard: &Shard, batch: &Batch) {
    let mode = Mode::internal(Style::Atomic, shard.term);
    match shard.primary() {
        None => {}
        Some(primary) if primary.incarnation != router.node.incarnation => {
            router.host.tell(primary, forward::encode_requests(mode, batch.iter()));
        }
        Some(_) => _ = execute(&router.node, batch, mode, router.host.now(), || router.host.clock_ms()),
    }
}

/// Sends at once, whether or not the future is polled. It never goes to a later primary than the one that `shard` names.
pub fn ask<'r, 'w>(
    router: &'r Router,
    shard: &Shard,
    writer: u64,
    words: impl IntoIterator<Item = &'w [u8]>,
    deadline_ms: u64,
) -> BoxFuture<'r, Response> {
    let (node, batch) = (&router.node, Batch::internal(words, &router.node.store));
    let mode = Mode { writer, ..Mode::internal(Style::Atomic, shard.term) };
    let delivery = match shard.primary() {
        None => return async { Response::Refused(Obstacle::NotServed) }.boxed(),
        Some(primary) if primary.incarnation != node.incarnation => {
            router.host.forward(primary, forward::encode_requests(mode, batch.iter()))
        }
        Some(_) => {
            let (answer, commit) = execute(node, &batch, mode, router.host.now(), || router.host.clock_ms());
            commit.settle(router, answer).boxed()
        }
    };
    let response = async move {
        match router.before(deadline_ms, delivery).await.flatten() {
            Some(answer) if answer.ends.is_empty() => Response::Refused(answer.obstacle.unwrap_or(Obstacle::NotServed)),
            Some(answer) => Response::Replied(answer.replies, answer.written),
            None => Response::Lost,
        }
    };
    response.boxed()
}
