//! A connection's part in pub/sub: it writes out its mailbox, and holds replies back until other nodes confirm.

use std::time::Duration;

use ringcache_node::{
    clients::Unconfirmed,
    commands::{Outcome, Subject, needs_cache_statistics, pubsub},
    messages::{Awaited, Dismissal, Progress},
};
use tokio::time::{sleep, timeout};

use super::{Port, connection::Connection, socket::Closing};
use crate::{
    peer::{self, Call},
    resp::Reply,
};

/// How long a subscriber that was dismissed for not reading has to read on, as far as the reason.
const FAREWELL: Duration = Duration::from_secs(30);

impl Connection<'_> {
    /// Writes out the messages that are waiting now. Call it only between replies.
    pub(super) async fn send_messages(&mut self) -> Result<(), Closing> {
        let (mailbox, mut left) = (self.client.entry.mailbox.clone(), usize::MAX);
        loop {
            let mut reply = Reply::new(&mut self.socket.out.buffer, self.client.protocol);
            let may_hear = |message: &_| self.client.user.as_ref().is_none_or(|user| user.may_hear(message));
            left = match mailbox.write_to(&mut reply, left, self.client.subscriber.is_some(), may_hear) {
                Progress::Between(0) if self.client.subscriber.is_none() => return Ok(()),
                Progress::Between(0) => return self.flush_unless_dismissed().await,
                Progress::Between(left) | Progress::Inside(left) => left,
                Progress::Dismissed(reason) => return Err(self.dismissed(reason)),
                Progress::Cut => return Err(Closing::Quietly),
            };
            self.flush_unless_dismissed().await?;
        }
    }

    async fn flush_unless_dismissed(&mut self) -> Result<(), Closing> {
        let mailbox = &self.client.entry.mailbox;
        let overdue = async {
            if mailbox.dismissed().await != Dismissal::Killed {
                sleep(FAREWELL).await;
            }
        };
        tokio::select! {
            biased;
            outcome = self.socket.flush() => return outcome,
            () = overdue => {}
        }
        self.socket.out.clear();
        mailbox.dismissal().map(|reason| self.dismissed(reason));
        Err(Closing::Quietly)
    }

    fn dismissed(&self, reason: Dismissal) -> Closing {
        if reason == Dismissal::Killed {
            return Closing::Quietly;
        }
        tracing::warn!(client = %self.client.entry.remote, %reason, "closed a subscriber's connection");
        self.frontend.clients.note_dismissal();
        Closing::Dismissed(reason)
    }

    #[inline]
    /// For a request of an authenticated client that is served alone: refuses it, or gets ready what it will read.
    pub(super) async fn prepare(&self, index: usize, in_transaction: bool) -> Outcome {
        let (request, frontend) = (self.socket.input.batch.get(index), self.frontend);
        let (peering, node) = (&frontend.peering, &frontend.router.node);
        pubsub::check_mode(&self.client, in_transaction, request)?;
        match request.command.subject {
            Subject::Message(_) => {
                frontend.admission.admit_all((&self.client).into(), 1)?;
                self.greet_members().await;
                peer::confirm(node, Awaited::Room).await;
            }
            Subject::Topics => self.greet_members().await,
            Subject::Statistics => {
                frontend.members.own.note_process();
                if self.client.entry.port == Port::Plain && needs_cache_statistics(request) {
                    peer::refresh_statistics(peering).await;
                }
            }
            _ => {}
        }
        frontend.show_to_monitors(&self.client.entry, &self.socket.input.batch, index..index + 1);
        Ok(())
    }

    /// A node that has just joined may not have been heard of by all. Once in its life it makes sure, so that no
    /// subscriber misses its first messages.
    async fn greet_members(&self) {
        let (peering, node) = (&self.frontend.peering, &self.frontend.router.node);
        if node.view().settings().features >= ringcache_topology::FeatureLevel::COLLECTIONS {
            let greet = || async {
                let longest_wait = Duration::from_millis(node.view().settings().failover_timeout_ms);
                timeout(longest_wait, node.listed(node.incarnation)).await.ok();
                peering.tell_all(Call::Greet { from: node.incarnation }).await;
            };
            self.frontend.greeted.get_or_init(|| Box::pin(greet())).await;
        }
    }

    /// Waits for the other nodes to confirm what the request at `index` did. A pipeline of publishes waits once.
    pub(super) async fn confirm(&mut self, index: usize) {
        let (batch, peering) = (&self.socket.input.batch, &self.frontend.peering);
        let subject = |index| (index < batch.len()).then(|| batch.get(index).command.subject);
        if matches!(subject(index), Some(Subject::Message(_))) && subject(index + 1) == subject(index) {
            return;
        }
        self.client.update_labels();
        let Unconfirmed { receipts, topics, prefixes, events, reset } = std::mem::take(&mut self.client.unconfirmed);
        if !receipts.is_empty() {
            peer::confirm(&peering.node, Awaited::Delivery(&receipts)).await;
        }
        if topics {
            peer::confirm_topics(&peering.node).await;
        }
        if prefixes {
            peer::confirm_filters(&peering.node).await;
        }
        if events {
            Box::pin(peering.tell_all(Call::SetEvents(peering.node.messages.event_override()))).await;
        }
        if reset {
            Box::pin(peering.tell_all(Call::ResetStatistics)).await;
        }
    }
}
