//! What waits to be sent to one client without its asking.

use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    task::Poll,
};

use futures::task::AtomicWaker;
use parking_lot::Mutex;

use super::{INVALIDATION_CHANNEL, Kind, MAX_BACKLOG_BYTES, Name, message::Queued};
use crate::resp::{Protocol, Reply};

/// How much is copied into a connection's buffer at a time.
const PIECE_BYTES: usize = 64 << 10;

/// Why the node ends a connection that has done nothing wrong in its requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Dismissal {
    #[error("ERR this subscriber fell more than 32 MiB behind, and has missed messages")]
    TooSlow,
    #[error("OOM the node has no room for this subscriber's unread messages, and it has missed some")]
    NoRoom,
    #[error("ERR this node fell behind another, and its subscribers may have missed messages")]
    Missed,
    #[error("killed by CLIENT KILL")]
    Killed,
}

/// How far [`Mailbox::write_to`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It ended between two messages, with this many of those that were asked for still to go.
    Between(usize),
    /// It ended inside a large message, so nothing else may be sent before the next call.
    Inside(usize),
    /// The connection is to be closed, with this reason.
    Dismissed(Dismissal),
    /// The connection is to be closed with no further word, since half a message has been sent.
    Cut,
}

struct Letter {
    message: Queued,
    /// The pattern that it came through.
    pattern: Option<Name>,
}

#[derive(Default)]
struct Queue {
    letters: VecDeque<Letter>,
    bytes: usize,
    /// How much of the first letter's payload has been written, if it has been begun.
    begun: Option<usize>,
    dismissal: Option<Dismissal>,
}

impl Queue {
    fn retain(&mut self, wanted: impl Fn(&Letter) -> bool) {
        let mut begun = self.begun.is_some();
        self.letters.retain(|letter| std::mem::take(&mut begun) || wanted(letter));
        self.letters.shrink_to_fit();
        self.bytes = self.letters.iter().map(|letter| letter.message.bytes()).sum();
    }
}

/// One connection's unsent messages, and the means to wake or end it from another.
#[derive(Default)]
pub struct Mailbox {
    has_news: AtomicBool,
    waker: AtomicWaker,
    queue: Mutex<Queue>,
}

impl Mailbox {
    /// Returns whether the client will get it.
    pub(super) fn push(&self, message: &Queued, pattern: Option<&Name>) -> bool {
        let mut queue = self.queue.lock();
        if queue.dismissal.is_some() {
            return false;
        }
        if queue.bytes > MAX_BACKLOG_BYTES {
            drop(queue);
            self.dismiss(Dismissal::TooSlow);
            return false;
        }
        queue.bytes += message.bytes();
        queue.letters.push_back(Letter { message: message.clone(), pattern: pattern.cloned() });
        self.ring();
        true
    }

    fn ring(&self) {
        if !self.has_news.swap(true, SeqCst) {
            self.waker.wake();
        }
    }

    /// Frees the backlog at once. A message that is half sent is kept so that the reason can follow it, unless the
    /// client is dismissed a second time.
    pub fn dismiss(&self, reason: Dismissal) {
        let mut queue = self.queue.lock();
        if queue.dismissal.is_some() {
            queue.letters.clear();
        }
        queue.dismissal.get_or_insert(reason);
        queue.retain(|_| false);
        self.has_news.store(true, SeqCst);
        self.waker.wake();
    }

    pub fn dismissal(&self) -> Option<Dismissal> {
        self.queue.lock().dismissal
    }

    /// Drops the messages that came through topics for which `wanted` is false.
    pub(super) fn retain(&self, wanted: impl Fn(Kind, &[u8]) -> bool) {
        self.queue.lock().retain(|letter| match &letter.pattern {
            Some(pattern) => wanted(Kind::Pattern, pattern),
            None => wanted(letter.message.kind, &letter.message.channel),
        });
    }

    pub fn backlog_bytes(&self) -> usize {
        self.queue.lock().bytes
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        self.has_news.load(SeqCst)
    }

    /// Ends when there is something to write. Only the connection's own task may wait. Safe to cancel.
    #[inline]
    pub fn news(&self) -> impl Future<Output = ()> {
        poll_fn(|cx| {
            self.waker.register(cx.waker());
            if self.has_news() { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    /// Only the connection's own task may wait. Safe to cancel.
    pub fn dismissed(&self) -> impl Future<Output = Dismissal> {
        poll_fn(|cx| {
            self.waker.register(cx.waker());
            self.dismissal().map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// Writes a bounded piece of the first `count` messages. `subscribed` says whether the client expects any, and those
    /// that it may not hear are dropped.
    pub fn write_to(
        &self,
        reply: &mut Reply<'_>,
        count: usize,
        subscribed: bool,
        may_hear: impl Fn(&super::Message) -> bool,
    ) -> Progress {
        let (mut guard, start) = (self.queue.lock(), reply.out.len());
        let queue = &mut *guard;
        let mut left = count.min(queue.letters.len());
        while left > 0 && reply.out.len() - start < PIECE_BYTES {
            let letter = &queue.letters[0];
            // A RESP2 client that has not subscribed would take a redirected invalidation for a reply.
            if queue.begun.is_some() || (subscribed || reply.protocol == Protocol::Resp3) && may_hear(&letter.message) {
                let (payload, from) = (&letter.message.payload, queue.begun.take());
                if from.is_none() {
                    write_head(letter, reply);
                }
                let from = from.unwrap_or(0);
                let to = payload.len().min(from + PIECE_BYTES);
                reply.raw(&payload[from..to]);
                if to < payload.len() {
                    queue.begun = Some(to);
                    return Progress::Inside(left);
                }
                if letter.message.kind != Kind::Redirect {
                    reply.raw(b"\r\n");
                }
            }
            queue.bytes -= letter.message.bytes();
            queue.letters.pop_front();
            left -= 1;
        }
        match queue.dismissal {
            Some(_) if queue.begun.is_some() => return Progress::Cut,
            Some(reason) => return Progress::Dismissed(reason),
            None if queue.letters.is_empty() => {
                queue.letters.shrink_to(16);
                self.has_news.store(false, SeqCst);
            }
            None => {}
        }
        Progress::Between(left)
    }
}

/// Begins something that a client did not ask for: a push in RESP3, and an array in RESP2.
pub fn push<'r, 'a>(reply: &'r mut Reply<'a>, len: u8) -> &'r mut Reply<'a> {
    let marker = if reply.protocol == Protocol::Resp3 { b'>' } else { b'*' };
    reply.raw(&[marker, b'0' + len, b'\r', b'\n'])
}

/// Writes all that goes before the payload.
fn write_head(Letter { message, pattern }: &Letter, reply: &mut Reply<'_>) {
    match (message.kind, pattern) {
        (Kind::Monitor, _) => return reply.out.push(b'+'),
        (Kind::Redirect, _) => {
            match reply.protocol {
                Protocol::Resp2 => push(reply, 3).bulk("message").bulk(INVALIDATION_CHANNEL),
                Protocol::Resp3 => push(reply, 2).bulk("invalidate"),
            };
            // The payload is an array of keys, already in RESP, or nothing for all keys.
            if message.payload.is_empty() {
                reply.null();
            }
            return;
        }
        (_, Some(pattern)) => push(reply, 4).bulk("pmessage").bulk(pattern),
        (Kind::ShardChannel, None) => push(reply, 3).bulk("smessage"),
        (_, None) => push(reply, 3).bulk("message"),
    };
    let mut digits = itoa::Buffer::new();
    reply.bulk(&message.channel).raw(b"$").raw(digits.format(message.payload.len()).as_bytes()).raw(b"\r\n");
}
