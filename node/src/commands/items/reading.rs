//! Reading an item, and deciding who is to compute it anew.

use ringcache_store::{Deadline, Entry, Freshness, Tag};

use super::{DATA, Work};
use crate::{
    commands::{Context, Locked, Outcome, Request},
    memcached::{Action, END, Get, Item, Lease, Operation, Status, write_value_line},
    resp::Reply,
    state::ItemCount,
};

/// The most that a reply takes beside its key and its value.
const FRAMING_BYTES: usize = 256;
/// If a client that has won a lease has not stored the value by then, another one wins.
const MAX_LEASE_MS: u64 = 60_000;

fn is_item(entry: &Entry<'_>) -> bool {
    entry.string_len().is_ok()
}

/// One key of a text `get` or `gets`. This is the common case, in fewer steps.
pub(in crate::commands) fn retrieve(cx: &mut Context, request: Request) -> Outcome {
    let (key, wants_cas) = (request.key(1), request.arg(0).len() > "get".len());
    match cx.txn.fetch(key).filter(is_item) {
        None => cx.node.item_counts().add(ItemCount::GetMisses),
        Some(entry) => {
            let tag = entry.tag().unwrap_or_default();
            if wants_cas && tag.cas == 0 {
                cx.txn.forget_traffic();
                return super::run(cx, request);
            }
            write_value_line(cx.reply.out, key.bytes, tag.flags, entry.value_len(), wants_cas.then_some(tag.cas));
            if write_value(&mut cx.reply, entry) {
                cx.node.item_counts().add(ItemCount::GetHits);
            }
            cx.reply.raw(b"\r\n");
        }
    }
    if request.words() > DATA {
        cx.reply.raw(END);
    }
    Ok(())
}

/// Returns whether the reply had room for it. If not, the request is going to run again.
#[inline]
fn write_value(reply: &mut Reply<'_>, entry: Entry<'_>) -> bool {
    match entry.shared_value() {
        Some(value) => reply.long_bytes(value),
        None => reply.bytes(&entry.value()),
    }
}

/// Whether a read would change something, which a replica cannot: give the item its first CAS id, or give out a lease.
pub(crate) fn needs_primary(txn: &mut Locked, request: Request) -> bool {
    let words = request.item_words();
    let Ok(Operation { action: Action::Get(get), .. }) = Operation::parse(words.verb, words.arguments) else {
        return true;
    };
    txn.peek(request.key(1)).filter(is_item).is_some_and(|entry| {
        let tag = entry.tag().unwrap_or_default();
        get.wants_cas && tag.cas == 0
            || get.recache_below.is_some()
            || get.takes_lease && tag.freshness != Freshness::Fresh
    })
}

impl Work<'_, '_, '_, '_> {
    /// Writes the reply, unless there is no item.
    pub(super) fn get(&mut self, get: Get) -> Result<(), Status<'static>> {
        let (key, found) = (self.key, self.find());
        let [hits, misses] = match get.touch {
            Some(_) => [ItemCount::TouchHits, ItemCount::TouchMisses],
            None => [ItemCount::GetHits, ItemCount::GetMisses],
        };
        let Some((mut tag, deadline)) = found else {
            self.cx.txn.get(key);
            self.count(misses);
            return self.vivify(get);
        };
        if get.wants_cas && tag.cas == 0 {
            tag.cas = self.next_cas();
            self.cx.txn.retag(key, tag);
        }
        let idle_ms = self.operation.wants_idle_time().then(|| self.cx.txn.idle_ms(key)).flatten();
        let entry = self.cx.txn.peek(key).ok_or(Status::Missing)?;
        let (len, footprint_bytes, was_fetched) = (entry.value_len(), entry.footprint_bytes(), entry.was_fetched());
        // A reply that has to be made again must not have used up the lease.
        if get.takes_lease && get.wants_value && !self.cx.reply.admits(len + key.bytes.len() + FRAMING_BYTES) {
            return Ok(());
        }
        let item = Item {
            flags: tag.flags,
            cas: tag.cas,
            len,
            footprint_bytes,
            earlier_ttl: self.ttl(deadline),
            ttl: self.ttl(get.touch.map_or(deadline, |expiry| self.touched_deadline(expiry))),
            idle_seconds: idle_ms.unwrap_or(0) / 1000,
            was_fetched,
            is_stale: tag.freshness == Freshness::Stale,
            lease: get.takes_lease.then(|| self.settle_lease(get, tag, deadline)).flatten(),
            ..Item::default()
        };
        self.operation.write(self.cx.reply.out, self.words, Status::Done, &item);
        let entry = if get.is_peek { self.cx.txn.peek(key) } else { self.cx.txn.fetch(key) };
        let is_whole = entry.filter(|_| get.wants_value).is_none_or(|entry| match get.takes_lease {
            true => self.cx.reply.bytes(&entry.value()),
            false => write_value(&mut self.cx.reply, entry),
        });
        if get.wants_value {
            self.operation.write_after_value(self.cx.reply.out, self.words);
        }
        if is_whole {
            self.count(hits);
        }
        get.touch.into_iter().for_each(|expiry| self.touch(expiry));
        Ok(())
    }

    /// Stores a placeholder for a missing item, if the client asks for one and the key is free.
    fn vivify(&mut self, get: Get) -> Result<(), Status<'static>> {
        let expiry = get.vivify.filter(|_| self.cx.txn.peek(self.key).is_none()).ok_or(Status::Missing)?;
        let tag = Tag { freshness: Freshness::Placeholder, ..Tag::default() };
        let deadline = self.deadline(get.touch.unwrap_or(expiry));
        let stored = self.put(Some(b""), deadline, tag)?;
        let item = Item { is_new: true, lease: self.settle_lease(get, tag, deadline), ..stored };
        self.operation.write(self.cx.reply.out, self.words, Status::Done, &item);
        if get.wants_value {
            self.operation.write_after_value(self.cx.reply.out, self.words);
        }
        self.cx.txn.fetch(self.key);
        Ok(())
    }

    /// The lease is the one of `LEASE.GET`, so clients of both ports wait for each other.
    fn settle_lease(&self, get: Get, tag: Tag, deadline: Deadline) -> Option<Lease> {
        let (Context { node, clock_ms, .. }, now_ms) = (&*self.cx, self.cx.txn.now_ms());
        let is_ending = get.recache_below.and_then(|it| it.deadline(now_ms)).is_some_and(|limit| deadline < limit);
        if tag.freshness == Freshness::Fresh && !is_ending {
            return node.fill_leases().is_held(self.key.place, *clock_ms).then_some(Lease::Taken);
        }
        let for_ms = deadline.0.saturating_sub(now_ms).min(MAX_LEASE_MS);
        let token = node.fill_leases().claim(self.key.place, *clock_ms, for_ms, node.chance());
        Some(token.map_or(Lease::Taken, |_| Lease::Won))
    }
}
