//! `XREAD` and `XREADGROUP`, as they run once. Whoever has the client [waits](crate::routing::Waiter) if they find nothing.

use ringcache_store::{Demand, Group, Journal, Key, Pending, Stream, StreamId, Txn};

use super::{
    change,
    groups::{advance, check_name, no_key_or_group, see},
    ids,
};
use crate::{
    commands::{CommandError, Context, EventClass, Locked, Outcome, Request, arguments::check_held},
    limits::MAX_HELD_MEMBERS,
};

/// The internal command that fails as reading one stream would: with a key, an id, and a group if there is one.
pub const CHECK: &str = "ring.stream.check";
/// What a pending entry or a consumer takes beside the consumer's name, about.
const PENDING_BYTES: usize = 44;

/// What a request to read streams asks for.
pub struct Reading<'a> {
    count: usize,
    /// How long to wait, if at all. Zero is for ever.
    pub block_ms: Option<u64>,
    /// The names of the group and of the consumer.
    pub reader: Option<[&'a [u8]; 2]>,
    needs_acknowledging: bool,
    /// Where the keys begin, and how many they are. The ids follow them.
    pub first_key: usize,
    pub streams: usize,
}

impl<'a> Reading<'a> {
    pub fn parse(request: Request<'a>) -> Result<Self, CommandError> {
        let (in_group, mut at) = (request.command.writes(), 1);
        let mut reading = Self {
            count: usize::MAX,
            block_ms: None,
            reader: None,
            needs_acknowledging: true,
            first_key: 0,
            streams: 0,
        };
        let only_in_group = |option: &str| {
            CommandError::new(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        while reading.streams == 0 {
            let more = request.words().checked_sub(at + 1).ok_or(CommandError::SYNTAX)?;
            at += match (request.keyword(at).as_bytes(), more) {
                (b"BLOCK", 1..) => {
                    let not_integer = |_| CommandError::fixed("ERR timeout is not an integer or out of range");
                    let ms = request.integer(at + 1).map_err(not_integer)?;
                    reading.block_ms = Some(u64::try_from(ms).map_err(|_| CommandError::NEGATIVE_TIMEOUT)?);
                    2
                }
                (b"COUNT", 1..) => {
                    reading.count =
                        usize::try_from(request.integer(at + 1)?).ok().filter(|&it| it > 0).unwrap_or(usize::MAX);
                    2
                }
                (b"STREAMS", 1..) if more % 2 == 1 => return Err(unbalanced(in_group)),
                (b"STREAMS", 1..) => {
                    (reading.first_key, reading.streams) = (at + 1, more / 2);
                    0
                }
                (b"GROUP", 2..) if !in_group => return Err(only_in_group("GROUP")),
                (b"NOACK", _) if !in_group => return Err(only_in_group("NOACK")),
                (b"GROUP", 2..) => {
                    reading.reader = Some([request.arg(at + 1), check_name(request.arg(at + 2))?]);
                    3
                }
                (b"NOACK", _) => {
                    reading.needs_acknowledging = false;
                    1
                }
                _ => return Err(CommandError::SYNTAX),
            };
        }
        if in_group && reading.reader.is_none() {
            return Err(CommandError::fixed("ERR Missing GROUP option for XREADGROUP"));
        }
        Ok(reading)
    }

    pub fn group(&self) -> Option<&'a [u8]> {
        self.reader.map(|[group, _]| group)
    }

    /// Each stream's key, and the word that says where to read from.
    pub fn sources(&self, request: Request<'a>) -> impl Iterator<Item = (Key<'a>, &'a [u8])> + use<'a> {
        let streams = self.streams;
        (self.first_key..self.first_key + streams).map(move |at| (request.key(at), request.arg(at + streams)))
    }
}

fn unbalanced(in_group: bool) -> CommandError {
    let (name, special) = if in_group { ("xreadgroup", "or '>'") } else { ("xread", "or '$'") };
    CommandError::new(format!(
        "ERR Unbalanced '{name}' list of streams: for each stream key an ID {special} must be specified."
    ))
}

/// Where one stream is read from.
#[derive(Clone, Copy)]
enum Source {
    After(StreamId),
    /// What the group has not been given yet.
    New(Group),
    /// The consumer's own pending entries after this id.
    History(Group, StreamId),
}

/// The id after which a reader outside any group reads.
pub fn position(stream: Option<&Stream>, word: &[u8]) -> Result<StreamId, CommandError> {
    match word {
        b"$" => Ok(stream.map(|stream| stream.summary().last_id).unwrap_or_default()),
        b"+" => Ok(stream.and_then(|stream| stream.top_id()?.previous()).unwrap_or_default()),
        b">" => Err(CommandError::fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => ids::exact(word),
    }
}

fn source(stream: Option<Stream>, key: Key, word: &[u8], group: Option<&[u8]>) -> Result<Source, CommandError> {
    let Some(name) = group else { return position(stream.as_ref(), word).map(Source::After) };
    let group = stream.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name, " in XREADGROUP with GROUP option"))?;
    match word {
        b">" => Ok(Source::New(group)),
        &[sign @ (b'$' | b'+')] => Err(CommandError::new(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
             specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set.",
            char::from(sign)
        ))),
        _ => ids::exact(word).map(|after| Source::History(group, after)),
    }
}

pub fn check(cx: &mut Context, request: Request) -> Outcome {
    source(cx.txn.inspect::<Stream>(request.key(1))?, request.key(1), request.arg(2), request.args_from(3).next())?;
    cx.reply.ok();
    Ok(())
}

/// The memory that `XREADGROUP` would add to its streams as pending entries and consumers. Its errors are for the command to give.
pub fn demands<'a>(txn: &mut Txn<'_, '_, impl Journal>, request: Request<'a>) -> Vec<(Key<'a>, Demand)> {
    let Ok(reading @ Reading { reader: Some([group, consumer]), needs_acknowledging: true, .. }) =
        Reading::parse(request)
    else {
        return Vec::new();
    };
    let demand = |(key, _)| {
        let stream = txn.inspect::<Stream>(key).ok()??;
        let group = stream.group(group)?;
        let entries = stream.ids(group.last_id.next()?).take(reading.count.min(MAX_HELD_MEMBERS)).count();
        let count = entries + usize::from(stream.consumer(group, consumer).is_none());
        (count > 0).then_some((key, Demand::Added((count * (PENDING_BYTES + consumer.len())) as u64)))
    };
    reading.sources(request).filter(|(_, word)| *word == b">").filter_map(demand).collect()
}

/// What one stream gives.
struct Delivery<'a> {
    key: Key<'a>,
    source: Source,
    /// A history is in the reply even if it is empty.
    is_in_reply: bool,
    /// For a group, the entries.
    ids: Vec<StreamId>,
}

fn plan<'a>(txn: &mut Locked, request: Request<'a>, reading: &Reading<'a>) -> Result<Vec<Delivery<'a>>, CommandError> {
    let mut deliveries = Vec::<Delivery>::with_capacity(reading.streams);
    let [_, consumer] = reading.reader.unwrap_or_default();
    for (key, word) in reading.sources(request) {
        let stream = txn.read::<Stream>(key)?;
        let (source, stream) = (source(stream.clone(), key, word, reading.group())?, stream.unwrap_or_default());
        let (is_in_reply, ids) = match source {
            Source::After(id) => (stream.top_id() > Some(id), Vec::new()),
            Source::New(group) => {
                // A key that is named twice goes on where its first turn ended.
                let earlier = deliveries.iter().rev().filter(|it| it.key == key && matches!(it.source, Source::New(_)));
                let after = earlier.filter_map(|it| it.ids.last().copied()).next().unwrap_or(group.last_id);
                let ids = held(after.next().into_iter().flat_map(|from| stream.ids(from)), reading.count)?;
                (!ids.is_empty(), ids)
            }
            Source::History(group, after) => {
                let pending = after.next().into_iter().flat_map(|from| stream.pending(group, from));
                (true, held(pending.filter(|it| it.consumer == consumer).map(|it| it.id), reading.count)?)
            }
        };
        deliveries.push(Delivery { key, source, is_in_reply, ids });
    }
    Ok(deliveries)
}

fn held(ids: impl Iterator<Item = StreamId>, count: usize) -> Result<Vec<StreamId>, CommandError> {
    let ids: Vec<_> = ids.take(count.min(MAX_HELD_MEMBERS + 1)).collect();
    check_held(ids.len()).map(|()| ids)
}

fn write_reply(cx: &mut Context, deliveries: &[Delivery], count: usize) -> Outcome {
    let (given, is_map) = (deliveries.iter().filter(|it| it.is_in_reply), cx.reply.is_resp3());
    let mut items = cx.reply.items();
    match given.clone().count() {
        0 => items.null_array()?,
        streams if is_map => items.map(streams)?,
        streams => items.array(streams)?,
    }
    for Delivery { key, source, ids, .. } in given {
        let stream = cx.txn.inspect::<Stream>(*key)?.unwrap_or_default();
        items.begin_pair(!is_map)?;
        items.bulk(key.bytes)?;
        if let Source::After(id) = source {
            items.entries(stream.range(id.next().unwrap_or(StreamId::MAX)..=StreamId::MAX).take(count))?;
            continue;
        }
        items.array(ids.len())?;
        match source {
            Source::New(_) => {
                stream.range(ids[0]..=StreamId::MAX).take(ids.len()).try_for_each(|it| items.entry(it))?
            }
            _ => ids.iter().try_for_each(|&id| match stream.get(id) {
                Some(entry) => items.entry(entry),
                None => items.array(2).and_then(|()| items.id(id)).and_then(|()| items.null_array()),
            })?,
        }
    }
    Ok(())
}

/// The reply comes first, so that nothing is handed out if it would be too large.
pub fn xread(cx: &mut Context, request: Request) -> Outcome {
    let reading = Reading::parse(request)?;
    let (deliveries, now_ms) = (plan(cx.txn, request, &reading)?, cx.txn.now_ms());
    write_reply(cx, &deliveries, reading.count)?;
    let Some([name, consumer]) = reading.reader.filter(|_| !cx.reply.is_cut_short()) else { return Ok(()) };
    for Delivery { key, source, ids, .. } in deliveries {
        let is_new = change(cx, key, |stream| {
            let Some(mut group) = stream.group(name) else { return false };
            let (is_fresh, summary) = (matches!(source, Source::New(_)) && !ids.is_empty(), stream.summary());
            for id in ids {
                let mut deliveries = 1;
                if is_fresh {
                    advance(&mut group, &summary, id);
                } else if let (Some(earlier), Some(_)) = (stream.pending_entry(group, id), stream.get(id)) {
                    deliveries = earlier.deliveries.saturating_add(1);
                } else {
                    continue;
                }
                if reading.needs_acknowledging || !is_fresh {
                    stream.set_pending(group, Pending { id, consumer, delivered_ms: now_ms, deliveries });
                }
            }
            if is_fresh {
                stream.set_group(name, group);
            }
            see(stream, group, consumer, now_ms, is_fresh && reading.needs_acknowledging)
        })?;
        if is_new {
            cx.notify(EventClass::Stream, "xgroup-createconsumer", key);
        }
    }
    Ok(())
}
