//! `COMMAND`, `SLOWLOG`, `LATENCY` and `MODULE`.

use ringcache_store::Store;

use super::{
    Access, Action, Batch, Caller, Command, CommandError, Group, Keys, Merge, Origin, Outcome, Request, Subject, Whole,
    table,
};
use crate::{clients::slowlog::Slowlog, messages::Kind, resp::Reply};

pub fn command(caller: &mut Caller, request: Request) -> Outcome {
    describe_commands(&caller.node.store, request, &mut caller.reply)
}

pub(super) fn describe_commands(store: &Store, request: Request, reply: &mut Reply<'_>) -> Outcome {
    let named: Vec<Option<&Command>> = match request.words() {
        ..=2 => table::COMMANDS.iter().map(Some).collect(),
        _ => request.args_from(2).take(1024).map(table::find).collect(),
    };
    let subcommand = if request.words() == 1 { b"INFO"[..].into() } else { request.keyword(1) };
    match (subcommand.as_bytes(), request.words()) {
        (b"COUNT", 2) => reply.integer(named.len()),
        (b"LIST", 2) => reply.bulks(&table::COMMANDS.iter().map(|command| command.name).collect::<Vec<_>>()),
        (b"INFO", _) => named.iter().fold(reply.array(named.len()), |reply, command| match command {
            Some(command) => describe(command, reply),
            None => reply.null(),
        }),
        (b"DOCS", _) => named.iter().flatten().fold(reply.map(named.iter().flatten().count()), |reply, command| {
            reply
                .bulk(command.name)
                .map(2)
                .bulk("summary")
                .bulk(command.summary)
                .bulk("group")
                .bulk(command.group.name())
        }),
        (b"GETKEYS", 3..) => {
            let mut batch = Batch::default();
            batch.push(request.args_from(2), store, Origin::Client);
            let keys: Vec<&[u8]> = batch.get(0).keys().map(|key| key.bytes).collect();
            match (named[0], batch.get(0).command.action) {
                (None, _) => return Err(CommandError::fixed("ERR Invalid command specified")),
                (_, Action::Refuse(_)) => {
                    return Err(CommandError::fixed("ERR Invalid number of arguments specified for command"));
                }
                _ if keys.is_empty() => return Err(CommandError::fixed("ERR The command has no key arguments")),
                _ => reply.bulks(&keys),
            }
        }
        _ => return Err(CommandError::subcommand("COMMAND", request.arg(1))),
    };
    Ok(())
}

/// Redis 7's ten fields, with no subcommands.
fn describe<'r, 'a>(command: &Command, reply: &'r mut Reply<'a>) -> &'r mut Reply<'a> {
    let (flag, category) = match command.access {
        Access::None if command.group == Group::PubSub => ("pubsub", "@pubsub"),
        Access::None => ("fast", "@connection"),
        Access::Read => ("readonly", "@read"),
        Access::Claim | Access::Overwrite | Access::Write => ("write", "@write"),
    };
    let flags = [
        Some(flag),
        command.grows().then_some("denyoom"),
        command.may_block.then_some("blocking"),
        command.keys.are_movable().then_some("movablekeys"),
    ];
    // Cluster clients choose a node for a shard channel as they do for a key, although any node would serve it.
    let keys = match command.subject {
        Subject::Message(Kind::ShardChannel) => Keys::One,
        Subject::Subscription(Kind::ShardChannel) | Subject::Unsubscription(Kind::ShardChannel) => {
            Keys::Many { step: 1, merge: None }
        }
        _ => command.keys,
    };
    let (first, last, step) = keys.fixed_positions();
    // These tell a cluster client how to spread the command over shards.
    let tips: &[&str] = match (command.action, command.keys) {
        (Action::Whole(Whole::Size), _) => &["request_policy:all_shards", "response_policy:agg_sum"],
        (Action::Whole(Whole::FlushDatabase | Whole::FlushAll | Whole::Scripts), _) => {
            &["request_policy:all_shards", "response_policy:all_succeeded"]
        }
        (Action::Whole(Whole::Keys), _) => &["request_policy:all_shards"],
        (_, Keys::Many { merge: Some(Merge::List), .. }) => &["request_policy:multi_shard"],
        (_, Keys::Many { merge: Some(Merge::Sum), .. }) => &["request_policy:multi_shard", "response_policy:agg_sum"],
        (_, Keys::Many { merge: Some(Merge::Ok), .. }) => {
            &["request_policy:multi_shard", "response_policy:all_succeeded"]
        }
        _ => &[],
    };
    reply.array(10).bulk(command.name).integer(command.arity).set(flags.iter().flatten().count());
    flags.iter().flatten().fold(&mut *reply, |reply, flag| reply.status(flag));
    reply.integer(first).integer(last).integer(step).set(1).status(category).bulks(tips);
    specify_keys(command, keys, reply).array(0)
}

/// One run of keys in a request.
enum KeySpecification {
    /// From the first position to the last, which counts from the end if it is negative, in steps.
    Range(i8, i8, u8),
    /// A count at this position, and then that many keys.
    Counted(u8),
    /// Only `COMMAND GETKEYS` can tell.
    Unknown,
}

fn specify_keys<'r, 'a>(command: &Command, keys: Keys, reply: &'r mut Reply<'a>) -> &'r mut Reply<'a> {
    use KeySpecification::{Counted, Range, Unknown};
    let (first, last, step) = keys.fixed_positions();
    let movable = match keys {
        Keys::Counted { at } => Some(Counted(at)),
        Keys::DestinationAndCounted => Some(Counted(2)),
        _ => keys.are_movable().then_some(Unknown),
    };
    let specifications: Vec<_> = (first > 0).then_some(Range(first, last, step)).into_iter().chain(movable).collect();
    let flags: &[&str] = match command.access {
        Access::None if command.group == Group::PubSub => &["not_key"],
        Access::None | Access::Read => &["RO", "access"],
        _ => &["RW", "access", "update"],
    };
    let part = |reply: &mut Reply<'_>, name, kind, fields: &[(&str, i8)]| {
        reply.bulk(name).map(2).bulk("type").bulk(kind).bulk("spec").map(fields.len());
        fields.iter().for_each(|&(field, value)| _ = reply.bulk(field).integer(value));
    };
    reply.array(specifications.len());
    for specification in specifications {
        flags.iter().fold(reply.map(3).bulk("flags").set(flags.len()), |reply, flag| reply.status(flag));
        match specification {
            Range(first, last, step) => {
                let last = if last < 0 { last } else { last - first };
                part(reply, "begin_search", "index", &[("index", first)]);
                part(reply, "find_keys", "range", &[("lastkey", last), ("keystep", step.cast_signed()), ("limit", 0)]);
            }
            Counted(at) => {
                part(reply, "begin_search", "index", &[("index", at.cast_signed())]);
                part(reply, "find_keys", "keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
            }
            Unknown => ["begin_search", "find_keys"].into_iter().for_each(|name| part(reply, name, "unknown", &[])),
        }
    }
    reply
}

/// Redis's latency monitor is off unless it is configured, and these are its answers then.
pub fn latency(caller: &mut Caller, request: Request) -> Outcome {
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"LATEST", 2) | (b"HISTORY", 3) => caller.reply.array(0),
        (b"HISTOGRAM", _) => caller.reply.map(0),
        (b"RESET", _) => caller.reply.integer(0),
        (b"DOCTOR", 2) => {
            caller.reply.text("There is no latency monitor. See SLOWLOG, and the latencies in /metrics.\n")
        }
        _ => return Err(CommandError::subcommand("LATENCY", request.arg(1))),
    };
    Ok(())
}

pub fn slowlog(caller: &mut Caller, request: Request) -> Outcome {
    use_slowlog(&mut caller.node.slowlog.lock(), request, &mut caller.reply)
}

pub(super) fn use_slowlog(log: &mut Slowlog, request: Request, reply: &mut Reply<'_>) -> Outcome {
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"LEN", 2) => reply.integer(log.entries.len()),
        (b"RESET", 2) => {
            log.entries.clear();
            reply.ok()
        }
        (b"GET", words @ (2 | 3)) => {
            let count = match if words == 3 { request.integer(2)? } else { 10 } {
                ..-1 => return Err(CommandError::fixed("ERR count should be greater than or equal to -1")),
                count => usize::try_from(count).unwrap_or(usize::MAX).min(log.entries.len()),
            };
            log.entries.iter().take(count).fold(reply.array(count), |reply, entry| {
                reply.array(6).integer(entry.id).integer(entry.unix_seconds).integer(entry.micros);
                reply.bulks(&entry.words).bulk(&entry.address).bulk(&entry.client_name)
            })
        }
        _ => return Err(CommandError::subcommand("SLOWLOG", request.arg(1))),
    };
    Ok(())
}

pub fn module(caller: &mut Caller, request: Request) -> Outcome {
    if request.words() > 2 || !request.has_subcommand(b"LIST") {
        return Err(CommandError::fixed("ERR ringcache loads no modules, so MODULE has only LIST"));
    }
    caller.reply.array(0);
    Ok(())
}
