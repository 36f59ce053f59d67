//! What a connection is sent without asking: its subscriptions' messages, and its invalidations.

use std::{pin::pin, sync::Arc};

use futures::future::select;

use super::{ClientState, Clients, TrackingMode};
use crate::{
    messages::{Broker, Kind, Message, Receipts, Subscriber, push},
    resp::{Protocol, Reply},
    tracking::{Notice, Notices},
    users::User,
};

/// What a client's last requests have changed, and other nodes must confirm before the replies are sent.
#[derive(Default)]
pub struct Unconfirmed {
    pub receipts: Receipts,
    /// It has subscribed or unsubscribed.
    pub topics: bool,
    /// It has switched tracking on, or added prefixes.
    pub prefixes: bool,
    /// It has set `notify-keyspace-events`.
    pub events: bool,
    /// It has sent `CONFIG RESETSTAT`.
    pub reset: bool,
}

/// The client that gets another's invalidations.
#[derive(Clone, Copy, Debug)]
pub struct Redirect {
    pub id: u64,
    pub broken: bool,
}

impl ClientState {
    pub fn subscriber(&mut self, broker: &Arc<Broker>) -> &mut Subscriber {
        let entry = &self.entry;
        self.subscriber
            .get_or_insert_with(|| Box::new(Subscriber::new(broker.clone(), entry.id, entry.mailbox.clone())))
    }

    /// In RESP2 a message looks like a reply, so a subscriber may send only a few commands.
    #[inline]
    pub fn only_listens(&self) -> bool {
        self.subscriber.as_ref().is_some_and(|subscriber| self.protocol == Protocol::Resp2 && subscriber.has_channels())
    }

    /// Ends when messages or invalidations may be waiting. Safe to cancel.
    pub async fn news(&self) {
        match &self.tracking {
            Some(tracking) => _ = select(pin!(tracking.subscription.news()), pin!(self.entry.mailbox.news())).await,
            None => self.entry.mailbox.news().await,
        }
    }

    /// Writes the invalidations that are waiting to `out`, or sends them where they are redirected.
    #[inline]
    pub fn send_invalidations(&mut self, broker: &Broker, clients: &Clients, out: &mut Vec<u8>) {
        let Some(tracking) = &mut self.tracking else { return };
        if std::mem::take(&mut tracking.awaits_script_reads) {
            tracking.subscription.has_read(&std::mem::take(&mut self.written.script_reads));
        }
        let readable = |notices: Notices| match &self.user {
            Some(user) => notices.only(|notice| may_hear(user, tracking.mode, notice)),
            None => notices,
        };
        let Some(notices) = tracking.subscription.take().map(readable).filter(|it| !it.is_empty()) else { return };
        let Some(redirect) = &mut tracking.redirect else { return notices.push_to(out) };
        let mut keys = Vec::new();
        if !notices.everything {
            notices.list_keys(&mut Reply::new(&mut keys, Protocol::Resp2));
        }
        let message = Message::new(Kind::Redirect, &redirect.id.to_be_bytes(), &keys);
        redirect.broken = match clients.get(redirect.id) {
            Some(target) => !broker.send_to(&target.mailbox, message),
            None => broker.publish(message, &mut Receipts::default()) == 0,
        };
        if redirect.broken && self.protocol == Protocol::Resp3 {
            push(&mut Reply::new(out, self.protocol), 2).bulk("tracking-redir-broken").integer(redirect.id);
        }
    }

    /// Lets other connections see, in `CLIENT LIST`, what this one has chosen.
    pub fn update_labels(&self) {
        let count = |kind| self.subscriber.as_ref().map_or(0, |subscriber| subscriber.names(kind).len());
        let mut labels = self.entry.labels.lock();
        labels.subscriptions = [Kind::Channel, Kind::Pattern, Kind::ShardChannel].map(count);
        labels.redirect = self.tracking.as_ref().map(|tracking| tracking.redirect.map_or(0, |redirect| redirect.id));
        (labels.monitors, labels.tracks, labels.database) =
            (count(Kind::Monitor) > 0, self.tracking.is_some(), self.database);
    }
}

/// `None` if that depends on a database which is not known.
fn may_hear(user: &User, mode: TrackingMode, Notice { key, database, .. }: Notice<'_>) -> Option<bool> {
    match (mode, database) {
        (TrackingMode::Broadcast, Some(database)) => Some(user.may_read(database, key)),
        (TrackingMode::Broadcast, None) if user.may_read_somewhere(key) => {
            user.may_read_everywhere(key).then_some(true)
        }
        // Otherwise it hears once of a name that it has read itself, in whichever database that changes first.
        _ => Some(user.may_read_somewhere(key)),
    }
}
