//! Reading and writing values.

use std::borrow::Cow;

use ringcache_store::{Deadline, Entry, Key, Store, WrongKind};

use super::{
    CommandError, Context, EventClass, Keys, Keyword, Locked, Outcome, Request,
    conditions::Comparison,
    expiry::{Unit, change_deadline},
};

/// A key's value, for a client: it counts as a hit or a miss.
#[inline(always)]
pub fn read<'t>(txn: &'t mut Locked, key: Key) -> Result<Option<Cow<'t, [u8]>>, WrongKind> {
    txn.get(key).map(Entry::string).transpose()
}

/// A key's value, for a command that needs it on the way to something else.
pub fn inspect<'t>(txn: &'t mut Locked, key: Key) -> Result<Option<Cow<'t, [u8]>>, WrongKind> {
    txn.peek(key).map(Entry::string).transpose()
}

/// The length of what [`inspect`] gives.
pub fn length(txn: &mut Locked, key: Key) -> Result<Option<usize>, WrongKind> {
    txn.peek(key).map(Entry::string_len).transpose()
}

pub fn get(cx: &mut Context, request: Request) -> Outcome {
    let entry = cx.txn.get(request.key(1));
    match entry.and_then(Entry::shared_value) {
        Some(value) => cx.reply.long_bulk(value),
        None => _ = cx.reply.optional(entry.map(Entry::string).transpose()?.as_deref()),
    }
    Ok(())
}

pub fn mget(cx: &mut Context, request: Request) -> Outcome {
    let mut items = cx.reply.array(request.words() - 1).items();
    request.keys().try_for_each(|key| items.optional(read(cx.txn, key).unwrap_or(None).as_deref()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    Given(Unit),
}

/// What a write asks of the key as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Exists(bool),
    Compares(Comparison),
}

/// The command that some options are for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum For {
    Set,
    Pairs,
    Get,
}

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition>,
    operand: &'a [u8],
    get: bool,
    lifetime: Option<Lifetime>,
    amount: &'a [u8],
}

impl<'a> Options<'a> {
    /// One may be repeated, but not contradicted.
    fn parse(mut words: impl Iterator<Item = &'a [u8]>, command: For) -> Result<Self, CommandError> {
        fn choose<T: PartialEq + Copy>(choice: &mut Option<T>, value: T) -> Outcome {
            if *choice.get_or_insert(value) == value { Ok(()) } else { Err(CommandError::SYNTAX) }
        }
        let mut options = Self::default();
        while let Some(word) = words.next() {
            match (Keyword::from(word).as_bytes(), command) {
                (b"NX", For::Set | For::Pairs) => choose(&mut options.condition, Condition::Exists(false))?,
                (b"XX", For::Set | For::Pairs) => choose(&mut options.condition, Condition::Exists(true))?,
                (b"GET", For::Set) => options.get = true,
                (b"KEEPTTL", For::Set | For::Pairs) => choose(&mut options.lifetime, Lifetime::Keep)?,
                (b"PERSIST", For::Get) => choose(&mut options.lifetime, Lifetime::Persist)?,
                (other, For::Set) if let Some(comparison) = Comparison::of_option(other) => {
                    choose(&mut options.condition, Condition::Compares(comparison))?;
                    options.operand = words.next().ok_or(CommandError::SYNTAX)?;
                }
                (other, _) => {
                    let unit = Unit::of_option(other).ok_or(CommandError::SYNTAX)?;
                    choose(&mut options.lifetime, Lifetime::Given(unit))?;
                    options.amount = words.next().ok_or(CommandError::SYNTAX)?;
                }
            }
        }
        Ok(options)
    }

    /// The deadline that the client gives, if it gives one.
    fn deadline(&self, now_ms: u64, request: Request) -> Result<Option<Deadline>, CommandError> {
        let Some(Lifetime::Given(unit)) = self.lifetime else { return Ok(None) };
        unit.positive_deadline(self.amount, now_ms, request).map(Some)
    }
}

pub fn set(cx: &mut Context, request: Request) -> Outcome {
    let (key, value) = (request.key(1), Word(&request, 2));
    if request.words() == 3 {
        cx.reply.ok();
        return put(cx, key, value, cx.default_deadline);
    }
    let options = Options::parse(request.args_from(3), For::Set)?;
    let mut deadline = options.deadline(cx.txn.now_ms(), request)?.unwrap_or(cx.default_deadline);
    let keep = options.lifetime == Some(Lifetime::Keep);
    if options.get || keep || options.condition.is_some() {
        let old = if options.get { cx.txn.get(key) } else { cx.txn.peek(key) };
        let refused = match options.condition {
            None => false,
            Some(Condition::Exists(must_exist)) => must_exist != old.is_some(),
            Some(Condition::Compares(comparison)) => !comparison.holds(old, options.operand)?,
        };
        deadline = old.filter(|_| keep).map_or(deadline, Entry::deadline);
        if options.get || refused {
            cx.reply.optional(old.filter(|_| options.get).map(Entry::string).transpose()?.as_deref());
        }
        if refused {
            return Ok(());
        }
    }
    if !options.get {
        cx.reply.ok();
    }
    match options.lifetime {
        Some(Lifetime::Given(_)) => put_expiring(cx, key, value, deadline),
        _ => put(cx, key, value, deadline),
    }
}

/// A request, and which of its words is to be stored.
#[derive(Clone, Copy)]
struct Word<'r>(&'r Request<'r>, usize);

#[inline(always)]
fn put(cx: &mut Context, key: Key, Word(request, index): Word, deadline: Deadline) -> Outcome {
    match request.long_string(index) {
        Some(value) => cx.txn.put_shared(key, value, deadline)?,
        None => cx.txn.put(key, request.arg(index), deadline)?,
    }
    cx.notify(EventClass::String, "set", key);
    Ok(())
}

/// For a deadline that the client gave, which may have passed.
#[inline]
fn put_expiring(cx: &mut Context, key: Key, value: Word, deadline: Deadline) -> Outcome {
    if deadline.has_passed(cx.txn.now_ms()) {
        cx.delete(key);
        return Ok(());
    }
    put(cx, key, value, deadline)?;
    cx.notify(EventClass::Generic, "expire", key);
    Ok(())
}

fn set_for(cx: &mut Context, request: Request, unit: Unit) -> Outcome {
    let deadline = unit.positive_deadline(request.arg(2), cx.txn.now_ms(), request)?;
    cx.reply.ok();
    put_expiring(cx, request.key(1), Word(&request, 3), deadline)
}

pub fn setex(cx: &mut Context, request: Request) -> Outcome {
    set_for(cx, request, Unit::Seconds)
}

pub fn psetex(cx: &mut Context, request: Request) -> Outcome {
    set_for(cx, request, Unit::Millis)
}

pub fn getset(cx: &mut Context, request: Request) -> Outcome {
    get(cx, request)?;
    put(cx, request.key(1), Word(&request, 2), cx.default_deadline)
}

pub fn getdel(cx: &mut Context, request: Request) -> Outcome {
    get(cx, request)?;
    cx.delete(request.key(1));
    Ok(())
}

pub fn getex(cx: &mut Context, request: Request) -> Outcome {
    let (key, options) = (request.key(1), Options::parse(request.args_from(2), For::Get)?);
    let entry = cx.txn.get(key);
    cx.reply.optional(entry.map(Entry::string).transpose()?.as_deref());
    match (entry.map(Entry::deadline), options.lifetime) {
        (Some(_), Some(Lifetime::Given(unit))) => {
            change_deadline(cx, key, unit.positive_deadline(options.amount, cx.txn.now_ms(), request)?);
        }
        (Some(old), Some(Lifetime::Persist)) if old != Deadline::NEVER => change_deadline(cx, key, Deadline::NEVER),
        _ => {}
    }
    Ok(())
}

/// Stores all the pairs, or none if one of them is too large.
fn put_pairs(cx: &mut Context, request: Request) -> Outcome {
    let mut keys = request.key_positions();
    keys.clone().try_for_each(|at| cx.node.store().admits(request.arg(at).len(), request.arg(at + 1).len()))?;
    keys.try_for_each(|at| put(cx, request.key(at), Word(&request, at + 1), cx.default_deadline))
}

pub fn mset(cx: &mut Context, request: Request) -> Outcome {
    request.check_pairs()?;
    cx.reply.ok();
    put_pairs(cx, request)
}

pub fn msetnx(cx: &mut Context, request: Request) -> Outcome {
    request.check_pairs()?;
    let all_new = request.keys().all(|key| cx.txn.peek(key).is_none());
    cx.reply.flag(all_new);
    if all_new { put_pairs(cx, request) } else { Ok(()) }
}

/// What `MSET`, `MSETNX` or `MSETEX` asks for.
pub struct Pairs<'a> {
    /// Whether all the keys must be there, or none may.
    pub must_exist: Option<bool>,
    /// The options of `MSETEX` that are about deadlines.
    pub lifetime_words: Vec<&'a [u8]>,
    /// Otherwise the reply says whether the pairs were stored.
    pub answers_ok: bool,
    deadline: Option<Deadline>,
    keeps_deadlines: bool,
}

impl<'a> Pairs<'a> {
    /// Fails for a request that is malformed, or has a pair that is too large.
    pub fn of(request: Request<'a>, store: &Store, now_ms: u64) -> Result<Self, CommandError> {
        request.check_pairs()?;
        let (must_exist, lifetime_words, answers_ok, deadline, keeps_deadlines) = Default::default();
        let mut pairs = Self { must_exist, lifetime_words, answers_ok, deadline, keeps_deadlines };
        if let Keys::Many { merge, .. } = request.command.keys {
            (pairs.answers_ok, pairs.must_exist) = (merge.is_some(), merge.is_none().then_some(false));
        } else {
            request.at_least(1, 1, "ERR invalid numkeys value")?;
            let last =
                request.key_positions().last().ok_or(CommandError::fixed("ERR wrong number of key-value pairs"))?;
            let (words, is_condition) =
                (request.args_from(last + 2), |word: &[u8]| matches!(Keyword::from(word).as_bytes(), b"NX" | b"XX"));
            let options = Options::parse(words.clone(), For::Pairs)?;
            pairs.must_exist = options.condition.map(|condition| condition == Condition::Exists(true));
            pairs.lifetime_words = words.filter(|word| !is_condition(word)).collect();
            pairs.deadline = options.deadline(now_ms, request)?;
            pairs.keeps_deadlines = options.lifetime == Some(Lifetime::Keep);
        }
        request.key_positions().try_for_each(|at| store.admits(request.arg(at).len(), request.arg(at + 1).len()))?;
        Ok(pairs)
    }
}

pub fn msetex(cx: &mut Context, request: Request) -> Outcome {
    let pairs = Pairs::of(request, cx.node.store(), cx.txn.now_ms())?;
    let allowed = pairs.must_exist.is_none_or(|wanted| request.keys().all(|key| cx.txn.peek(key).is_some() == wanted));
    cx.reply.flag(allowed);
    request.key_positions().filter(|_| allowed).try_for_each(|at| {
        let (key, value) = (request.key(at), Word(&request, at + 1));
        let kept = cx.txn.peek(key).filter(|_| pairs.keeps_deadlines).map(Entry::deadline);
        match pairs.deadline {
            Some(deadline) => put_expiring(cx, key, value, deadline),
            None => put(cx, key, value, kept.unwrap_or(cx.default_deadline)),
        }
    })
}

pub fn strlen(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(cx.txn.get(request.key(1)).map_or(Ok(0), Entry::string_len)?);
    Ok(())
}

pub fn getrange(cx: &mut Context, request: Request) -> Outcome {
    let (first, last) = (request.integer(2)?, request.integer(3)?);
    let value = read(cx.txn, request.key(1))?.unwrap_or_default();
    let index = |index: i64| if index < 0 { (index + value.len() as i64).max(0) } else { index } as usize;
    let range = index(first)..(index(last) + 1).min(value.len());
    cx.reply.bulk(value.get(range).filter(|_| !(first < 0 && last < 0 && first > last)).unwrap_or_default());
    Ok(())
}

pub fn append(cx: &mut Context, request: Request) -> Outcome {
    let (key, bytes) = (request.key(1), request.arg(2));
    let len = match length(cx.txn, key)? {
        Some(len) => cx.txn.write_at(key, len, bytes, cx.default_deadline)?,
        None => cx.txn.put(key, bytes, cx.default_deadline).map(|()| bytes.len())?,
    };
    cx.notify(EventClass::String, "append", key);
    cx.reply.integer(len);
    Ok(())
}

pub fn setrange(cx: &mut Context, request: Request) -> Outcome {
    let offset = usize::try_from(request.integer(2)?).map_err(|_| CommandError::fixed("ERR offset is out of range"))?;
    let (key, bytes) = (request.key(1), request.arg(3));
    if bytes.is_empty() {
        cx.reply.integer(length(cx.txn, key)?.unwrap_or(0));
        return Ok(());
    }
    let len = cx.txn.write_at(key, offset, bytes, cx.default_deadline)?;
    cx.notify(EventClass::String, "setrange", key);
    cx.reply.integer(len);
    Ok(())
}
