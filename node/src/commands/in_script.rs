//! The commands about a connection that mean something to a script, which has none.

use super::{CommandError, Context, Outcome, Request, databases, pubsub};

/// What a script has in the place of a connection.
pub struct ScriptConnection<'a> {
    /// `SELECT` changes it until the script ends.
    pub database: &'a mut u8,
    /// What `TIME` gives, once it has been asked. It stands still for the rest of the work.
    pub unix_micros: &'a mut Option<u64>,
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
