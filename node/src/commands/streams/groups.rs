//! Consumer groups: making them, counting what they have read, and acknowledging.

use ringcache_store::{Consumer, Demand, Edit, Group, Key, MAX_GROUPS, Stream, StreamId, Summary};

use super::{change, exact_ids, ids};
use crate::commands::{CommandError, Context, EventClass, Outcome, Request, arguments::check_held, quoted};

/// Of a group or a consumer. Each pending entry holds its consumer's.
const MAX_NAME_BYTES: usize = 4 << 10;

const HELP: [&str; 5] = [
    "XGROUP CREATE <key> <group> <id or $> [MKSTREAM] [ENTRIESREAD <count>]: makes a group that reads after the id.",
    "XGROUP SETID <key> <group> <id or $> [ENTRIESREAD <count>]: has a group go on after the id.",
    "XGROUP DESTROY <key> <group>: removes a group.",
    "XGROUP CREATECONSUMER <key> <group> <consumer>: adds a consumer.",
    "XGROUP DELCONSUMER <key> <group> <consumer>: removes a consumer, and forgets its pending entries.",
];

pub fn check_name(name: &[u8]) -> Result<&[u8], CommandError> {
    let too_long = CommandError::fixed("ERR the name of a group or a consumer is limited to 4 KiB");
    if name.len() <= MAX_NAME_BYTES { Ok(name) } else { Err(too_long) }
}

/// For a stream that is known to be there.
pub fn no_group(key: Key, group: &[u8]) -> CommandError {
    CommandError::new(format!(
        "NOGROUP No such consumer group '{}' for key name '{}'",
        quoted(group),
        quoted(key.bytes)
    ))
}

pub fn no_key_or_group(key: Key, group: &[u8], more: &str) -> CommandError {
    CommandError::new(format!(
        "NOGROUP No such key '{}' or consumer group '{}'{more}",
        quoted(key.bytes),
        quoted(group)
    ))
}

/// Whether an entry from this id on has been deleted, so that counting what is read no longer tells where a group is.
fn has_gap_from(summary: &Summary, id: StreamId) -> bool {
    summary.len > 0 && summary.max_deleted_id != StreamId::ZERO && id <= summary.max_deleted_id
}

/// How many entries the stream had been given when it got this id, if that follows from its ends.
fn entries_up_to(summary: &Summary, id: StreamId) -> Option<u64> {
    let Summary { len, first_id, last_id, max_deleted_id, added, .. } = *summary;
    let is_whole = max_deleted_id == StreamId::ZERO || max_deleted_id < first_id;
    match id {
        _ if added == 0 || len == 0 && id <= last_id => Some(added),
        _ if id != StreamId::ZERO && id < max_deleted_id => None,
        _ if id >= last_id => (id == last_id).then_some(added),
        _ => (is_whole && id <= first_id).then(|| added.saturating_sub(len) + u64::from(id == first_id)),
    }
}

/// Moves a group on to the entry after its last.
pub fn advance(group: &mut Group, summary: &Summary, id: StreamId) {
    let can_count = group.last_id >= summary.first_id && !has_gap_from(summary, group.last_id);
    match group.entries_read.filter(|_| can_count) {
        Some(read) => group.entries_read = Some(read + 1),
        None if summary.added > 0 => group.entries_read = entries_up_to(summary, id),
        None => {}
    }
    group.last_id = id;
}

/// How many entries the group has yet to read, if that is known.
pub fn lag(group: Group, summary: &Summary) -> Option<i64> {
    let read = match group.entries_read {
        _ if summary.added == 0 || summary.len == 0 => return Some(0),
        _ if group.last_id.max(summary.max_deleted_id) < summary.first_id => return Some(summary.len as i64),
        Some(read) if !has_gap_from(summary, group.last_id) => read,
        _ => entries_up_to(summary, group.last_id)?,
    };
    Some(summary.added.wrapping_sub(read) as i64)
}

/// Notes that a consumer has asked for entries, and whether it got any. Returns whether it is new.
pub fn see(stream: &mut Edit<Stream>, group: Group, name: &[u8], now_ms: u64, is_active: bool) -> bool {
    let before = stream.consumer(group, name);
    let after =
        Consumer { seen_ms: now_ms, active_ms: is_active.then_some(now_ms).or(before.and_then(|it| it.active_ms)) };
    if before != Some(after) {
        stream.set_consumer(group, name, after);
    }
    before.is_none()
}

/// What follows the id in `CREATE` and `SETID`: whether to make the stream, and the entries that count as read.
fn options(request: Request, creates: bool) -> Result<(bool, Option<u64>), CommandError> {
    let (mut makes_stream, mut entries_read, mut at) = (false, None, 5);
    while at < request.words() {
        match request.keyword(at).as_bytes() {
            b"MKSTREAM" if creates => makes_stream = true,
            b"ENTRIESREAD" if at + 1 < request.words() => {
                at += 1;
                entries_read = match request.integer(at)? {
                    ..-1 => return Err(CommandError::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                    read => u64::try_from(read).ok(),
                };
            }
            _ => return Err(wrong_use(request)),
        }
        at += 1;
    }
    Ok((makes_stream, entries_read))
}

pub fn wrong_use(request: Request) -> CommandError {
    let (command, subcommand) = (request.command.name.to_uppercase(), quoted(request.arg(1)));
    CommandError::new(format!(
        "ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP."
    ))
}

/// Fails unless the request has one of these subcommands, with a number of words that fits its arity.
pub fn check_subcommand(request: Request, arities: &[(&str, i8)]) -> Outcome {
    let command = request.command.name;
    let Some(&(name, arity)) = arities.iter().find(|(name, _)| request.has_subcommand(name.as_bytes())) else {
        return Err(CommandError::subcommand(&command.to_uppercase(), request.arg(1)));
    };
    let least = usize::from(arity.unsigned_abs());
    let fits = request.words() == least || arity < 0 && request.words() > least;
    if fits { Ok(()) } else { Err(CommandError::arity(&format!("{command}|{name}"))) }
}

pub fn xgroup(cx: &mut Context, request: Request) -> Outcome {
    let arities =
        [("create", -5), ("setid", -5), ("destroy", 4), ("createconsumer", 5), ("delconsumer", 5), ("help", 2)];
    check_subcommand(request, &arities)?;
    let subcommand = request.keyword(1);
    if subcommand.as_bytes() == b"HELP" {
        HELP.iter().fold(cx.reply.array(HELP.len()), |reply, line| reply.status(line));
        return Ok(());
    }
    let (key, name, now_ms) = (request.key(2), request.arg(3), cx.txn.now_ms());
    let (makes_stream, entries_read) = options(request, subcommand.as_bytes() == b"CREATE")?;
    let found = cx.txn.inspect::<Stream>(key)?.map(|stream| (stream.summary(), stream.group(name)));
    let (summary, group) = found.or(makes_stream.then(Default::default)).ok_or(CommandError::fixed(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
         option to create an empty stream automatically.",
    ))?;
    let is_last = || request.arg(4) == b"$";
    let (event, count) = match (subcommand.as_bytes(), group) {
        (b"CREATE", _) if request.words() > 8 => return Err(wrong_use(request)),
        (b"CREATE", _) => {
            let id = if is_last() { summary.last_id } else { ids::exact(request.arg(4))? };
            group.map_or(Ok(()), |_| Err(CommandError::fixed("BUSYGROUP Consumer Group name already exists")))?;
            cx.txn.check_capacity([(key, Demand::Added(name.len() as u64 + 1))])?;
            let is_made = cx.txn.edit(key, cx.growth([check_name(name)?]), |stream: &mut Edit<Stream>| {
                stream.set_summary(summary);
                stream.create_group(name, id, entries_read)
            })?;
            if !is_made {
                return Err(CommandError::new(format!("ERR a stream is limited to {MAX_GROUPS} groups")));
            }
            (Some("xgroup-create"), None)
        }
        (b"DESTROY", _) => {
            let was_there = change(cx, key, |stream| stream.remove_group(name))?;
            (was_there.then_some("xgroup-destroy"), Some(was_there.into()))
        }
        (_, None) => return Err(no_group(key, name)),
        (b"SETID", _) if !matches!(request.words(), 5 | 7) => return Err(wrong_use(request)),
        (b"SETID", Some(mut group)) => {
            group.last_id = if is_last() { summary.last_id } else { ids::or_extreme(request.arg(4), 0)? };
            group.entries_read = entries_read;
            change(cx, key, |stream| stream.set_group(name, group))?;
            (Some("xgroup-setid"), None)
        }
        (b"CREATECONSUMER", Some(group)) => {
            let consumer = check_name(request.arg(4))?;
            cx.txn.check_capacity([(key, Demand::Added(consumer.len() as u64 + 1))])?;
            let is_new = cx.txn.edit(key, cx.growth([consumer]), |stream: &mut Edit<Stream>| {
                stream.consumer(group, consumer).is_none() && see(stream, group, consumer, now_ms, false)
            })?;
            (is_new.then_some("xgroup-createconsumer"), Some(is_new.into()))
        }
        (_, Some(group)) => {
            let forgotten = change(cx, key, |stream| remove_consumer(stream, group, request.arg(4)))??;
            (forgotten.map(|_| "xgroup-delconsumer"), Some(forgotten.unwrap_or(0)))
        }
    };
    event.into_iter().for_each(|event| cx.notify(EventClass::Stream, event, key));
    match count {
        Some(count) => cx.reply.integer(count),
        None => cx.reply.ok(),
    };
    Ok(())
}

/// Gives the number of its pending entries, if it was there.
fn remove_consumer(stream: &mut Edit<Stream>, group: Group, name: &[u8]) -> Result<Option<usize>, CommandError> {
    let own = stream.pending(group, StreamId::ZERO).filter(|pending| pending.consumer == name);
    check_held(own.clone().count())?;
    let ids: Vec<_> = own.map(|pending| pending.id).collect();
    ids.iter().for_each(|&id| _ = stream.acknowledge(group, id));
    Ok(stream.remove_consumer(group, name).then_some(ids.len()))
}

pub fn xack(cx: &mut Context, request: Request) -> Outcome {
    let (key, mut acknowledged) = (request.key(1), 0);
    if let Some(group) = cx.txn.inspect::<Stream>(key)?.and_then(|stream| stream.group(request.arg(2))) {
        let ids = exact_ids(request, 3)?;
        acknowledged = change(cx, key, |stream| ids.into_iter().filter(|&id| stream.acknowledge(group, id)).count())?;
    }
    cx.reply.integer(acknowledged);
    Ok(())
}
