//! The commands about a connection that mean something to a script, which has none.

use ringcache_topology::Slot;

use super::{CommandError, Context, Outcome, Request, cluster::NO_CLUSTER, databases, info, introspection, pubsub};
use crate::messages::Scope;

/// What a script has in the place of a connection.
pub struct ScriptConnection<'a> {
    /// `SELECT` changes it until the script ends.
    pub database: &'a mut u8,
    /// What `TIME` gives, once it has been asked. It stands still for the rest of the work.
    pub unix_micros: &'a mut Option<u64>,
    pub user: &'a crate::users::Limited,
}

pub fn ping(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    match request.words() {
        1 => cx.reply.status("PONG"),
        2 => cx.reply.bulk(request.arg(1)),
        _ => return Err(CommandError::arity(request.command.name)),
    };
    Ok(())
}

pub fn echo(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    cx.reply.bulk(request.arg(1));
    Ok(())
}

pub fn select(cx: &mut Context, script: &mut ScriptConnection, request: Request) -> Outcome {
    *script.database = databases::parse(request.arg(1))?;
    cx.reply.ok();
    Ok(())
}

pub fn time(cx: &mut Context, script: &mut ScriptConnection, _: Request) -> Outcome {
    let micros = *script.unix_micros.get_or_insert_with(|| cx.node.scripts().unique_micros(cx.txn.now_ms()));
    cx.reply.bulks(&[(micros / 1_000_000).to_string(), (micros % 1_000_000).to_string()]);
    Ok(())
}

pub fn publish(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    pubsub::publish_on_commit(cx, request)
}

pub fn pubsub(cx: &mut Context, script: &mut ScriptConnection, request: Request) -> Outcome {
    pubsub::describe_topics(cx.node.messages(), Scope::Cache, script.user, request, &mut cx.reply)
}

pub fn command(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    introspection::describe_commands(cx.node.store(), request, &mut cx.reply)
}

pub fn slowlog(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    introspection::use_slowlog(&mut cx.node.slowlog().lock(), request, &mut cx.reply)
}

pub fn info(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    info::reply_with_sections(&cx.node.scripts().info.sections(), request, &mut cx.reply)
}

pub fn memory(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    info::reply_about_memory(&cx.node.scripts().info.sections(), request, &mut cx.reply)
}

pub fn last_save(cx: &mut Context, _: &mut ScriptConnection, _: Request) -> Outcome {
    info::reply_with_last_save(&cx.node.scripts().info.sections(), &mut cx.reply)
}

/// No replica has the script's writes before it has ended.
pub fn wait(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    request.integer(1).and(request.integer(2))?;
    cx.reply.integer(0);
    Ok(())
}

/// A script sees one server, on either port.
pub fn cluster(cx: &mut Context, _: &mut ScriptConnection, request: Request) -> Outcome {
    (request.words() == 3 && request.has_subcommand(b"KEYSLOT")).then_some(()).ok_or(NO_CLUSTER)?;
    cx.reply.integer(Slot::of(request.arg(2)).number());
    Ok(())
}
