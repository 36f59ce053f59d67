//! Keys, whatever their values.

use ringcache_store::Key;

use super::{CommandError, Context, EventClass, Keyword, Outcome, Request, databases};

const SAME_KEY: CommandError = CommandError::fixed("ERR source and destination objects are the same");

pub fn del(cx: &mut Context, request: Request) -> Outcome {
    let removed = request.keys().filter(|key| cx.delete(*key)).count();
    cx.reply.integer(removed);
    Ok(())
}

pub fn exists(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(request.keys().filter(|key| cx.txn.peek(*key).is_some()).count());
    Ok(())
}

pub fn touch(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(request.keys().filter(|key| cx.txn.get(*key).is_some()).count());
    Ok(())
}

pub fn kind(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.status(cx.txn.peek(request.key(1)).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

/// To Redis, a key that a rename or a copy has replaced is a new one.
fn notify_if_replaced(cx: &mut Context, key: Key, was_taken: bool) {
    if was_taken {
        cx.notify(EventClass::New, "new", key);
    }
}

/// Returns whether the value has moved.
fn relocate(cx: &mut Context, request: Request, replace: bool) -> Result<bool, CommandError> {
    let (from, to) = (request.key(1), request.key(2));
    cx.txn.peek(from).ok_or(CommandError::NO_SUCH_KEY)?;
    let is_taken = cx.txn.peek(to).is_some();
    let moved = from.bytes != to.bytes && (replace || !is_taken) && cx.txn.rename(from, to)?;
    if moved {
        notify_if_replaced(cx, to, is_taken);
        cx.notify(EventClass::Generic, "rename_from", from);
        cx.notify(EventClass::Generic, "rename_to", to);
    }
    Ok(moved)
}

pub fn rename(cx: &mut Context, request: Request) -> Outcome {
    relocate(cx, request, true)?;
    cx.reply.ok();
    Ok(())
}

pub fn renamenx(cx: &mut Context, request: Request) -> Outcome {
    let moved = relocate(cx, request, false)?;
    cx.reply.flag(moved);
    Ok(())
}

pub fn move_to_database(cx: &mut Context, request: Request) -> Outcome {
    let (from, to) = (request.key(1), request.key(1).in_db(databases::parse(request.arg(2))?));
    if from.db() == to.db() {
        return Err(SAME_KEY);
    }
    let moved = cx.txn.peek(to).is_none() && cx.txn.rename(from, to)?;
    if moved {
        cx.notify(EventClass::Generic, "move_from", from);
        cx.notify(EventClass::Generic, "move_to", to);
    }
    cx.node.fill_leases().void(to.place);
    cx.reply.flag(moved);
    Ok(())
}

/// What follows the two keys of `COPY`.
#[derive(Default)]
pub struct CopyOptions {
    replace: bool,
    pub database: Option<u8>,
}

impl CopyOptions {
    pub fn parse<'w>(mut words: impl Iterator<Item = &'w [u8]>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(word) = words.next() {
            match Keyword::from(word).as_bytes() {
                b"REPLACE" => options.replace = true,
                b"DB" => options.database = Some(databases::parse(words.next().ok_or(CommandError::SYNTAX)?)?),
                _ => return Err(CommandError::SYNTAX),
            }
        }
        Ok(options)
    }
}

pub fn copy(cx: &mut Context, request: Request) -> Outcome {
    // The batch has put the second key in the database that the options name.
    let (from, to, options) = (request.key(1), request.key(2), CopyOptions::parse(request.args_from(3))?);
    if from.bytes == to.bytes && from.db() == to.db() {
        return Err(SAME_KEY);
    }
    let is_taken = cx.txn.peek(to).is_some();
    let copied = (options.replace || !is_taken) && cx.txn.copy(from, to)?;
    if copied {
        notify_if_replaced(cx, to, is_taken);
        cx.notify(EventClass::Generic, "copy_to", to);
    }
    cx.reply.flag(copied);
    Ok(())
}
