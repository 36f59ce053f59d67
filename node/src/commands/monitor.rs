//! `MONITOR`. Each node reports the requests of its own clients, so a forwarded one is shown once.

use std::{fmt::Display, io::Write};

use super::{Action, Caller, KeyUse, Origin, Outcome, Request, Secrets, databases, table};
use crate::{
    messages::{Kind, Message},
    resp::inline,
    state::Node,
};

/// Of one word, and of all words together. The rest is only counted.
const SHOWN_WORD_BYTES: usize = 4 << 10;
const SHOWN_BYTES: usize = 64 << 10;

pub fn monitor(caller: &mut Caller, _: Request) -> Outcome {
    caller.client.subscriber(&caller.node.messages).subscribe(Kind::Monitor, b"");
    caller.client.unconfirmed.topics = true;
    caller.reply.ok();
    Ok(())
}

/// Shows a request to the cache's monitors. `source` is the client's address, or `lua`.
#[cold]
pub fn report(node: &Node, unix_micros: u64, source: impl Display, request: Request<'_>) {
    let public_words = match request.command.secrets {
        Secrets::Absent => usize::MAX,
        Secrets::FromWord(first) => first.into(),
        Secrets::WholeRequest => return,
    };
    let (seconds, micros) = (unix_micros / 1_000_000, unix_micros % 1_000_000);
    let mut line = format!("{seconds}.{micros:06} [{} {source}]", request.database).into_bytes();
    for (index, word) in request.args_from(0).enumerate() {
        if line.len() > SHOWN_BYTES {
            write!(line, " \"... ({} more arguments)\"", request.words() - index).ok();
            break;
        }
        quote(if index < public_words { word } else { b"(redacted)" }, &mut line);
    }
    node.messages.publish_all([Message { kind: Kind::Monitor, channel: Default::default(), payload: line.into() }]);
}

/// Whether a line shows a data command with keys, all of which pass a test. Others, such as scripts, may name any key.
pub fn is_only_about(line: &[u8], test: impl Fn(u8, &[u8]) -> bool) -> bool {
    let judge = || {
        let (head, rest) = line.split_at(line.iter().position(|&byte| byte == b'"')?);
        let database = databases::parse(head.split(|&byte| byte == b' ').nth(1)?.strip_prefix(b"[")?).ok()?;
        let mut text = (!rest.ends_with(b" more arguments)\"")).then(|| rest.to_vec())?;
        let ranges = inline::split(&mut text)?;
        let word = |at: usize| &text[ranges[at].clone()];
        let command = table::lookup(word(0), ranges.len(), Origin::Client);
        let mut keys = command.keys.positions(ranges.len(), word).peekable();
        let is_plain = matches!(command.action, Action::Data(_)) && command.key_use != KeyUse::Sort;
        Some(is_plain && keys.peek().is_some() && keys.all(|at| test(database, word(at))))
    };
    judge().unwrap_or(false)
}

fn quote(word: &[u8], line: &mut Vec<u8>) {
    line.extend_from_slice(b" \"");
    for &byte in word.iter().take(SHOWN_WORD_BYTES) {
        match byte {
            b'\'' => line.push(byte),
            0x07 => line.extend_from_slice(b"\\a"),
            0x08 => line.extend_from_slice(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    if word.len() > SHOWN_WORD_BYTES {
        write!(line, "... ({} more bytes)", word.len() - SHOWN_WORD_BYTES).ok();
    }
    line.push(b'"');
}
