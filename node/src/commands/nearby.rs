//! What a primary does for the nodes that answer reads in its place.

use bytes::{Buf, BufMut};
use ringcache_store::Key;

use super::{CommandError, Context, Outcome, Request};
use crate::{log::changes, state::MAX_COPY_BYTES};

/// `keys`: counts a use of each, for eviction. They are packed by [`put_used`].
pub const USED: &str = "ring.used";
/// `key token`: a token that holds until the key changes, a count that grows with its writes, and its value as encoded
/// changes. The value is null if the given token still holds. It is an error if the value is too large to be copied.
pub const COPY: &str = "ring.copy";

/// A key whose name is too long is left out.
pub fn put_used(out: &mut Vec<u8>, key: Key<'_>) {
    if let Ok(len) = u16::try_from(key.bytes.len()) {
        out.push(key.db());
        out.put_u16(len);
        out.extend_from_slice(key.bytes);
    }
}

pub(super) fn used(cx: &mut Context, request: Request) -> Outcome {
    let (mut packed, store) = (request.arg(1), cx.node.store());
    while let (Ok(database), Ok(len)) = (packed.try_get_u8(), packed.try_get_u16()) {
        let key = store.key(packed.split_off(..len.into()).ok_or(CommandError::SYNTAX)?).in_db(database);
        if cx.txn.try_lock(key.place.slot()) {
            cx.txn.note_use(key);
        }
    }
    cx.reply.ok();
    Ok(())
}

pub(super) fn copy(cx: &mut Context, request: Request) -> Outcome {
    let (key, mut value) = (request.key(1), Vec::new());
    if cx.txn.peek(key).is_some_and(|entry| entry.footprint_bytes() > MAX_COPY_BYTES as u64) {
        return Err(CommandError::fixed("ERR the value is too large to be copied"));
    }
    let token = cx.txn.watch(key).0 as i64;
    let has_changed = token != request.integer(2)?;
    if has_changed {
        cx.txn
            .dump(key, |effect| effect.parts().iter().for_each(|&(_, _, change)| changes::encode(change, &mut value)));
    }
    cx.txn.note_use(key);
    cx.reply
        .array(3)
        .integer(token)
        .integer(cx.node.write_counts().of(key.place))
        .optional(has_changed.then_some(&value));
    Ok(())
}
