//! `HSETEX`, `HGETEX` and `HGETDEL`, which read or store fields and settle their fate in one step.

use std::ops::Range;

use ringcache_store::{Deadline, Edit, Growth, Hash};

use super::deadlines::{LATEST_MS, fields_after_key};
use crate::commands::{
    CommandError, Context, EventClass, Outcome, Request,
    expiry::{Unit, invalid},
    quoted,
};

/// What `HSETEX` or `HGETEX` asks for. The options may come before the fields or after them.
#[derive(Default)]
struct Options {
    /// The places of the fields, with their values if they have any.
    fields: Range<usize>,
    must_exist: Option<bool>,
    deadline: Option<Deadline>,
    /// `KEEPTTL` or `PERSIST`.
    has_bare_option: bool,
}

impl Options {
    fn parse(request: Request, now_ms: u64, has_values: bool) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), 2);
        let bare = if has_values { "KEEPTTL" } else { "PERSIST" };
        let contradiction =
            || CommandError::new(format!("ERR Only one of EX, PX, EXAT, PXAT or {bare} arguments can be specified"));
        while at < request.words() {
            let (keyword, has_next) = (request.keyword(at), at + 1 < request.words());
            let has_lifetime = options.has_bare_option || options.deadline.is_some();
            at = match keyword.as_bytes() {
                b"FIELDS" if options.fields.is_empty() && has_next => {
                    let count = request.at_least(at + 1, 1, "ERR invalid number of fields")?;
                    options.fields = at + 2..(at + 2).saturating_add(count.saturating_mul(1 + usize::from(has_values)));
                    Some(options.fields.end).filter(|&end| end <= request.words()).ok_or(WRONG_COUNT)?
                }
                word @ (b"FNX" | b"FXX") if has_values => match options.must_exist.replace(word == b"FXX") {
                    Some(_) => {
                        return Err(CommandError::fixed("ERR Only one of FXX or FNX arguments can be specified"));
                    }
                    None => at + 1,
                },
                word if has_lifetime && (word == bare.as_bytes() || Unit::of_option(word).is_some()) => {
                    return Err(contradiction());
                }
                word if word == bare.as_bytes() => {
                    options.has_bare_option = true;
                    at + 1
                }
                word if let Some(unit) = Unit::of_option(word).filter(|_| has_next) => {
                    let amount = Some(request.integer(at + 1)?).filter(|&amount| amount >= 0);
                    let amount = amount.ok_or(CommandError::fixed("ERR invalid expire time, must be >= 0"))?;
                    let deadline = unit.deadline(amount, now_ms).filter(|deadline| deadline.0 <= LATEST_MS);
                    options.deadline = Some(deadline.ok_or_else(|| invalid(request))?);
                    at + 2
                }
                _ => return Err(CommandError::new(format!("ERR unknown argument: {}", quoted(request.arg(at))))),
            };
        }
        if options.fields.is_empty() { Err(CommandError::fixed("ERR missing FIELDS argument")) } else { Ok(options) }
    }
}

const WRONG_COUNT: CommandError = CommandError::fixed("ERR wrong number of arguments");

pub fn hsetex(cx: &mut Context, request: Request) -> Outcome {
    let (key, now_ms) = (request.key(1), cx.txn.now_ms());
    let options = Options::parse(request, now_ms, true)?;
    let pairs = options.fields.clone().step_by(2).map(|at| (request.arg(at), request.arg(at + 1)));
    let hash = cx.txn.inspect::<Hash>(key)?.unwrap_or_default();
    let allowed =
        options.must_exist.is_none_or(|wanted| pairs.clone().all(|(name, _)| hash.get(name).is_some() == wanted));
    cx.reply.flag(allowed);
    if !allowed {
        return Ok(());
    }
    if options.deadline.is_some_and(|deadline| deadline.0 <= now_ms) {
        return remove(cx, request, pairs.map(|(name, _)| name));
    }
    cx.txn.edit(key, cx.growth(options.fields.clone().map(|at| request.arg(at))), |hash: &mut Edit<Hash>| {
        for (name, value) in pairs {
            let kept = hash.get(name).filter(|_| options.has_bare_option).map(|field| field.deadline);
            hash.insert(name, value, options.deadline.or(kept).unwrap_or(Deadline::NEVER));
        }
    })?;
    cx.notify(EventClass::Hash, "hset", key);
    options.deadline.inspect(|_| cx.notify(EventClass::Hash, "hexpire", key));
    Ok(())
}

pub fn hgetex(cx: &mut Context, request: Request) -> Outcome {
    let (key, now_ms) = (request.key(1), cx.txn.now_ms());
    cx.txn.inspect::<Hash>(key)?;
    let options = Options::parse(request, now_ms, false)?;
    let names = options.fields.clone().map(|at| request.arg(at));
    let new = options.deadline.or(options.has_bare_option.then_some(Deadline::NEVER));
    let is_taken = new.is_some_and(|new| new.0 <= now_ms);
    reply_with_values(cx, request, names.clone(), is_taken)?;
    match new.filter(|_| !cx.reply.is_cut_short()) {
        None => Ok(()),
        Some(_) if is_taken => remove(cx, request, names),
        Some(new) => {
            let changed = cx.txn.edit(key, Growth::NONE, |hash: &mut Edit<Hash>| {
                let change = |name: &&[u8]| {
                    hash.get(name).is_some_and(|old| (old.deadline, new) != (Deadline::NEVER, Deadline::NEVER))
                        && hash.set_deadline(name, new)
                };
                names.filter(change).count()
            })?;
            if changed > 0 {
                cx.notify(EventClass::Hash, if new == Deadline::NEVER { "hpersist" } else { "hexpire" }, key);
            }
            Ok(())
        }
    }
}

pub fn hgetdel(cx: &mut Context, request: Request) -> Outcome {
    cx.txn.inspect::<Hash>(request.key(1))?;
    let names = fields_after_key(request)?;
    reply_with_values(cx, request, names.clone(), true)?;
    if cx.reply.is_cut_short() { Ok(()) } else { remove(cx, request, names) }
}

/// A field that `is_taken` is gone by the time that it is named again.
fn reply_with_values<'n>(
    cx: &mut Context,
    request: Request,
    mut names: impl ExactSizeIterator<Item = &'n [u8]>,
    is_taken: bool,
) -> Outcome {
    let (hash, mut seen) = (cx.txn.read::<Hash>(request.key(1))?.unwrap_or_default(), foldhash::HashSet::default());
    let mut items = cx.reply.array(names.len()).items();
    names.try_for_each(|name| {
        items.optional(hash.get(name).filter(|_| !is_taken || seen.insert(name)).map(|it| it.value))
    })
}

fn remove<'n>(cx: &mut Context, request: Request, names: impl Iterator<Item = &'n [u8]>) -> Outcome {
    let remove = |hash: &mut Edit<Hash>| names.filter(|name| hash.remove(name)).count();
    cx.shrink(request.key(1), (EventClass::Hash, "hdel"), remove).map(drop)
}
