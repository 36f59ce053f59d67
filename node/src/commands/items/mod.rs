//! memcached's operations on items, which are the strings of database 0. Each writes its reply in the client's protocol.

mod reading;
mod stats;
mod writing;

pub(crate) use reading::needs_primary;
pub(super) use reading::retrieve;
use ringcache_store::{Deadline, Key, PutError, Tag};
pub use stats::{MemcachedPort, memcached_stats};

use super::{CommandError, Context, EventClass, Group, Outcome, Request, expiry::change_deadline};
use crate::{
    memcached::{Action, Expiry, Item, Operation, Status, Words},
    resp::{Protocol, Reply},
    state::{ItemCount, Node},
};

/// Where a request's value is among its words.
pub(super) const DATA: usize = 2;

impl<'a> Request<'a> {
    #[inline]
    pub fn is_memcached(self) -> bool {
        self.command.group == Group::Memcached
    }

    /// Empty words at the end of a request are left out.
    #[inline]
    fn item_words(self) -> Words<'a> {
        let word = |index| if index < self.words() { self.arg(index) } else { &[] };
        Words { verb: self.arg(0), key: self.arg(1), data: word(DATA), arguments: word(DATA + 1) }
    }

    /// Appends an error in the request's own protocol.
    pub fn write_error(self, out: &mut Vec<u8>, error: &str) {
        if !self.is_memcached() {
            Reply::new(out, Protocol::Resp2).error(error);
            return;
        }
        let (words, status) =
            (self.item_words(), if error.starts_with("OOM") { Status::NoMemory } else { Status::Failed(error) });
        Operation::parse(words.verb, words.arguments)
            .iter()
            .for_each(|it| it.write(out, words, status, &Item::default()));
    }

    /// The reply to a memcached request that the cache could not serve. A read is a miss, so that the other keys of the
    /// same retrieval are still of use.
    pub fn unserved_reply(self, node: &Node, error: &str) -> Vec<u8> {
        let (words, mut out) = (self.item_words(), Vec::new());
        match Operation::parse(words.verb, words.arguments) {
            Ok(operation) if !self.command.writes() => {
                node.item_counts.add(ItemCount::UnservedReads);
                operation.write(&mut out, words, Status::Missing, &Item::default());
            }
            _ => self.write_error(&mut out, error),
        }
        out
    }
}

/// One operation, on a key that is locked.
struct Work<'w, 'a, 't, 'n> {
    cx: &'w mut Context<'a, 't, 'n>,
    request: Request<'w>,
    key: Key<'w>,
    words: Words<'w>,
    operation: Operation<'w>,
}

pub(super) fn run(cx: &mut Context, request: Request) -> Outcome {
    let words = request.item_words();
    let operation = Operation::parse(words.verb, words.arguments).map_err(CommandError::fixed)?;
    // Only another node could have sent this. A write must not pass for a read.
    if super::table::for_memcached(operation.class()).access != request.command.access {
        return Err(CommandError::SYNTAX);
    }
    let mut work = Work { cx, request, key: request.key(1), words, operation };
    let outcome = match operation.action {
        Action::Get(get) => match work.get(get) {
            Ok(()) => return Ok(()),
            Err(status) => Err(status),
        },
        Action::Store(store) => work.store(store),
        Action::Delete(delete) => work.delete(delete),
        Action::Arithmetic(arithmetic) => work.calculate(arithmetic),
    };
    let (status, item) = outcome.map_or_else(|status| (status, Item::default()), |item| (Status::Done, item));
    operation.write(work.cx.reply.out, words, status, &item);
    Ok(())
}

impl From<PutError> for Status<'_> {
    fn from(_: PutError) -> Self {
        Self::TooLarge
    }
}

impl Work<'_, '_, '_, '_> {
    fn count(&self, count: ItemCount) {
        self.cx.node.item_counts().add(count);
    }

    /// The item's tag and deadline. A collection is no item.
    fn find(&mut self) -> Option<(Tag, Deadline)> {
        let entry = self.cx.txn.peek(self.key).filter(|entry| entry.string_len().is_ok())?;
        Some((entry.tag().unwrap_or_default(), entry.deadline()))
    }

    fn new_cas(&mut self) -> u64 {
        self.operation.chosen_cas.unwrap_or_else(|| self.next_cas())
    }

    fn next_cas(&mut self) -> u64 {
        let (txn, key) = (&mut self.cx.txn, self.key);
        if self.operation.needs_short_cas() { txn.next_short_cas(key).into() } else { txn.next_cas(key) }
    }

    /// For a new item.
    fn deadline(&self, expiry: Expiry) -> Deadline {
        expiry.deadline(self.cx.txn.now_ms()).unwrap_or(self.cx.default_deadline)
    }

    /// For an item that is there.
    fn touched_deadline(&self, expiry: Expiry) -> Deadline {
        expiry.deadline(self.cx.txn.now_ms()).unwrap_or(Deadline::NEVER)
    }

    fn touch(&mut self, expiry: Expiry) {
        let deadline = self.touched_deadline(expiry);
        change_deadline(self.cx, self.key, deadline);
    }

    fn ttl(&self, deadline: Deadline) -> Option<u64> {
        deadline.unix_ms().map(|ms| ms.saturating_sub(self.cx.txn.now_ms()).div_ceil(1000))
    }

    /// Stores the item under a new CAS id, or removes it if the deadline has passed. Without a value it stores the
    /// request's own.
    fn put(&mut self, value: Option<&[u8]>, deadline: Deadline, tag: Tag) -> Result<Item, Status<'static>> {
        let shared = (value.is_none() && !self.words.data.is_empty()).then(|| self.request.long_string(DATA)).flatten();
        let (value, tag) = (value.unwrap_or(self.words.data), Tag { cas: self.new_cas(), ..tag });
        if deadline.0 <= self.cx.txn.now_ms() {
            self.cx.delete(self.key);
        } else {
            self.cx.txn.put_item(self.key, (value, shared), deadline, tag)?;
            self.cx.notify(EventClass::String, "set", self.key);
        }
        Ok(Item { flags: tag.flags, cas: tag.cas, len: value.len(), ttl: self.ttl(deadline), ..Item::default() })
    }

    /// Whoever was to compute the value no longer is, on any port.
    fn void_lease(&self) {
        self.cx.node.fill_leases().void(self.key.place);
    }
}
