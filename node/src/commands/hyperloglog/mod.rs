//! Counting different elements, in a string of at most 12 KiB.

mod sketch;

use ringcache_store::{Entry, Key};
use sketch::{Invalid, REGISTERS, Sketch, estimate};

use super::{CommandError, Context, EventClass, Outcome, Request};

/// A dense sketch is written in parts of this size, and the log gets only those that have changed.
const PART_BYTES: usize = 16;
const MAX_PARTS: usize = 32;

impl From<Invalid> for CommandError {
    fn from(invalid: Invalid) -> Self {
        Self::fixed(match invalid {
            Invalid::Header => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Invalid::Registers => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

fn sketch_in(entry: Option<Entry>) -> Result<Option<Sketch>, CommandError> {
    entry.map(|entry| Ok(Sketch::parse(&entry.string()?)?)).transpose()
}

/// The key keeps its deadline.
fn store(cx: &mut Context, key: Key, mut sketch: Sketch) -> Outcome {
    sketch.forget_count();
    let (entry, new) = (cx.txn.peek(key), sketch.bytes());
    let (deadline, old) =
        (entry.map_or(cx.default_deadline, Entry::deadline), entry.map(Entry::value).unwrap_or_default());
    let parts = old.chunks(PART_BYTES).zip(new.chunks(PART_BYTES)).enumerate();
    let changed: Vec<_> =
        parts.filter(|(_, (old, new))| old != new).map(|(at, (_, new))| (at * PART_BYTES, new)).collect();
    if sketch.is_dense() && old.len() == new.len() && (1..=MAX_PARTS).contains(&changed.len()) {
        changed.into_iter().try_for_each(|(offset, part)| cx.txn.write_at(key, offset, part, deadline).map(drop))?;
    } else {
        cx.txn.put(key, new, deadline)?;
    }
    cx.notify(EventClass::String, "pfadd", key);
    Ok(())
}

pub fn pfadd(cx: &mut Context, request: Request) -> Outcome {
    let found = sketch_in(cx.txn.peek(request.key(1)))?;
    let (mut has_changed, mut sketch) = (found.is_none(), found.unwrap_or_default());
    for element in request.args_from(2) {
        has_changed |= sketch.add(element)?;
    }
    cx.reply.flag(has_changed);
    if has_changed { store(cx, request.key(1), sketch) } else { Ok(()) }
}

/// Unlike Redis's, it does not write the count into the sketch, so it is a read like any other.
pub fn pfcount(cx: &mut Context, request: Request) -> Outcome {
    let mut registers = [0; REGISTERS];
    for key in request.keys() {
        let Some(sketch) = sketch_in(cx.txn.get(key))? else { continue };
        if let Some(count) = sketch.known_count().filter(|_| request.words() == 2) {
            cx.reply.integer(count);
            return Ok(());
        }
        sketch.merge_into(&mut registers)?;
    }
    cx.reply.integer(estimate(&registers).min(i64::MAX as u64));
    Ok(())
}

pub fn pfmerge(cx: &mut Context, request: Request) -> Outcome {
    let (mut registers, mut is_any_dense) = ([0; REGISTERS], false);
    for key in request.keys() {
        if let Some(sketch) = sketch_in(cx.txn.get(key))? {
            is_any_dense |= sketch.is_dense();
            sketch.merge_into(&mut registers)?;
        }
    }
    let mut merged = sketch_in(cx.txn.peek(request.key(1)))?.unwrap_or_default();
    if is_any_dense {
        merged.make_dense()?;
    }
    for (index, value) in registers.into_iter().enumerate().filter(|&(_, value)| value > 0) {
        merged.raise(index, value)?;
    }
    cx.reply.ok();
    store(cx, request.key(1), merged)
}
