//! `MONITOR`. Each node reports the requests of its own clients, so a forwarded one is shown once.

use std::{fmt::Display, io::Write};

use super::{Caller, Outcome, Request, Secrets};
use crate::{
    messages::{Kind, Message},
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
