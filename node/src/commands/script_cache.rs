//! The internal commands with which a node uses a primary's cache of scripts.

use ringcache_script::{Digest, InvalidScript};

use super::{CommandError, Context, Outcome, Request};

/// `source loaded`: keeps a script. `loaded` is 1 for `SCRIPT LOAD`.
pub const PUT: &str = "ring.script.put";
/// `digest`: the source, or null.
pub const GET: &str = "ring.script.get";
/// `digest…`: a string with a byte for each, which is 1 if the script is known.
pub const HAS: &str = "ring.script.has";
/// Forgets every script.
pub const CLEAR: &str = "ring.script.clear";

impl From<InvalidScript> for CommandError {
    fn from(error: InvalidScript) -> Self {
        Self::new(error.to_string())
    }
}

pub(super) fn put(cx: &mut Context, request: Request) -> Outcome {
    cx.node.scripts().add(request.arg(1), request.arg(2) == b"1")?;
    cx.reply.ok();
    Ok(())
}

pub(super) fn get(cx: &mut Context, request: Request) -> Outcome {
    let script = Digest::parse(request.arg(1)).and_then(|digest| cx.node.scripts().get(digest));
    cx.reply.optional(script.as_ref().map(|script| script.source()));
    Ok(())
}

pub(super) fn has(cx: &mut Context, request: Request) -> Outcome {
    let known = |digest| u8::from(Digest::parse(digest).and_then(|digest| cx.node.scripts().get(digest)).is_some());
    let flags: Vec<u8> = request.args_from(1).map(known).collect();
    cx.reply.bulk(flags);
    Ok(())
}

pub(super) fn clear(cx: &mut Context, _: Request) -> Outcome {
    cx.node.scripts().clear();
    cx.reply.ok();
    Ok(())
}
