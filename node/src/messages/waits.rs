//! What a client's reply waits for on the other nodes. The caller bounds each wait, and then gives up on those nodes.

use ringcache_topology::Incarnation;

use super::{Broker, State};
use crate::view::View;

/// Publishers wait while a node that answers has this much to confirm, well before its backlog would be dropped.
const CONGESTED_BYTES: usize = 1 << 20;

/// For each node that messages were queued for, the number after the last of them.
#[derive(Debug, Default)]
pub struct Receipts(Vec<(Incarnation, u64)>);

impl Receipts {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn note(&mut self, peer: Incarnation, end: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == peer) {
            Some((_, known_end)) => *known_end = end,
            None => self.0.push((peer, end)),
        }
    }
}

/// Something that other nodes have to confirm.
pub enum Awaited<'a> {
    /// Every member of the view has this version of the node's topics.
    Topics(&'a View, u64),
    /// These messages are in their subscribers' mailboxes.
    Delivery(&'a Receipts),
    /// No node has much left to confirm.
    Room,
}

impl State {
    fn laggards(&self, awaited: &Awaited<'_>, me: Incarnation) -> Vec<Incarnation> {
        let answering = |peer| self.outboxes.get(&peer).filter(|outbox| !outbox.silent);
        match *awaited {
            Awaited::Topics(view, version) => {
                let lags = |peer: &_| self.sources.get(peer).is_none_or(|it| !it.silent && it.version < version);
                let others = view.topology.members().map(|member| member.incarnation).filter(|&peer| peer != me);
                // A node with no topics and no streams has nothing to tell or to take back.
                others.filter(|_| self.own_subscriptions > 0 || !self.sources.is_empty()).filter(lags).collect()
            }
            Awaited::Delivery(receipts) => {
                let lagging =
                    receipts.0.iter().filter(|&&(peer, end)| answering(peer).is_some_and(|it| it.first < end));
                lagging.map(|&(peer, _)| peer).collect()
            }
            Awaited::Room => {
                let congested = |&peer: &_| answering(peer).is_some_and(|it| it.bytes > CONGESTED_BYTES);
                self.outboxes.keys().copied().filter(congested).collect()
            }
        }
    }
}

impl Broker {
    /// The version of this node's topics, which counts their changes.
    pub fn version(&self) -> u64 {
        self.state.lock().version
    }

    /// For all the messages that are on their way to other nodes now.
    pub fn receipts_so_far(&self) -> Receipts {
        Receipts(self.state.lock().outboxes.iter().map(|(&peer, outbox)| (peer, outbox.end())).collect())
    }

    pub fn is_confirmed(&self, awaited: &Awaited<'_>) -> bool {
        self.state.lock().laggards(awaited, self.me).is_empty()
    }

    pub async fn confirmed(&self, awaited: &Awaited<'_>) {
        let mut progress = self.progress.listen();
        while !self.is_confirmed(awaited) {
            progress.changed().await;
        }
    }

    /// Nobody waits again for the nodes that have not confirmed, until they are heard from.
    pub fn give_up(&self, awaited: &Awaited<'_>) {
        let state = &mut *self.state.lock();
        for peer in state.laggards(awaited, self.me) {
            match awaited {
                Awaited::Topics(..) => _ = state.sources.entry(peer).and_modify(|source| source.silent = true),
                _ => _ = state.outboxes.entry(peer).and_modify(|outbox| outbox.silent = true),
            }
        }
        self.progress.raise();
    }
}
