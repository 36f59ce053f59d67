//! Leases: of all who miss a key, one gets a token to fill it with, and a write in between voids the token.

use ringcache_store::{Deadline, Entry, Freshness};

use super::{
    CommandError, Context, EventClass, KeyUse, Outcome, Request,
    expiry::{Unit, change_deadline},
};

const DEFAULT_FOR_MS: u64 = 10_000;
const MAX_MS: i64 = 24 * 3600 * 1000;
const LONGEST_PAUSE_MS: u64 = 100;

struct Options {
    for_ms: u64,
    stale_ms: u64,
    wait_ms: u64,
}

impl Options {
    fn of(request: Request) -> Result<Self, CommandError> {
        let mut options = Self { for_ms: DEFAULT_FOR_MS, stale_ms: 0, wait_ms: 0 };
        for at in (2..request.words()).step_by(2) {
            match request.keyword(at).as_bytes() {
                _ if at + 1 == request.words() => return Err(CommandError::SYNTAX),
                b"FOR" => options.for_ms = millis(request, at + 1, "FOR", 1, MAX_MS)?,
                b"STALE" => options.stale_ms = millis(request, at + 1, "STALE", 0, i64::MAX)?,
                b"WAIT" => options.wait_ms = millis(request, at + 1, "WAIT", 0, MAX_MS)?,
                _ => return Err(CommandError::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn millis(request: Request, at: usize, what: &str, least: i64, most: i64) -> Result<u64, CommandError> {
    let ms = Some(request.integer(at)?).filter(|ms| (least..=most).contains(ms)).map(|ms| ms as u64);
    ms.ok_or_else(|| CommandError::new(format!("ERR {what} must be from {least} to {most} milliseconds")))
}

pub fn get(cx: &mut Context, request: Request) -> Outcome {
    let (key, options, now_ms) = (request.key(1), Options::of(request)?, cx.txn.now_ms());
    let entry = cx.txn.peek(key);
    entry.map(Entry::string_len).transpose()?;
    let freshness = entry.and_then(Entry::tag).unwrap_or_default().freshness;
    let fresh = entry.filter(|_| freshness == Freshness::Fresh).map(Entry::deadline).is_some_and(|deadline| {
        deadline == Deadline::NEVER || options.stale_ms == 0 || deadline.0 - now_ms > options.stale_ms
    });
    let token = if fresh {
        None
    } else {
        cx.node.fill_leases().claim(key.place, cx.clock_ms, options.for_ms, cx.node.chance())
    };
    // A caller that waits asks many times, and counts as one hit or miss at the end.
    let waits = options.wait_ms > 0 && !fresh && token.is_none();
    let entry = if waits { cx.txn.peek(key) } else { cx.txn.get(key) };
    let value = entry.filter(|_| freshness != Freshness::Placeholder).map(Entry::value);
    let status = match (token, &value) {
        _ if fresh => "hit",
        (Some(_), _) => "lease",
        (None, Some(_)) => "stale",
        (None, None) => "busy",
    };
    let token = token.map(|token| format!("{token:016x}"));
    cx.reply.array(3).bulk(status).optional(value.as_deref()).optional(token.as_deref().map(str::as_bytes));
    Ok(())
}

fn redeem(cx: &Context, request: Request) -> Result<bool, CommandError> {
    let token = str::from_utf8(request.arg(2)).ok().and_then(|token| u64::from_str_radix(token, 16).ok());
    let token = token.ok_or(CommandError::fixed("ERR not a token from LEASE.GET"))?;
    Ok(cx.node.fill_leases().redeem(request.key(1).place, token, cx.clock_ms))
}

pub fn set(cx: &mut Context, request: Request) -> Outcome {
    let (key, value) = (request.key(1), request.arg(3));
    let deadline = match (request.words(), request.keyword(4.min(request.words() - 1)).as_bytes()) {
        (4, _) => cx.default_deadline,
        (6, b"EX") => Unit::Seconds.positive_deadline(request.arg(5), cx.txn.now_ms(), request)?,
        (6, b"PX") => Unit::Millis.positive_deadline(request.arg(5), cx.txn.now_ms(), request)?,
        _ => return Err(CommandError::SYNTAX),
    };
    let held = redeem(cx, request)?;
    if held {
        cx.txn.put(key, value, deadline)?;
        cx.notify(EventClass::String, "set", key);
        if request.words() > 4 {
            cx.notify(EventClass::Generic, "expire", key);
        }
    }
    cx.reply.flag(held);
    Ok(())
}

pub fn drop(cx: &mut Context, request: Request) -> Outcome {
    let held = redeem(cx, request)?;
    cx.reply.flag(held);
    Ok(())
}

pub fn stale(cx: &mut Context, request: Request) -> Outcome {
    let latest = Deadline(cx.txn.now_ms() + millis(request, 2, "the time", 0, MAX_MS)?);
    let deadline = cx.txn.peek(request.key(1)).map(Entry::deadline);
    if let Some(deadline) = deadline {
        change_deadline(cx, request.key(1), deadline.min(latest));
    }
    cx.reply.flag(deadline.is_some());
    Ok(())
}

/// Any write voids the tokens of its keys, even one that changed nothing: a delete of a key that is still being
/// filled is the very case that leases are for.
#[inline(always)]
pub fn void_after_write(cx: &Context, request: Request) {
    // A late holder must not void the token of the one who came after.
    if request.command.key_use != KeyUse::FillLease {
        request.for_each_key(|key| cx.node.fill_leases().void(key.place));
    }
}

/// `LEASE.GET … WAIT`. The node that the client is connected to asks again and again, so a wait needs no state on
/// the primary and goes on through a failover or a move.
pub struct Waiting {
    started_ms: u64,
    limit_ms: u64,
}

impl Waiting {
    /// `None` unless the request is one that waits.
    pub fn of(request: Request, clock_ms: u64) -> Option<Self> {
        let options = (request.command.key_use == KeyUse::LeaseOrWait).then(|| Options::of(request).ok()).flatten()?;
        (options.wait_ms > 0).then_some(Self { started_ms: clock_ms, limit_ms: options.wait_ms })
    }

    /// When to ask again after this reply, unless it is the one to give.
    pub fn next_attempt(&self, reply: &[u8], clock_ms: u64) -> Option<u64> {
        let pending = reply.starts_with(b"*3\r\n$4\r\nbusy") || reply.starts_with(b"*3\r\n$5\r\nstale");
        let waited_ms = clock_ms - self.started_ms;
        let next_ms = (waited_ms + (waited_ms / 4).clamp(1, LONGEST_PAUSE_MS)).min(self.limit_ms);
        // The clock counts whole milliseconds, so one more makes sure that the whole wait has passed.
        (pending && waited_ms <= self.limit_ms)
            .then_some(self.started_ms + next_ms + u64::from(next_ms == self.limit_ms))
    }
}
