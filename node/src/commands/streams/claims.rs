//! The entries that a group has delivered and not had acknowledged: listing them, and giving them to another consumer.

use std::collections::BTreeMap;

use ringcache_store::{Group, Key, Pending, Stream, StreamId};

use super::{
    change,
    groups::{check_name, no_key_or_group, see},
    ids,
};
use crate::commands::{CommandError, Context, EventClass, Outcome, Request, arguments::check_held, quoted};

/// `XAUTOCLAIM` looks at this many entries for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

fn with_group<'s>(stream: Option<Stream<'s>>, request: Request) -> Result<(Stream<'s>, Group), CommandError> {
    let found = stream.and_then(|stream| stream.group(request.arg(2)).map(|group| (stream, group)));
    found.ok_or_else(|| no_key_or_group(request.key(1), request.arg(2), ""))
}

/// How many pending entries each consumer has, if it has any.
pub fn count_by_consumer<'s>(stream: &'s Stream, group: Group) -> BTreeMap<&'s [u8], usize> {
    let mut counts = BTreeMap::new();
    stream.pending(group, StreamId::ZERO).for_each(|pending| *counts.entry(pending.consumer).or_default() += 1);
    counts
}

pub fn xpending(cx: &mut Context, request: Request) -> Outcome {
    let (words, now_ms) = (request.words(), cx.txn.now_ms());
    if words == 3 {
        return summarize(cx, request);
    }
    if !(6..=9).contains(&words) {
        return Err(CommandError::SYNTAX);
    }
    let (min_idle_ms, at) = if request.keyword(3).as_bytes() == b"IDLE" { (request.integer(4)?, 5) } else { (0, 3) };
    if words < at + 3 {
        return Err(CommandError::SYNTAX);
    }
    let (count, consumer) = (request.integer(at + 2)?.max(0) as usize, request.args_from(at + 3).next());
    let (first, last) = (ids::start(request.arg(at))?, ids::end(request.arg(at + 1))?);
    let (stream, group) = with_group(cx.txn.read::<Stream>(request.key(1))?, request)?;
    let idle_ms = |pending: &Pending| now_ms.saturating_sub(pending.delivered_ms) as i64;
    let is_wanted = |it: &Pending| consumer.is_none_or(|name| name == it.consumer) && idle_ms(it) >= min_idle_ms;
    let listed = stream.pending(group, first).take_while(|pending| pending.id <= last).filter(is_wanted).take(count);
    let mut items = cx.reply.array(listed.clone().count()).items();
    for pending in listed {
        items.array(4)?;
        items.id(pending.id)?;
        items.bulk(pending.consumer)?;
        items.number(idle_ms(&pending))?;
        items.number(pending.deliveries)?;
    }
    Ok(())
}

fn summarize(cx: &mut Context, request: Request) -> Outcome {
    let (stream, group) = with_group(cx.txn.read::<Stream>(request.key(1))?, request)?;
    let ids = stream.pending(group, StreamId::ZERO).map(|pending| pending.id);
    let reply = cx.reply.array(4).integer(stream.pending_count(group));
    let (Some(first), Some(last)) = (ids.clone().next(), ids.last()) else {
        reply.null().null().null_array();
        return Ok(());
    };
    let (counts, mut items) = (count_by_consumer(&stream, group), reply.items());
    items.id(first)?;
    items.id(last)?;
    items.array(counts.len())?;
    counts.into_iter().try_for_each(|(name, count)| {
        items.array(2)?;
        items.bulk(name).and_then(|()| items.bulk(count.to_string().as_bytes()))
    })
}

/// What a claim is about to change.
struct Claim<'a> {
    key: Key<'a>,
    group: Group,
    consumer: &'a [u8],
    delivered_ms: u64,
    gives_only_ids: bool,
    /// Each with the deliveries that it will have had.
    taken: Vec<(StreamId, u64)>,
    /// Pending entries that are no longer in the stream.
    gone: Vec<StreamId>,
}

impl Claim<'_> {
    fn write_taken(&self, cx: &mut Context) -> Outcome {
        let (stream, mut items) = (cx.txn.inspect::<Stream>(self.key)?.unwrap_or_default(), cx.reply.items());
        items.array(self.taken.len())?;
        self.taken.iter().try_for_each(|&(id, _)| match stream.get(id).filter(|_| !self.gives_only_ids) {
            Some(entry) => items.entry(entry),
            None => items.id(id),
        })
    }

    /// It does nothing if the reply has found no room.
    fn apply(self, cx: &mut Context, group_name: &[u8]) -> Outcome {
        let (Self { key, group, consumer, delivered_ms, taken, gone, .. }, now_ms) = (self, cx.txn.now_ms());
        let is_new = !cx.reply.is_cut_short()
            && change(cx, key, |stream| {
                if stream.group(group_name) != Some(group) {
                    stream.set_group(group_name, group);
                }
                gone.into_iter().for_each(|id| _ = stream.acknowledge(group, id));
                for &(id, deliveries) in &taken {
                    stream.set_pending(group, Pending { id, consumer, delivered_ms, deliveries });
                }
                see(stream, group, consumer, now_ms, !taken.is_empty())
            })?;
        if is_new {
            cx.notify(EventClass::Stream, "xgroup-createconsumer", key);
        }
        Ok(())
    }
}

/// An integer that is about `what`.
fn argument(request: Request, at: usize, what: &str) -> Result<i64, CommandError> {
    let invalid =
        |_| CommandError::new(format!("ERR Invalid {what} argument for {}", request.command.name.to_uppercase()));
    request.integer(at).map_err(invalid)
}

pub fn xclaim(cx: &mut Context, request: Request) -> Outcome {
    let (key, now_ms) = (request.key(1), cx.txn.now_ms());
    let (stream, mut group) = with_group(cx.txn.inspect::<Stream>(key)?, request)?;
    let min_idle_ms = argument(request, 4, "min-idle-time")?.max(0) as u64;
    let wanted: Vec<_> = request.args_from(5).map_while(|word| ids::exact(word).ok()).collect();
    let (mut forces, mut gives_only_ids, mut delivered_ms, mut retries) = (false, false, -1, None);
    let mut at = 5 + wanted.len();
    while at < request.words() {
        let (option, has_value) = (request.keyword(at), at + 1 < request.words());
        match option.as_bytes() {
            b"FORCE" => forces = true,
            b"JUSTID" => gives_only_ids = true,
            b"IDLE" if has_value => {
                delivered_ms = (now_ms as i64).saturating_sub(argument(request, at + 1, "IDLE option")?)
            }
            b"TIME" if has_value => delivered_ms = argument(request, at + 1, "TIME option")?,
            b"RETRYCOUNT" if has_value => retries = u64::try_from(argument(request, at + 1, "RETRYCOUNT option")?).ok(),
            b"LASTID" if has_value => group.last_id = group.last_id.max(ids::exact(request.arg(at + 1))?),
            _ => {
                return Err(CommandError::new(format!("ERR Unrecognized XCLAIM option '{}'", quoted(request.arg(at)))));
            }
        }
        at += if matches!(option.as_bytes(), b"FORCE" | b"JUSTID") { 1 } else { 2 };
    }
    let delivered_ms = u64::try_from(delivered_ms).map_or(now_ms, |ms| ms.min(now_ms));
    let consumer = check_name(request.arg(3))?;
    let mut claim = Claim { key, group, consumer, delivered_ms, gives_only_ids, taken: Vec::new(), gone: Vec::new() };
    // An id that is named again has been claimed a moment ago.
    let mut claimed = BTreeMap::new();
    for id in wanted {
        let stored = stream.pending_entry(group, id).map(|pending| (pending.delivered_ms, pending.deliveries));
        let before = match claimed.get(&id).map(|&deliveries| (delivered_ms, deliveries)).or(stored) {
            _ if stream.get(id).is_none() => {
                claim.gone.push(id);
                continue;
            }
            Some((since_ms, deliveries)) if now_ms.saturating_sub(since_ms) >= min_idle_ms => deliveries,
            None if forces => 1,
            _ => continue,
        };
        let deliveries = retries.unwrap_or(before.saturating_add((!gives_only_ids).into()));
        claimed.insert(id, deliveries);
        claim.taken.push((id, deliveries));
    }
    claim.write_taken(cx)?;
    claim.apply(cx, request.arg(2))
}

pub fn xautoclaim(cx: &mut Context, request: Request) -> Outcome {
    let (key, now_ms) = (request.key(1), cx.txn.now_ms());
    let (min_idle_ms, from) = (argument(request, 4, "min-idle-time")?.max(0) as u64, ids::start(request.arg(5))?);
    let (mut count, mut gives_only_ids, mut at) = (100, false, 6);
    while at < request.words() {
        match request.keyword(at).as_bytes() {
            b"COUNT" if at + 1 < request.words() => {
                at += 1;
                count = request.at_least(at, 1, "ERR COUNT must be > 0")?;
            }
            b"JUSTID" => gives_only_ids = true,
            _ => return Err(CommandError::SYNTAX),
        }
        at += 1;
    }
    let (stream, group) = with_group(cx.txn.inspect::<Stream>(key)?, request)?;
    let (consumer, delivered_ms) = (check_name(request.arg(3))?, now_ms);
    let mut claim = Claim { key, group, consumer, delivered_ms, gives_only_ids, taken: Vec::new(), gone: Vec::new() };
    let mut cursor = StreamId::ZERO;
    for (looks, pending) in stream.pending(group, from).enumerate() {
        check_held(claim.taken.len() + claim.gone.len())?;
        if claim.taken.len() + claim.gone.len() == count || looks == count.saturating_mul(LOOKS_PER_CLAIM) {
            cursor = pending.id;
            break;
        }
        if stream.get(pending.id).is_none() {
            claim.gone.push(pending.id);
        } else if now_ms.saturating_sub(pending.delivered_ms) >= min_idle_ms {
            claim.taken.push((pending.id, pending.deliveries.saturating_add((!gives_only_ids).into())));
        }
    }
    cx.reply.array(3).items().id(cursor)?;
    claim.write_taken(cx)?;
    let mut items = cx.reply.array(claim.gone.len()).items();
    claim.gone.iter().try_for_each(|&id| items.id(id))?;
    claim.apply(cx, request.arg(2))
}
