//! A blocked client, from its own node's side, and the task that calls those of other nodes.
//!
//! ```text
//!  the client's node                         the primary of each key
//!  runs the command, and finds nothing
//!  joins the lines            ─────────────► notes the ticket
//!  sleeps                     ◄───────────── a write arrives: wakes the first in line
//!  joins again                ─────────────► confirms that it is this client's turn
//!  runs the command again
//!  leaves the lines           ─────────────► wakes the next, if more is there
//! ```

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use futures::{
    FutureExt,
    future::{join_all, select},
};
use ringcache_topology::Epoch;

use super::{Mode, Requester, Router, Scatter, Style, Written, forward, redirect};
use crate::{
    clients::Port,
    commands::{Batch, CommandError, Origin, Request, blocking},
    resp::Value,
    state::{Bell, Ticket, Unblocked},
};

/// A client confirms its places this often, so that a primary can forget those that have gone without a word.
const REJOIN_MS: u64 = 60_000;
/// No primary can call a node that the topology does not list, so its clients ask.
const UNLISTED_REJOIN_MS: u64 = 200;
const REVIEW_MS: u64 = 250;
/// The client's reply waits no longer than this. A place that was not given up costs the next in line a second.
const LEAVING_MS: u64 = 100;
/// The requests that join and leave lines are outside the budget, so a client with many keys sends them in turns.
const KEYS_AT_ONCE: usize = 128;

const UNBLOCKED: CommandError = CommandError::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");

/// Whether a blocking command's reply says that it has found nothing.
pub fn is_nothing(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}

/// A client whose blocking command has found nothing.
pub struct Waiter<'r> {
    router: &'r Router,
    /// The command alone. An id that meant "from now on" is replaced with what it stood for.
    pub batch: Batch,
    port: Port,
    ticket: Ticket,
    bell: Arc<Bell>,
    deadline_ms: u64,
}

impl<'r> Waiter<'r> {
    /// `since` has the time at which the command arrived, in Unix microseconds and on the node's clock.
    pub fn new(router: &'r Router, request: Request<'_>, port: Port, client: u64, since: (u64, u64)) -> Self {
        let (node, (since_micros, since_ms), mut batch) = (&router.node, since, Batch::default());
        batch.database = request.database;
        batch.push(request.args_from(0), &node.store, Origin::Client);
        // The clock is rounded down, and a wait must not be short.
        let deadline_ms =
            request.block_ms().filter(|&ms| ms > 0).map_or(u64::MAX, |ms| since_ms.saturating_add(ms + 1));
        let ticket = Ticket { since_micros, node: node.incarnation, client };
        Self { router, batch, port, ticket, bell: node.sleepers.add(client), deadline_ms }
    }

    /// Waits until the command is worth running again. Gives `false` if the time is up first. Safe to cancel.
    pub async fn turn(&mut self) -> Result<bool, CommandError> {
        let (router, deadline_ms) = (self.router, self.deadline_ms);
        router.before(deadline_ms, self.await_turn()).await.unwrap_or(Ok(false))
    }

    async fn await_turn(&mut self) -> Result<bool, CommandError> {
        let (router, node, mut rung) = (self.router, &self.router.node, self.bell.rung.listen());
        loop {
            rung.mark_unchanged();
            if let Some(&how) = self.bell.unblocked.get() {
                return if how == Unblocked::WithError { Err(UNBLOCKED) } else { Ok(false) };
            }
            let (mut changes, view) = (node.signals.on_change(), node.snapshot());
            if self.port == Port::Cluster {
                redirect(node, &view, self.batch.get(0), false).map_or(Ok(()), Err)?;
            }
            let (epoch, is_listed) = (view.topology.epoch, !node.clustered || view.own_shard().is_some());
            drop(view);
            if self.join().await? {
                return Ok(true);
            }
            self.bell.has_joined.store(true, Relaxed);
            let new_topology = async {
                while node.view().topology.epoch == epoch {
                    changes.changed().await;
                }
            };
            let rejoin_ms = router.host.clock_ms() + if is_listed { REJOIN_MS } else { UNLISTED_REJOIN_MS };
            router.before(rejoin_ms, select(pin!(rung.changed()), pin!(new_topology)).map(drop)).await;
        }
    }

    /// Returns whether it is this client's turn at any of its keys.
    async fn join(&mut self) -> Result<bool, CommandError> {
        let (replies, request) = (self.tell_primaries(blocking::JOIN).await, self.batch.get(0));
        let (mut words, mut has_turn, mut has_changed) = (request.args_from(0).collect::<Vec<_>>(), false, false);
        for (wish, reply) in request.wishes().into_iter().zip(&replies) {
            match (Value::of(reply), wish.id_at) {
                (Some(Value::Error(error)), _) => {
                    return Err(CommandError::new(String::from_utf8_lossy(error).into_owned()));
                }
                (Some(Value::Bulk(id)), Some(at)) => has_changed |= std::mem::replace(&mut words[at], id) != id,
                (reply, _) => has_turn |= matches!(reply, Some(Value::Integer(1))),
            }
        }
        if has_changed {
            let mut batch = Batch::default();
            batch.database = request.database;
            batch.push(words, &self.router.node.store, Origin::Client);
            self.batch = batch;
        }
        Ok(has_turn)
    }

    /// Gives up its places, whatever has come of the wait.
    pub async fn leave(self) {
        let deadline_ms = self.router.host.clock_ms() + LEAVING_MS;
        self.router.before(deadline_ms, self.tell_primaries(blocking::LEAVE)).await;
    }

    /// Gives a reply for each key, or up to one that is an error.
    async fn tell_primaries(&self, name: &str) -> Vec<Bytes> {
        let (request, ticket, mut replies) = (self.batch.get(0), self.ticket.encode(), Vec::new());
        for wishes in request.wishes().chunks(KEYS_AT_ONCE) {
            let mut scatter = Scatter::default();
            scatter.select(request.database);
            for &blocking::Wish { key_at, words: [kind, detail], .. } in wishes {
                scatter.add(self.router, [name.as_bytes(), request.arg(key_at), ticket.as_flattened(), kind, detail]);
            }
            // Requests of one key each cannot be halted.
            scatter.run(self.router, Requester::INTERNAL, &mut Written::default()).await.ok();
            replies.extend(scatter.shared_replies(0..wishes.len()).cloned());
            if scatter.replies(0..wishes.len()).any(|reply| reply.starts_with(b"-")) {
                break;
            }
        }
        replies
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.router.node.sleepers.remove(self.ticket.client);
    }
}

/// A request that any node serves, whatever its role.
fn frame_for_node<'w>(router: &Router, words: impl IntoIterator<Item = &'w [u8]>) -> Vec<u8> {
    let batch = Batch::internal(words, &router.node.store);
    forward::encode_within(Mode::internal(Style::Each, Epoch(0)), 0, batch.iter())
}

/// Asks the other nodes to serve a `CLIENT UNBLOCK`. Returns whether one of them had the client.
pub async fn unblock_elsewhere(router: &Router, request: Request<'_>) -> bool {
    let view = router.node.snapshot();
    let frame = frame_for_node(router, [blocking::UNBLOCK.as_bytes()].into_iter().chain(request.args_from(2)));
    let deadline_ms = router.host.clock_ms() + view.settings().failover_timeout_ms;
    let others = view.topology.members().filter(|member| member.incarnation != router.node.incarnation);
    let asked: Vec<_> =
        others.map(|member| router.before(deadline_ms, router.host.forward(member, frame.clone()))).collect();
    join_all(asked).await.into_iter().flatten().flatten().any(|answer| answer.replies == b":1\r\n"[..])
}

/// Carries calls to the clients of other nodes, and reviews the lines. Runs for as long as the node does.
pub async fn call_waiters(router: &Router) {
    let (node, mut calls) = (&*router.node, router.node.sleepers.on_call());
    let (mut review_ms, mut reviewed) = (0, (Epoch(0), 0));
    loop {
        let now_ms = router.host.clock_ms();
        let is_review_due = now_ms >= review_ms;
        if is_review_due {
            let view = node.view();
            let period = (view.topology.epoch, now_ms / REJOIN_MS);
            if node.lines.take_has_turns() | (std::mem::replace(&mut reviewed, period) != period) {
                let is_owned = |slot| view.led_shard().is_some_and(|shard| shard.slots.contains(slot));
                node.lines.review(&node.sleepers, is_owned, now_ms.saturating_sub(3 * REJOIN_MS));
            }
            review_ms = now_ms + REVIEW_MS;
        }
        calls.mark_unchanged();
        for (to, clients) in node.sleepers.take_calls(is_review_due) {
            let ids: Vec<u8> = clients.into_iter().flat_map(u64::to_le_bytes).collect();
            if let Some(member) = node.snapshot().topology.members().find(|member| member.incarnation == to) {
                router.host.tell(member, frame_for_node(router, [blocking::WAKE.as_bytes(), &ids]));
            }
        }
        router.before(review_ms, calls.changed()).await;
    }
}
