//! Deadlines on the fields of a hash. Each command answers with one number for each field that it names.

use ringcache_store::{Deadline, Edit, Growth, Hash};

use crate::commands::{
    CommandError, Context, EventClass, Outcome, Request,
    expiry::{Unit, invalid},
};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_FAILED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// The latest deadline that Redis gives a field.
pub(super) const LATEST_MS: u64 = (1 << 46) - 1;

/// The names after `FIELDS count`, which is at `at`. The errors for a bad count differ between commands.
fn fields<'a>(
    request: Request<'a>,
    at: usize,
    bad_count: &'static str,
) -> Result<impl ExactSizeIterator<Item = &'a [u8]> + Clone, CommandError> {
    if request.keyword(at).as_bytes() != b"FIELDS" {
        return Err(CommandError::fixed("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    let (count, names) = (request.at_least(at + 1, 1, bad_count)?, request.args_from(at + 2));
    if count != names.len() {
        return Err(CommandError::fixed("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(names)
}

pub(super) fn fields_after_key(
    request: Request<'_>,
) -> Result<impl ExactSizeIterator<Item = &[u8]> + Clone, CommandError> {
    fields(request, 2, "ERR Number of fields must be a positive integer")
}

fn reply_with(cx: &mut Context, codes: &[i64]) -> Outcome {
    codes.iter().fold(cx.reply.array(codes.len()), |reply, &code| reply.integer(code));
    Ok(())
}

fn expire_in(cx: &mut Context, request: Request, unit: Unit) -> Outcome {
    let (key, now_ms) = (request.key(1), cx.txn.now_ms());
    cx.txn.inspect::<Hash>(key)?;
    let amount = request.integer(2)?;
    if amount < 0 {
        return Err(CommandError::fixed("ERR invalid expire time, must be >= 0"));
    }
    let new = unit.deadline(amount, now_ms).filter(|new| new.0 <= LATEST_MS).ok_or_else(|| invalid(request))?;
    let condition: Option<fn(Deadline, Deadline) -> bool> = match request.keyword(3).as_bytes() {
        b"NX" => Some(|old, _| old == Deadline::NEVER),
        b"XX" => Some(|old, _| old != Deadline::NEVER),
        b"GT" => Some(|old, new| new > old),
        b"LT" => Some(|old, new| new < old),
        _ => None,
    };
    let at = 3 + usize::from(condition.is_some());
    let names = fields(request, at, "ERR Parameter `numFields` should be greater than 0")?;
    let codes: Vec<i64> = cx.txn.edit(key, Growth::NONE, |hash: &mut Edit<Hash>| {
        let change = |name| match hash.get(name).map(|field| field.deadline) {
            None => NO_FIELD,
            Some(old) if condition.is_some_and(|holds| !holds(old, new)) => CONDITION_FAILED,
            Some(_) if new.0 <= now_ms => {
                hash.remove(name);
                DELETED
            }
            Some(_) => {
                hash.set_deadline(name, new);
                CHANGED
            }
        };
        names.map(change).collect()
    })?;
    if codes.contains(&DELETED) {
        cx.notify(EventClass::Hash, "hdel", key);
        cx.notify_if_emptied(key);
    } else if codes.contains(&CHANGED) {
        cx.notify(EventClass::Hash, "hexpire", key);
    }
    reply_with(cx, &codes)
}

pub fn hexpire(cx: &mut Context, request: Request) -> Outcome {
    expire_in(cx, request, Unit::Seconds)
}

pub fn hpexpire(cx: &mut Context, request: Request) -> Outcome {
    expire_in(cx, request, Unit::Millis)
}

pub fn hexpireat(cx: &mut Context, request: Request) -> Outcome {
    expire_in(cx, request, Unit::UnixSeconds)
}

pub fn hpexpireat(cx: &mut Context, request: Request) -> Outcome {
    expire_in(cx, request, Unit::UnixMillis)
}

pub fn hpersist(cx: &mut Context, request: Request) -> Outcome {
    let key = request.key(1);
    cx.txn.inspect::<Hash>(key)?;
    let names = fields_after_key(request)?;
    let codes: Vec<i64> = cx.txn.edit(key, Growth::NONE, |hash: &mut Edit<Hash>| {
        let persist = |name| match hash.get(name).map(|field| field.deadline) {
            None => NO_FIELD,
            Some(Deadline::NEVER) => NO_DEADLINE,
            Some(_) => {
                hash.set_deadline(name, Deadline::NEVER);
                CHANGED
            }
        };
        names.map(persist).collect()
    })?;
    if codes.contains(&CHANGED) {
        cx.notify(EventClass::Hash, "hpersist", key);
    }
    reply_with(cx, &codes)
}

fn report_in(cx: &mut Context, request: Request, unit: Unit) -> Outcome {
    let (unit_ms, base_ms) = unit.scale(cx.txn.now_ms());
    let hash = cx.txn.inspect::<Hash>(request.key(1))?.unwrap_or_default();
    let names = fields_after_key(request)?;
    cx.reply.array(names.len());
    for name in names {
        cx.reply.integer(match hash.get(name).map(|field| field.deadline.unix_ms()) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            // Redis rounds a field's time up, though it rounds a key's to the nearest.
            Some(Some(at_ms)) => (at_ms as i64 - base_ms + unit_ms - 1) / unit_ms,
        });
    }
    Ok(())
}

pub fn httl(cx: &mut Context, request: Request) -> Outcome {
    report_in(cx, request, Unit::Seconds)
}

pub fn hpttl(cx: &mut Context, request: Request) -> Outcome {
    report_in(cx, request, Unit::Millis)
}

pub fn hexpiretime(cx: &mut Context, request: Request) -> Outcome {
    report_in(cx, request, Unit::UnixSeconds)
}

pub fn hpexpiretime(cx: &mut Context, request: Request) -> Outcome {
    report_in(cx, request, Unit::UnixMillis)
}
