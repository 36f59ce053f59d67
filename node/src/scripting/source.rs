//! Which script a request means, and whether that script keeps to the keys that it declares.

use std::sync::Arc;

use ringcache_script::{CommandCall, Digest, Script};

use crate::{
    commands::{Action, CommandError, KeyUse, Keys, Request, ScriptBy, table},
    state::Node,
};

pub const NO_SCRIPT: CommandError = CommandError::fixed("NOSCRIPT No matching script. Please use EVAL.");
pub const NON_LOCAL_KEY: CommandError =
    CommandError::fixed("ERR Script attempted to access a non local key in a cluster node");

/// How a request gives its script.
#[derive(Clone, Copy)]
pub enum Source<'r> {
    Text(&'r [u8]),
    /// `None` if the word is not a digest.
    Named(Option<Digest>),
}

impl<'r> Source<'r> {
    pub fn of(request: Request<'r>) -> Self {
        let word = request.arg(1);
        match request.command.action {
            Action::Script(ScriptBy::Digest) => Self::Named(Digest::parse(word)),
            _ => Self::Text(word),
        }
    }

    pub fn digest(self) -> Option<Digest> {
        match self {
            Self::Text(text) => Some(Digest::of(text)),
            Self::Named(digest) => digest,
        }
    }

    /// `None` for a script that this node does not know, though another may.
    pub(super) fn resolve(self, node: &Node) -> Result<Option<Arc<Script>>, CommandError> {
        match self {
            Self::Text(text) => Ok(Some(node.scripts.known(text).map_or_else(|| node.scripts.add(text, false), Ok)?)),
            Self::Named(digest) => Ok(node.scripts.get(digest.ok_or(NO_SCRIPT)?)),
        }
    }
}

pub(super) fn key_count(request: Request<'_>) -> Result<usize, CommandError> {
    match usize::try_from(request.integer(2)?) {
        Ok(count) if count <= request.words() - 3 => Ok(count),
        Ok(_) => Err(CommandError::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(CommandError::fixed("ERR Number of keys can't be negative")),
    }
}

/// Whether the request may use keys which it does not declare.
#[inline]
pub fn may_stray(node: &Node, request: Request<'_>) -> bool {
    match request.command.action {
        Action::Script(_) => is_confined(node, request) != Some(true),
        action => matches!(action, Action::SortByKeys),
    }
}

/// Whether the request's script is sure to use only the keys that it declares. `None` if this node has not seen it.
fn is_confined(node: &Node, request: Request<'_>) -> Option<bool> {
    let source = Source::of(request);
    let known = if let Source::Text(text) = source { node.scripts.known(text) } else { None };
    let digest = known.map(|script| script.digest()).or_else(|| source.digest())?;
    node.scripts.is_confined(digest).or_else(|| match source {
        Source::Text(text) => Some(Script::new(text).is_ok_and(|script| note_confinement(node, &script))),
        Source::Named(_) => node.scripts.get(digest).map(|script| note_confinement(node, &script)),
    })
}

/// Works out whether a script is confined, and remembers it.
pub fn note_confinement(node: &Node, script: &Script) -> bool {
    let confined = script.calls().is_some_and(|calls| calls.iter().all(uses_declared_keys));
    node.scripts.note_confined(script.digest(), confined);
    confined
}

fn uses_declared_keys(call: &CommandCall) -> bool {
    table::find(call.name).is_some_and(|command| match (command.action, command.keys) {
        _ if command.key_use == KeyUse::Sort => false,
        (Action::Data(_), Keys::One) => call.leading_keys >= 1,
        (Action::Data(_), Keys::Two) => call.leading_keys >= 2,
        (Action::Data(_), _) => call.only_keys,
        (action, _) => matches!(action, Action::Connection(..)),
    })
}
