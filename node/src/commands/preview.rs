//! A look at the start of a collection, of a bounded size whatever its members are.

use ringcache_store::{Deadline, Hash, Kind, List, Set, SortedSet, Stream, StreamEntry, StreamId};

use super::{Context, Outcome, Request};
use crate::resp::Reply;

const MEMBERS: usize = 100;
const MEMBER_BYTES: usize = 256;

/// One member. Only a hash has deadlines, and only a sorted set has scores. A stream's field is an entry's id.
#[derive(Default)]
struct Row<'a> {
    field: Option<&'a [u8]>,
    value: &'a [u8],
    score: Option<f64>,
    deadline: Option<Deadline>,
}

fn plain(value: &[u8]) -> Row<'_> {
    Row { value, ..Row::default() }
}

fn write_rows<'a>(reply: &mut Reply, rows: impl Iterator<Item = Row<'a>>, now_ms: u64) {
    let rows: Vec<_> = rows.take(MEMBERS).collect();
    reply.array(rows.len());
    for Row { field, value, score, deadline } in rows {
        let start = |bytes: &'a [u8]| &bytes[..bytes.len().min(MEMBER_BYTES)];
        let ttl_ms = deadline.and_then(Deadline::unix_ms).map_or(-1, |at_ms| at_ms.saturating_sub(now_ms) as i64);
        let cut = value.len().max(field.map_or(0, <[u8]>::len)) > MEMBER_BYTES;
        reply.array(5).optional(field.map(start)).bulk(start(value)).score(score).integer(ttl_ms).flag(cut);
    }
}

/// The start of an entry's fields, as `name=value` with a space between them. It has one byte too many if there is more.
fn describe(entry: StreamEntry<'_>) -> Vec<u8> {
    let fields = entry.fields().flat_map(|[name, value]| [b" ", name, b"=", value]);
    fields.flatten().skip(1).take(MEMBER_BYTES + 1).copied().collect()
}

pub fn preview(cx: &mut Context, request: Request) -> Outcome {
    let now_ms = cx.txn.now_ms();
    let Some(entry) = cx.txn.peek(request.key(1)).filter(|entry| entry.kind() != Kind::String) else {
        cx.reply.null();
        return Ok(());
    };
    let reply = cx.reply.array(3).integer(entry.members(now_ms)).integer(entry.footprint_bytes());
    match entry.kind() {
        Kind::Hash => {
            let hash = entry.collection::<Hash>(now_ms)?;
            let rows =
                hash.iter().map(|it| Row { field: Some(it.name), deadline: Some(it.deadline), ..plain(it.value) });
            write_rows(reply, rows, now_ms);
        }
        Kind::SortedSet => {
            let set = entry.collection::<SortedSet>(now_ms)?;
            write_rows(reply, set.iter().map(|(member, score)| Row { score: Some(score), ..plain(member) }), now_ms);
        }
        Kind::Stream => {
            let stream = entry.collection::<Stream>(now_ms)?;
            let entries = stream.range(StreamId::ZERO..=StreamId::MAX).take(MEMBERS);
            let texts: Vec<_> = entries.map(|entry| (entry.id.to_string(), describe(entry))).collect();
            write_rows(reply, texts.iter().map(|(id, text)| Row { field: Some(id.as_bytes()), ..plain(text) }), now_ms);
        }
        Kind::Set => write_rows(reply, entry.collection::<Set>(now_ms)?.iter().map(plain), now_ms),
        Kind::List | Kind::String => write_rows(reply, entry.collection::<List>(now_ms)?.iter().map(plain), now_ms),
    }
    Ok(())
}
