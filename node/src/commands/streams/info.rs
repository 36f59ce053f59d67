//! `XINFO`.

use std::collections::BTreeMap;

use ringcache_store::{Group, Pending, Stream, StreamId};

use super::{
    claims::count_by_consumer,
    groups::{check_subcommand, lag, no_group, wrong_use},
};
use crate::commands::{CommandError, Context, Outcome, Request, replies::Items};

const ALL: std::ops::RangeInclusive<StreamId> = StreamId::ZERO..=StreamId::MAX;
const DEFAULT_COUNT: usize = 10;

const HELP: [&str; 3] = [
    "XINFO STREAM <key> [FULL [COUNT <count>]]: describes a stream, or with FULL all that is in it.",
    "XINFO GROUPS <key>: describes a stream's groups.",
    "XINFO CONSUMERS <key> <group>: describes a group's consumers.",
];

impl Items<'_, '_> {
    /// The name of a field of a map, which is followed by its value.
    fn field(&mut self, name: &str) -> Result<&mut Self, CommandError> {
        self.bulk(name.as_bytes()).map(|()| self)
    }

    fn number_if_known(&mut self, number: Option<impl itoa::Integer>) -> Outcome {
        match number {
            Some(number) => self.number(number),
            None => self.optional(None),
        }
    }
}

pub fn xinfo(cx: &mut Context, request: Request) -> Outcome {
    check_subcommand(request, &[("stream", -3), ("groups", 3), ("consumers", 4), ("help", 2)])?;
    if request.words() == 2 {
        HELP.iter().fold(cx.reply.array(HELP.len()), |reply, line| reply.status(line));
        return Ok(());
    }
    let (key, now_ms) = (request.key(2), cx.txn.now_ms());
    let (stream, items) = (&cx.txn.read::<Stream>(key)?.ok_or(CommandError::NO_SUCH_KEY)?, &mut cx.reply.items());
    let has = |at: usize, keyword: &[u8]| request.keyword(at).as_bytes() == keyword;
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"GROUPS", _) => groups(stream, items),
        (b"CONSUMERS", _) => {
            let group = stream.group(request.arg(3)).ok_or_else(|| no_group(key, request.arg(3)))?;
            consumers(stream, group, now_ms, items)
        }
        (_, 3) => outline(stream, items),
        (_, 4) if has(3, b"FULL") => in_full(stream, DEFAULT_COUNT, items),
        (_, 6) if has(3, b"FULL") && has(4, b"COUNT") => match request.integer(5)? {
            ..0 => in_full(stream, DEFAULT_COUNT, items),
            0 => in_full(stream, usize::MAX, items),
            count => in_full(stream, count as usize, items),
        },
        _ => Err(wrong_use(request)),
    }
}

fn groups(stream: &Stream, items: &mut Items) -> Outcome {
    let all = stream.groups();
    items.array(all.len())?;
    all.into_iter().try_for_each(|(name, group)| {
        items.map(6)?;
        items.field("name")?.bulk(name)?;
        items.field("consumers")?.number(stream.consumers(group).len())?;
        items.field("pending")?.number(stream.pending_count(group))?;
        progress(stream, group, items)
    })
}

/// Three fields.
fn progress(stream: &Stream, group: Group, items: &mut Items) -> Outcome {
    items.field("last-delivered-id")?.id(group.last_id)?;
    items.field("entries-read")?.number_if_known(group.entries_read)?;
    items.field("lag")?.number_if_known(lag(group, &stream.summary()))
}

fn consumers(stream: &Stream, group: Group, now_ms: u64, items: &mut Items) -> Outcome {
    let (all, counts) = (stream.consumers(group), count_by_consumer(stream, group));
    items.array(all.len())?;
    all.into_iter().try_for_each(|(name, consumer)| {
        items.map(4)?;
        items.field("name")?.bulk(name)?;
        items.field("pending")?.number(counts.get(name).copied().unwrap_or(0))?;
        items.field("idle")?.number(now_ms.saturating_sub(consumer.seen_ms))?;
        items.field("inactive")?.number(consumer.active_ms.map_or(-1, |ms| now_ms.saturating_sub(ms) as i64))
    })
}

/// Begins a map with the seven fields that both forms have.
fn head(stream: &Stream, more_fields: usize, items: &mut Items) -> Outcome {
    let summary = stream.summary();
    items.map(7 + more_fields)?;
    items.field("length")?.number(summary.len)?;
    // There is no radix tree, but clients expect these.
    items.field("radix-tree-keys")?.number(stream.block_count())?;
    items.field("radix-tree-nodes")?.number(stream.block_count() + 1)?;
    items.field("last-generated-id")?.id(summary.last_id)?;
    items.field("max-deleted-entry-id")?.id(summary.max_deleted_id)?;
    items.field("entries-added")?.number(summary.added)?;
    items.field("recorded-first-entry-id")?.id(summary.first_id)
}

fn outline(stream: &Stream, items: &mut Items) -> Outcome {
    head(stream, 3, items)?;
    items.field("groups")?.number(stream.groups().len())?;
    let ends = [("first-entry", stream.range(ALL).next()), ("last-entry", stream.range_backwards(ALL).next())];
    ends.into_iter().try_for_each(|(name, entry)| match entry {
        Some(entry) => items.field(name)?.entry(entry),
        None => items.field(name)?.optional(None),
    })
}

/// With at most `count` entries in each list.
fn in_full(stream: &Stream, count: usize, items: &mut Items) -> Outcome {
    let groups = stream.groups();
    head(stream, 2, items)?;
    items.field("entries")?.entries(stream.range(ALL).take(count))?;
    items.field("groups")?.array(groups.len())?;
    for (name, group) in groups {
        items.map(7)?;
        items.field("name")?.bulk(name)?;
        progress(stream, group, items)?;
        pending(stream.pending(group, StreamId::ZERO).take(count), stream.pending_count(group), true, items)?;

        let (consumers, counts) = (stream.consumers(group), count_by_consumer(stream, group));
        let mut firsts = BTreeMap::<_, Vec<_>>::new();
        for entry in stream.pending(group, StreamId::ZERO) {
            let own = firsts.entry(entry.consumer).or_default();
            own.extend((own.len() < count).then_some(entry));
        }
        items.field("consumers")?.array(consumers.len())?;
        for (name, consumer) in consumers {
            items.map(5)?;
            items.field("name")?.bulk(name)?;
            items.field("seen-time")?.number(consumer.seen_ms)?;
            items.field("active-time")?.number(consumer.active_ms.map_or(-1, |ms| ms as i64))?;
            let own = firsts.remove(name).unwrap_or_default();
            pending(own.iter().copied(), counts.get(name).copied().unwrap_or(0), false, items)?;
        }
    }
    Ok(())
}

/// Two fields: how many entries are pending, and some of them.
fn pending<'p>(
    mut listed: impl Iterator<Item = Pending<'p>> + Clone,
    total: usize,
    names_consumers: bool,
    items: &mut Items,
) -> Outcome {
    items.field("pel-count")?.number(total)?;
    items.field("pending")?.array(listed.clone().count())?;
    listed.try_for_each(|entry| {
        items.array(3 + usize::from(names_consumers))?;
        items.id(entry.id)?;
        if names_consumers {
            items.bulk(entry.consumer)?;
        }
        items.number(entry.delivered_ms).and_then(|()| items.number(entry.deliveries))
    })
}
