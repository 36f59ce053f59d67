//! The internal commands with which work across shards carries a value from one shard to another.

use ringcache_store::{Change, Effect, Entry};

use super::{CommandError, Context, Outcome, Request};
use crate::log::changes;

/// `key`: the memory that the key takes, or null.
pub const SIZE: &str = "ring.size";
/// `key bytes`: does nothing, but is refused where a value of this size has no room.
pub const RESERVE: &str = "ring.reserve";
/// `key place`: a step of the value, as the place to go on from (or null at the end) and some encoded changes.
pub const EXPORT: &str = "ring.export";
/// `key changes`: applies the changes, and says whether the key is there afterwards, even if hidden.
pub const IMPORT: &str = "ring.import";
/// The same for a key from a backup, for which no room has been reserved.
pub const RESTORE: &str = "ring.restore";

/// How much of a value one step carries. Other requests run between the steps.
const STEP_BYTES: usize = 1 << 20;

pub fn encode<'c>(all: impl IntoIterator<Item = Change<'c>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    all.into_iter().for_each(|change| changes::encode(change, &mut bytes));
    bytes
}

pub fn decode(mut bytes: &[u8]) -> Result<Vec<Change<'_>>, CommandError> {
    let each = std::iter::from_fn(|| (!bytes.is_empty()).then(|| changes::take(&mut bytes)));
    each.collect::<Option<_>>().ok_or(CommandError::fixed("ERR a shard sent a value that cannot be read"))
}

pub(super) fn size(cx: &mut Context, request: Request) -> Outcome {
    match cx.txn.peek(request.key(1)).map(Entry::footprint_bytes) {
        Some(bytes) => cx.reply.integer(bytes),
        None => cx.reply.null(),
    };
    Ok(())
}

pub(super) fn reserve(cx: &mut Context, _: Request) -> Outcome {
    cx.reply.ok();
    Ok(())
}

pub(super) fn export(cx: &mut Context, request: Request) -> Outcome {
    let (key, from, mut bytes) = (request.key(1), request.integer(2)? as u64, Vec::new());
    let mut emit = |change: Change<'_>| changes::encode(change, &mut bytes);
    let is_there = cx.txn.peek(key).is_some();
    let next = match cx.txn.detach(key).filter(|_| is_there) {
        Some(value) => value.for_another_key().step(from, STEP_BYTES, &mut emit),
        None => {
            emit(Change::Remove);
            None
        }
    };
    cx.reply.array(2).optional(next.map(|place| (place as i64).to_string()).as_deref().map(str::as_bytes)).bulk(bytes);
    Ok(())
}

pub(super) fn import(cx: &mut Context, request: Request) -> Outcome {
    let key = request.key(1);
    for change in decode(request.arg(2))? {
        let effect = Effect::new(key.db(), key.bytes, change);
        let is_in_reach = |(_, source)| cx.txn.holds(cx.node.store().place(source).slot());
        if !effect.source().is_none_or(is_in_reach) {
            return Err(CommandError::CROSS_SLOT);
        }
        cx.txn.apply(effect);
    }
    cx.reply.flag(cx.txn.stored_bytes(key).is_some());
    Ok(())
}
