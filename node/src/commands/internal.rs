//! Commands that nodes send each other, from which `SCAN`, `FLUSHDB`, `WATCH` and the like are built.
//!
//! Those about the whole cache name the slots that they mean. A shard that no longer serves all of them refuses, and
//! the sender asks again, so a slot that moves meanwhile is neither missed nor counted twice.

use ringcache_store::WatchToken;
use ringcache_topology::{Epoch, Offset, Position, Slot, SlotSet};

use super::{Context, Outcome, Request};

/// `slots`: the number of their keys. Like the others, it is about the request's database.
pub const COUNT: &str = "ring.count";
/// `slots`: deletes their keys.
pub const CLEAR: &str = "ring.clear";
/// `slots all steps`: deletes their keys, in every database if `all` is 1. If `steps` is 1, it deletes only some of a
/// large slot's keys. It replies with how many the slots had that it has not finished.
pub const FLUSH: &str = "ring.flush";
/// `slots count pattern [kind cursor]`: the first slot that was not read to its end, the matching keys, and a cursor
/// if part of that slot was read.
pub const SCAN: &str = "ring.scan";
/// What [`SCAN`] is given for a kind if any will do.
pub const ANY_KIND: &[u8] = b"any";
/// `slots`: a list of one key, or none.
pub const RANDOM: &str = "ring.random";
/// `key`: a collection's number of members, its bytes, and its first members; or null. Each member is its field, its
/// value, its score, its milliseconds to live, and whether it was cut short.
pub const PREVIEW: &str = "ring.preview";
/// `slots term offset`: how many replicas have the log up to there.
pub const ACKS: &str = "ring.acks";
/// `key`: a token.
pub const WATCH: &str = "ring.watch";
/// `key token`: whether the key is unchanged. If not, the rest of the transaction does not run.
pub const CHECK: &str = "ring.check";

/// Pairs of big-endian `u16`s: the first and last slot of each range.
pub fn encode_slots(slots: &SlotSet) -> Vec<u8> {
    slots.ranges().into_iter().flat_map(|(first, last)| [first.to_be_bytes(), last.to_be_bytes()]).flatten().collect()
}

#[inline]
pub fn decode_slots(bytes: &[u8]) -> impl Iterator<Item = Slot> + Clone {
    let range = |&[a, b, c, d]: &[u8; 4]| u16::from_be_bytes([a, b])..=u16::from_be_bytes([c, d]);
    bytes.as_chunks().0.iter().flat_map(range).map(Slot::wrapping)
}

pub(super) fn acks(cx: &mut Context, request: Request) -> Outcome {
    let position = Position { term: Epoch(request.integer(2)? as u64), offset: Offset(request.integer(3)? as u64) };
    let log = cx.node.log();
    // A write that a failover has lost is on no replica, however far they have got since.
    let survived = position == Position::default() || log.includes(position);
    cx.reply.integer(if survived { log.replicas_at(position.offset) } else { 0 });
    Ok(())
}

pub(super) fn watch(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(cx.txn.watch(request.key(1)).0);
    Ok(())
}

pub(super) fn check(cx: &mut Context, request: Request) -> Outcome {
    let unchanged = cx.txn.is_unchanged(request.key(1), WatchToken(request.integer(2)? as u64));
    cx.reply.flag(unchanged);
    Ok(())
}
