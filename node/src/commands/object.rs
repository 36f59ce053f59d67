//! `OBJECT` and `MEMORY`: how a value is held.

use ringcache_store::{Deadline, Entry, Hash, Kind, Set};

use super::{CommandError, Context, Outcome, Request};
use crate::resp::parse_integer;

const LONGEST_EMBEDDED_BYTES: usize = 44;

const HELP: [&str; 4] = [
    "OBJECT ENCODING <key>: the name that Redis has for the nearest of its own encodings.",
    "OBJECT REFCOUNT <key>: 1, since no key depends on another.",
    "OBJECT IDLETIME <key>: about how many seconds ago the eviction policy last took note of a use.",
    "OBJECT FREQ is refused: keys carry no count like Redis's.",
];

/// Tools know Redis's names, which tell a packed collection from an indexed one.
fn encoding(entry: Entry, now_ms: u64) -> &'static str {
    let only_integers = |set: Set| set.iter().all(|member| parse_integer(member).is_some());
    let has_deadlines = |hash: Hash| hash.iter().any(|field| field.deadline != Deadline::NEVER);
    match (entry.kind(), entry.is_packed()) {
        (Kind::String, _) if parse_integer(&entry.value()).is_some() => "int",
        (Kind::String, _) if entry.value_len() <= LONGEST_EMBEDDED_BYTES => "embstr",
        (Kind::String, _) => "raw",
        (Kind::Set, true) if entry.collection::<Set>(now_ms).is_ok_and(only_integers) => "intset",
        (Kind::Hash, true) if entry.collection::<Hash>(now_ms).is_ok_and(has_deadlines) => "listpackex",
        (Kind::Stream, _) => "stream",
        (_, true) => "listpack",
        (Kind::Hash | Kind::Set, false) => "hashtable",
        (Kind::SortedSet, false) => "skiplist",
        (Kind::List, false) => "quicklist",
    }
}

pub fn object(cx: &mut Context, request: Request) -> Outcome {
    let (subcommand, now_ms) = (request.keyword(1), cx.txn.now_ms());
    match (subcommand.as_bytes(), request.words()) {
        (b"HELP", 2) => HELP.iter().fold(cx.reply.array(HELP.len()), |reply, line| reply.status(line)),
        (name @ (b"ENCODING" | b"REFCOUNT" | b"IDLETIME" | b"FREQ"), 3) => match (cx.txn.peek(request.key(2)), name) {
            (None, _) => cx.reply.null(),
            (Some(entry), b"ENCODING") => cx.reply.bulk(encoding(entry, now_ms)),
            (Some(_), b"REFCOUNT") => cx.reply.integer(1),
            (Some(_), b"IDLETIME") => cx.reply.integer(cx.txn.idle_ms(request.key(2)).unwrap_or(0) / 1000),
            (Some(_), _) => {
                return Err(CommandError::fixed(
                    "ERR An LFU maxmemory policy like Redis's is not selected, access frequency not tracked; RING.HOTKEYS lists the most requested keys",
                ));
            }
        },
        _ => return Err(CommandError::subcommand("OBJECT", request.arg(1))),
    };
    Ok(())
}

pub fn memory(cx: &mut Context, request: Request) -> Outcome {
    // The store knows the size of every key, so the answer is exact whatever SAMPLES says.
    let samples = request.words() == 5 && request.keyword(3).as_bytes() == b"SAMPLES" && request.integer(4)? >= 0;
    if request.keyword(1).as_bytes() != b"USAGE" || request.words() != 3 && !samples {
        return Err(CommandError::subcommand("MEMORY", request.arg(1)));
    }
    match cx.txn.peek(request.key(2)) {
        Some(entry) => cx.reply.integer(entry.footprint_bytes()),
        None => cx.reply.null(),
    };
    Ok(())
}
