//! When the replies to requests that have run may be sent.

use std::pin::pin;

use futures::future::select;
use ringcache_topology::Position;

use super::{
    Router,
    forward::{Answer, Delivery},
};
use crate::messages::Awaited;

/// Whether replies may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// Yes. If anything was written, the log ends here.
    Done(Option<Position>),
    /// Once a majority of the shard has the log up to here.
    Pending(Position),
    /// Once a replica has the log up to here, or none is keeping up.
    Copying(Position),
    /// No: the lease ran out meanwhile, as it does when the process is frozen. Another primary may be serving. If
    /// anything was written, the log ended here before that.
    Lapsed(Option<Position>),
}

impl Commit {
    /// For what another shard is going to act on. Even without a quorum, that should outlive this one process.
    pub(super) fn with_a_copy(self) -> Self {
        if let Self::Done(Some(position)) = self { Self::Copying(position) } else { self }
    }

    /// Waits until the replies of a local run may be sent, or until it is clear that they may not. It waits for a majority
    /// as long as a request may: the writes have run, so all that giving up earlier could say is that nobody knows.
    pub async fn settle(self, router: &Router, answer: Answer) -> Delivery {
        let mut answer = self.await_replicas(router, answer).await?;
        if std::mem::take(&mut answer.has_published) {
            Box::pin(router.await_messages()).await;
        }
        Some(answer)
    }

    async fn await_replicas(self, router: &Router, answer: Answer) -> Delivery {
        let position = match self {
            Self::Done(written) => return Some(Answer { written: written.or(answer.written), ..answer }),
            Self::Lapsed(_) => return None,
            Self::Pending(position) | Self::Copying(position) => position,
        };
        let (node, signals) = (&router.node, &router.node.signals);
        let (mut commits, mut changes, view) = (signals.on_commit(), signals.on_change(), node.snapshot());
        let (needs_majority, settings) = (self == Self::Pending(position), view.settings());
        let wait_ms = if needs_majority { settings.request_timeout_ms() } else { settings.failover_timeout_ms / 2 };
        let leads = || node.view().led_shard().is_some_and(|shard| shard.term == position.term && !shard.is_electing());
        let is_hopeful =
            || needs_majority || node.log.has_replica_within(wait_ms, settings, router.host.now().clock_ms);
        let wait = async {
            while !signals.is_committed(position) && leads() && is_hopeful() {
                select(pin!(commits.changed()), pin!(changes.changed())).await;
            }
        };
        router.before(router.host.clock_ms() + wait_ms, wait).await;
        let is_settled = signals.is_committed(position) || !needs_majority && leads();
        is_settled.then_some(Answer { written: Some(position), ..answer })
    }
}

impl Router {
    /// Waits until what scripts have published is in its subscribers' mailboxes. The same client's next script may run
    /// on another node, and its messages must not overtake these.
    pub(super) async fn await_messages(&self) {
        let (node, timeout_ms) = (&self.node, self.node.view().settings().failover_timeout_ms);
        node.release_messages(&node.view());
        let delivery = &Awaited::Delivery(&node.messages.receipts_so_far());
        if self.before(self.host.clock_ms() + timeout_ms, node.messages.confirmed(delivery)).await.is_none() {
            node.messages.give_up(delivery);
        }
    }
}
