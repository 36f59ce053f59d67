//! Streams: adding, removing and reading entries by their ids.

pub mod claims;
pub mod groups;
pub(crate) mod ids;
pub mod info;
pub mod reading;

use ids::NewId;
use ringcache_store::{Edit, Growth, Key, Stream, StreamEntry, StreamId, Trim};

use super::{CommandError, Context, EventClass, Outcome, Request, replies::Items};
use crate::limits::MAX_VALUE_BYTES;

/// How many entries one inexact trim removes at most, unless it is told.
const DEFAULT_TRIM_LIMIT: u64 = 10_000;
/// What a word takes in an entry beyond its bytes, at most.
const WORD_BYTES: usize = 8;

impl Items<'_, '_> {
    fn id(&mut self, id: StreamId) -> Outcome {
        let (mut text, mut digits) = (smallvec::SmallVec::<[u8; 41]>::new(), itoa::Buffer::new());
        text.extend_from_slice(digits.format(id.ms).as_bytes());
        text.push(b'-');
        text.extend_from_slice(digits.format(id.seq).as_bytes());
        self.bulk(&text)
    }

    fn entry(&mut self, entry: StreamEntry<'_>) -> Outcome {
        self.array(2)?;
        self.id(entry.id)?;
        self.array(2 * entry.fields().count())?;
        entry.fields().flatten().try_for_each(|word| self.bulk(word))
    }

    /// A whole array. The entries are gone through twice, so that they need not be kept.
    fn entries<'e>(&mut self, mut entries: impl Iterator<Item = StreamEntry<'e>> + Clone) -> Outcome {
        self.array(entries.clone().count())?;
        entries.try_for_each(|entry| self.entry(entry))
    }
}

/// For a change that adds little or nothing, and is never refused.
fn change<T>(cx: &mut Context, key: Key, change: impl FnOnce(&mut Edit<Stream>) -> T) -> Result<T, CommandError> {
    Ok(cx.txn.edit(key, Growth::NONE, change)?)
}

/// The options that `XADD` and `XTRIM` share, and for `XADD` where its id is.
#[derive(Default)]
struct Options {
    trim: Option<Trim>,
    /// Only an inexact trim has one.
    limit: Option<u64>,
    must_exist: bool,
    end: usize,
}

impl Options {
    fn parse(request: Request, adds: bool) -> Result<Self, CommandError> {
        let (mut options, mut is_inexact, mut at) = (Self::default(), false, 2);
        let wrong = |why: &str| Err(CommandError::new(format!("ERR syntax error, {why}")));
        let unsigned = |at, name: &str| {
            let negative = |_| CommandError::new(format!("ERR The {name} argument must be >= 0."));
            u64::try_from(request.integer(at)?).map_err(negative)
        };
        while at < request.words() {
            match (request.keyword(at).as_bytes(), request.words() - at - 1) {
                (b"MAXLEN" | b"MINID", 1..) if options.trim.is_some() => {
                    return wrong("MAXLEN and MINID options at the same time are not compatible");
                }
                (strategy @ (b"MAXLEN" | b"MINID"), more @ 1..) => {
                    is_inexact = more > 1 && request.arg(at + 1) == b"~";
                    at += 1 + usize::from(is_inexact || more > 1 && request.arg(at + 1) == b"=");
                    options.trim = Some(match strategy {
                        b"MAXLEN" => Trim::MaxLen(unsigned(at, "MAXLEN")?),
                        _ => Trim::MinId(ids::exact(request.arg(at))?),
                    });
                }
                (b"LIMIT", 1..) => {
                    at += 1;
                    options.limit = Some(unsigned(at, "LIMIT")?);
                }
                (b"NOMKSTREAM", _) if adds => options.must_exist = true,
                _ if adds => {
                    NewId::parse(request.arg(at))?;
                    break;
                }
                _ => return Err(CommandError::SYNTAX),
            }
            at += 1;
        }
        options.limit = match (options.trim, options.limit) {
            (None, Some(1..)) => return wrong("LIMIT cannot be used without specifying a trimming strategy"),
            (None, _) if !adds => return wrong("XTRIM must be called with a trimming strategy"),
            (_, Some(_)) if !is_inexact => return wrong("LIMIT cannot be used without the special ~ option"),
            (_, Some(0)) => Some(u64::MAX),
            (_, limit) => limit.or(is_inexact.then_some(DEFAULT_TRIM_LIMIT)),
        };
        Ok(Self { end: at, ..options })
    }
}

pub fn xadd(cx: &mut Context, request: Request) -> Outcome {
    let (key, options) = (request.key(1), Options::parse(request, true)?);
    let fields = request.args_from(options.end + 1);
    if fields.len() == 0 || !fields.len().is_multiple_of(2) {
        return Err(CommandError::arity(request.command.name));
    }
    let wanted = NewId::parse(request.arg(options.end))?;
    if wanted == NewId::Exactly(StreamId::ZERO) {
        return Err(CommandError::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if fields.clone().map(|word| word.len() + WORD_BYTES).sum::<usize>() + 4 * WORD_BYTES > MAX_VALUE_BYTES {
        return Err(CommandError::fixed("ERR the fields of an entry are limited to 64 MiB"));
    }
    let last = cx.txn.inspect::<Stream>(key)?.map(|stream| stream.summary().last_id);
    if last.is_none() && options.must_exist {
        cx.reply.null();
        return Ok(());
    }
    let id = wanted.after(last.unwrap_or_default(), cx.txn.now_ms())?;
    let trimmed = cx.txn.edit(key, cx.growth(fields.clone()), |stream: &mut Edit<Stream>| {
        stream.add(id, fields);
        options.trim.map_or(0, |trim| stream.trim(trim, options.limit))
    })?;
    cx.notify(EventClass::Stream, "xadd", key);
    if trimmed > 0 {
        cx.notify(EventClass::Stream, "xtrim", key);
    }
    cx.reply.items().id(id)
}

pub fn xtrim(cx: &mut Context, request: Request) -> Outcome {
    let options = Options::parse(request, false)?;
    let removed = cx.shrink(request.key(1), (EventClass::Stream, "xtrim"), |stream: &mut Edit<Stream>| {
        options.trim.map_or(0, |trim| stream.trim(trim, options.limit)) as usize
    })?;
    cx.reply.integer(removed);
    Ok(())
}

fn exact_ids(request: Request, first: usize) -> Result<Vec<StreamId>, CommandError> {
    request.args_from(first).map(ids::exact).collect()
}

pub fn xdel(cx: &mut Context, request: Request) -> Outcome {
    let is_there = cx.txn.inspect::<Stream>(request.key(1))?.is_some();
    let ids = if is_there { exact_ids(request, 2)? } else { Vec::new() };
    let removed = cx.shrink(request.key(1), (EventClass::Stream, "xdel"), |stream: &mut Edit<Stream>| {
        ids.into_iter().filter(|&id| stream.delete(id)).count()
    })?;
    cx.reply.integer(removed);
    Ok(())
}

pub fn xlen(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(cx.txn.read::<Stream>(request.key(1))?.map_or(0, |stream| stream.len()));
    Ok(())
}

fn range(cx: &mut Context, request: Request, backwards: bool) -> Outcome {
    let (first, last) = if backwards { (3, 2) } else { (2, 3) };
    let (ids, mut count) = (ids::start(request.arg(first))?..=ids::end(request.arg(last))?, usize::MAX);
    for at in (4..request.words()).step_by(2) {
        if request.keyword(at).as_bytes() != b"COUNT" || at + 1 == request.words() {
            return Err(CommandError::SYNTAX);
        }
        count = request.integer(at + 1)?.max(0) as usize;
    }
    match cx.txn.read::<Stream>(request.key(1))? {
        None => cx.reply.items().array(0),
        Some(_) if count == 0 => cx.reply.items().null_array(),
        Some(stream) if backwards => cx.reply.items().entries(stream.range_backwards(ids).take(count)),
        Some(stream) => cx.reply.items().entries(stream.range(ids).take(count)),
    }
}

pub fn xrange(cx: &mut Context, request: Request) -> Outcome {
    range(cx, request, false)
}

pub fn xrevrange(cx: &mut Context, request: Request) -> Outcome {
    range(cx, request, true)
}

pub fn xsetid(cx: &mut Context, request: Request) -> Outcome {
    let (key, id, mut added, mut max_deleted) = (request.key(1), ids::exact(request.arg(2))?, None, StreamId::ZERO);
    let too_small = |what: &str, than: &str| {
        Err(CommandError::new(format!("ERR The {what} specified in XSETID is smaller than {than}")))
    };
    for at in (3..request.words()).step_by(2) {
        match request.keyword(at).as_bytes() {
            _ if at + 1 == request.words() => return Err(CommandError::SYNTAX),
            b"ENTRIESADDED" => {
                let negative = |_| CommandError::fixed("ERR entries_added must be positive");
                added = Some(u64::try_from(request.integer(at + 1)?).map_err(negative)?);
            }
            b"MAXDELETEDID" => max_deleted = ids::exact(request.arg(at + 1))?,
            _ => return Err(CommandError::SYNTAX),
        }
        if id < max_deleted {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let stream = cx.txn.inspect::<Stream>(key)?.ok_or(CommandError::NO_SUCH_KEY)?;
    let mut summary = stream.summary();
    if id < summary.max_deleted_id {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if stream.top_id().is_some_and(|top| id < top) {
        return too_small("ID", "the target stream top item");
    }
    if added.is_some_and(|added| added < summary.len) {
        return too_small("entries_added", "the target stream length");
    }
    (summary.last_id, summary.added) = (id, added.unwrap_or(summary.added));
    if max_deleted != StreamId::ZERO {
        summary.max_deleted_id = max_deleted;
    }
    change(cx, key, |stream| stream.set_summary(summary))?;
    cx.notify(EventClass::Stream, "xsetid", key);
    cx.reply.ok();
    Ok(())
}
