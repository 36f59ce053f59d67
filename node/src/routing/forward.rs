//! The frames that carry requests to another node and the replies back. Numbers are big-endian.
//!
//! ```text
//! request   id:u64  term:u64  flags:u8  [writer:u64]  [more:u8  [attempt]  [work  step:u8]  [floor]  [user:u64]]
//!           then for each request: database:u8  words:u24, and each word with a u32 length
//!           a request of memcached's has, in the place of the database, 0x80 and the number of its class
//! floor     epoch:u64  term:u64  offset:u64  lag:u32
//! attempt   origin:u64  number:u64  floor:u64  attempt:u32  first term:u64  [unrecorded after:u64]
//! answer    id:u64  [0xFD  keys read]  status:u8  [needed:u32]  [shards:u16  shards × (shard:u16  term:u64  offset:u64)]
//!           term:u64  offset:u64  count:u32  count × end:u32  replies
//! ```
//!
//! The top bit of the term says that `more` is there, which only nodes with
//! [`TRANSACTIONS`](ringcache_topology::FeatureLevel::TRANSACTIONS) are sent.
//!
//! The top five bits of the flags are the logarithm of the room that the sender has for replies. The first release sends
//! zero, which is no limit, and ignores them. Only a sender that names its room is ever told that more is `needed`.

use bytes::{Buf, BufMut, Bytes};
use ringcache_store::Store;
use ringcache_topology::{Epoch, Offset, Position, ShardId};

use super::{Attempt, Mode, Obstacle, Step, Style, Task};
use crate::{
    commands::{Batch, Origin, Request, table},
    limits::{DATABASES, MAX_REQUEST_BYTES},
    log::{
        effects::{put_sized, take_sized},
        notes::{CallId, WorkId},
    },
    resp::{Protocol, Span},
    state::Floor,
    tracking::ScriptReads,
    users::UserId,
};

/// Above the largest transaction, and the largest replies to one.
pub const MAX_FRAME_BYTES: usize = 4 * MAX_REQUEST_BYTES;

/// What a reply needs of its room beyond its own length.
pub(super) const ROOM_SLACK_BYTES: usize = 32;

const DATABASE_SHIFT: u32 = 24;
const MEMCACHED: u8 = 0x80;
const RESP3: u8 = 1;
const ATOMIC: u8 = 2;
const WRITER: u8 = 4;
const ROOM_SHIFT: u8 = 3;
const HAS_MORE: u64 = 1 << 63;
// The bits of `more`.
const LEAD: u8 = 1;
const ATTEMPT: u8 = 2;
const UNRECORDED: u8 = 4;
const STEP: u8 = 8;
const READS: u8 = 16;
const FLOOR: u8 = 32;
const USER: u8 = 64;
/// In the order of their codes.
const STEPS: [Step; 13] = [
    Step::Work { task: Task::Run, is_first: true },
    Step::Work { task: Task::Run, is_first: false },
    Step::Work { task: Task::CheckCapacity, is_first: true },
    Step::Work { task: Task::CheckCapacity, is_first: false },
    Step::Work { task: Task::Borrow, is_first: true },
    Step::Work { task: Task::Borrow, is_first: false },
    Step::Prepare { writes: true },
    Step::Prepare { writes: false },
    Step::Commit,
    Step::Abort,
    Step::Ask,
    Step::Work { task: Task::RunOnReserve, is_first: true },
    Step::Work { task: Task::RunOnReserve, is_first: false },
];

const COMPLETE: u8 = 0;
const HAS_READS: u8 = 0xFD;
const COMPLETE_ACROSS_SHARDS: u8 = 0xFE;
const UNKNOWN: u8 = 0xFF;

/// The replies to the first so many requests of a batch. The others did not run.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub replies: Bytes,
    pub ends: Vec<usize>,
    pub obstacle: Option<Obstacle>,
    /// With [`Obstacle::NoRoom`], the room that the next request's reply needs.
    pub needed_bytes: usize,
    /// The end of the shard's log, if the requests wrote or were a repeat, or if the client's next read may go to a
    /// replica. Release 0.2 gives it after all reads.
    pub written: Option<Position>,
    /// The same for the other shards of work that the primary has led.
    pub also_written: Vec<(ShardId, Position)>,
    /// If [`Mode::reports_reads`] has asked for them.
    pub script_reads: ScriptReads,
    /// A script has published messages, which are delivered before this is sent.
    pub has_published: bool,
    /// The caller has had to repeat the call. A read whose reply is empty may then not have run.
    pub is_of_repeat: bool,
}

impl Answer {
    pub fn refusal(obstacle: Obstacle) -> Self {
        Self { obstacle: Some(obstacle), ..Self::default() }
    }

    pub fn of(replies: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let (mut all, mut ends) = (Vec::new(), Vec::new());
        for reply in replies {
            all.extend_from_slice(reply.as_ref());
            ends.push(all.len());
        }
        Self { replies: all.into(), ends, ..Self::default() }
    }

    pub fn replies(&self) -> impl Iterator<Item = Bytes> {
        self.ends.iter().scan(0, |start, &end| Some(self.replies.slice(std::mem::replace(start, end)..end)))
    }
}

/// `None` when nobody can say which of the requests ran.
pub type Delivery = Option<Answer>;

/// What a request takes in a frame.
pub(super) fn encoded_bytes(request: Request<'_>) -> usize {
    4 + request.args().iter().map(|word| 4 + word.span.len as usize).sum::<usize>()
}

/// A request frame without its id, which the link adds.
pub fn encode_requests<'r>(mode: Mode, requests: impl Iterator<Item = Request<'r>>) -> Vec<u8> {
    encode_within(mode, 0, requests.collect::<Vec<_>>().into_iter())
}

/// The same, from a sender that has claimed this much memory for the replies.
pub fn encode_within<'r>(
    mode: Mode,
    room_bytes: usize,
    requests: impl Iterator<Item = Request<'r>> + Clone,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(64 + requests.clone().map(encoded_bytes).sum::<usize>());
    let room = (room_bytes.next_power_of_two().ilog2().min(31) as u8) << ROOM_SHIFT;
    let flag = |set, bit| if set { bit } else { 0 };
    let more = flag(mode.style == Style::Lead, LEAD)
        | flag(mode.attempt.is_some(), ATTEMPT)
        | flag(mode.attempt.is_some_and(|attempt| attempt.unrecorded_after.is_some()), UNRECORDED)
        | flag(mode.reports_reads, READS)
        | flag(mode.floor.is_some(), FLOOR)
        | flag(mode.user != UserId::UNLIMITED, USER)
        | flag(matches!(mode.style, Style::Step(..)), STEP);
    out.put_u64(if more == 0 { mode.term.0 } else { mode.term.0 | HAS_MORE });
    out.put_u8(
        flag(mode.protocol == Protocol::Resp3, RESP3)
            | flag(mode.style == Style::Atomic, ATOMIC)
            | flag(mode.writer != 0, WRITER)
            | room,
    );
    if mode.writer != 0 {
        out.put_u64(mode.writer);
    }
    if more != 0 {
        out.put_u8(more);
    }
    if let Some(attempt) = mode.attempt {
        attempt.call.encode(&mut out);
        out.put_u32(attempt.number);
        out.put_u64(attempt.first_term.0);
        attempt.unrecorded_after.into_iter().for_each(|offset| out.put_u64(offset.0));
    }
    if let Style::Step(work, step) = mode.style {
        work.encode(&mut out);
        out.put_u8(STEPS.iter().position(|&known| known == step).expect("every step has a code") as u8);
    }
    if let Some(floor) = mode.floor {
        out.put_u64(floor.epoch.0);
        put_position(&mut out, floor.position);
        out.put_u32(floor.max_lag_ms);
    }
    if mode.user != UserId::UNLIMITED {
        out.put_u64(mode.user.0);
    }
    for request in requests {
        let database = request.command.memcached_class().map_or(request.database, |class| MEMCACHED | class);
        out.extend_from_slice(&(u32::from(database) << DATABASE_SHIFT | request.words() as u32).to_be_bytes());
        request.args_from(0).for_each(|word| put_sized(&mut out, word));
    }
    out
}

pub fn decode_requests(frame: &[u8], store: &Store) -> Option<(u64, Mode, Batch)> {
    decode_within(frame.to_vec(), store).map(|(id, mode, _, batch)| (id, mode, batch))
}

/// Also gives the sender's room for replies. The frame becomes the batch's buffer, so nothing is copied.
pub fn decode_within(bytes: Vec<u8>, store: &Store) -> Option<(u64, Mode, Option<usize>, Batch)> {
    let mut frame = &bytes[..];
    let id = frame.try_get_u64().ok()?;
    let (mode, room_bytes) = take_mode(&mut frame)?;
    let (mut at, mut batch) = (bytes.len() - frame.len(), Batch::over(bytes));
    while at < batch.bytes.len() {
        let mut rest = &batch.bytes[at..];
        let head = rest.try_get_u32().ok()?;
        let words = Some(head % (1 << DATABASE_SHIFT)).filter(|&words| words > 0)?;
        for _ in 0..words {
            let len = take_sized(&mut rest)?.len();
            batch.args.push(Span { start: (batch.bytes.len() - rest.len() - len) as u32, len: len as u32 }.into());
        }
        at = batch.bytes.len() - rest.len();
        match (head >> DATABASE_SHIFT) as u8 {
            database @ ..DATABASES => {
                batch.database = database;
                batch.finish_request(store, Origin::Node);
            }
            class => {
                batch.database = 0;
                batch.finish_as(table::for_memcached_class(class ^ MEMCACHED, words as usize)?, store);
            }
        }
    }
    Some((id, mode, room_bytes, batch))
}

/// Also gives the sender's room for replies.
fn take_mode(frame: &mut &[u8]) -> Option<(Mode, Option<usize>)> {
    let (term, flags) = (frame.try_get_u64().ok()?, frame.try_get_u8().ok()?);
    let protocol = if flags & RESP3 == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
    let writer = if flags & WRITER == 0 { 0 } else { frame.try_get_u64().ok().filter(|&writer| writer != 0)? };
    let more = if term & HAS_MORE == 0 { 0 } else { frame.try_get_u8().ok().filter(|&more| more != 0)? };
    let attempt = match more & !(LEAD | STEP | READS | FLOOR | USER) {
        0 => None,
        ATTEMPT => Some(take_attempt(frame)?),
        both if both == ATTEMPT | UNRECORDED => {
            let attempt = take_attempt(frame)?;
            Some(Attempt { unrecorded_after: Some(Offset(frame.try_get_u64().ok()?)), ..attempt })
        }
        _ => return None,
    };
    let style = match more & (LEAD | STEP) {
        0 if flags & ATOMIC == 0 => Style::Each,
        0 => Style::Atomic,
        LEAD => Style::Lead,
        STEP => Style::Step(WorkId::take(frame)?, *STEPS.get(usize::from(frame.try_get_u8().ok()?))?),
        _ => return None,
    };
    let floor = if more & FLOOR == 0 { None } else { Some(take_floor(frame)?) };
    let user = UserId(if more & USER == 0 { 0 } else { frame.try_get_u64().ok().filter(|&id| id != 0)? });
    let room_bytes = Some(1 << (flags >> ROOM_SHIFT)).filter(|&bytes| bytes > 1);
    Some((
        Mode {
            protocol,
            style,
            term: Epoch(term & !HAS_MORE),
            writer,
            attempt,
            reports_reads: more & READS != 0,
            floor,
            user,
        },
        room_bytes,
    ))
}

fn take_attempt(frame: &mut &[u8]) -> Option<Attempt> {
    let (call, number) = (CallId::take(frame)?, frame.try_get_u32().ok()?);
    Some(Attempt { call, number, first_term: Epoch(frame.try_get_u64().ok()?), unrecorded_after: None })
}

fn take_floor(frame: &mut &[u8]) -> Option<Floor> {
    let (epoch, position) = (Epoch(frame.try_get_u64().ok()?), take_position(frame)?);
    Some(Floor { epoch, position, max_lag_ms: frame.try_get_u32().ok()? })
}

fn put_position(out: &mut Vec<u8>, position: Position) {
    out.put_u64(position.term.0);
    out.put_u64(position.offset.0);
}

fn take_position(frame: &mut impl Buf) -> Option<Position> {
    Some(Position { term: Epoch(frame.try_get_u64().ok()?), offset: Offset(frame.try_get_u64().ok()?) })
}

/// Writes an answer frame up to its replies.
pub fn encode_answer_head(id: u64, delivery: &Delivery, out: &mut Vec<u8>) {
    out.put_u64(id);
    let Some(answer) = delivery else { return out.put_u8(UNKNOWN) };
    if !answer.script_reads.is_empty() {
        out.put_u8(HAS_READS);
        answer.script_reads.encode(out);
    }
    match answer.obstacle {
        Some(Obstacle::NoRoom) => {
            out.put_u8(Obstacle::NoRoom as u8);
            out.put_u32(answer.needed_bytes as u32);
        }
        Some(obstacle) => out.put_u8(obstacle as u8),
        None if answer.also_written.is_empty() => out.put_u8(COMPLETE),
        None => {
            out.put_u8(COMPLETE_ACROSS_SHARDS);
            out.put_u16(answer.also_written.len() as u16);
            for &(shard, position) in &answer.also_written {
                out.put_u16(shard.0);
                put_position(out, position);
            }
        }
    }
    put_position(out, answer.written.unwrap_or_default());
    out.put_u32(answer.ends.len() as u32);
    answer.ends.iter().for_each(|&end| out.extend_from_slice(&(end as u32).to_be_bytes()));
}

pub fn decode_answer(mut frame: Bytes) -> Option<(u64, Delivery)> {
    let (id, mut status, mut script_reads) = (frame.try_get_u64().ok()?, frame.try_get_u8().ok()?, Default::default());
    if status == HAS_READS {
        (script_reads, status) = (ScriptReads::take(&mut frame)?, frame.try_get_u8().ok()?);
    }
    let known = [
        Obstacle::NoLease,
        Obstacle::Congested,
        Obstacle::NoMajority,
        Obstacle::WatchBroken,
        Obstacle::NoRoom,
        Obstacle::Held,
        Obstacle::OtherShard,
        Obstacle::NoScript,
        Obstacle::Wounded,
        Obstacle::Forgotten,
    ];
    let obstacle = match status {
        UNKNOWN => return Some((id, None)),
        COMPLETE | COMPLETE_ACROSS_SHARDS => None,
        _ => Some(known.into_iter().find(|&known| known as u8 == status).unwrap_or(Obstacle::NotServed)),
    };
    let needed_bytes = if obstacle == Some(Obstacle::NoRoom) { frame.try_get_u32().ok()? as usize } else { 0 };
    let shards = if status == COMPLETE_ACROSS_SHARDS { frame.try_get_u16().ok()? } else { 0 };
    let also_written = (0..shards).map(|_| Some((ShardId(frame.try_get_u16().ok()?), take_position(&mut frame)?)));
    let also_written = also_written.collect::<Option<_>>()?;
    let written = take_position(&mut frame)?;
    let count = frame.try_get_u32().ok().filter(|&count| count as usize <= frame.len() / 4)?;
    let ends: Vec<usize> = (0..count).map(|_| frame.get_u32() as usize).collect();
    (ends.is_sorted() && ends.last() <= Some(&frame.len())).then_some(())?;
    let written = Some(written).filter(|written| written.term != Epoch(0));
    Some((
        id,
        Some(Answer {
            replies: frame,
            ends,
            obstacle,
            needed_bytes,
            written,
            also_written,
            script_reads,
            ..Answer::default()
        }),
    ))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ringcache_store::Limits;
    use ringcache_topology::Incarnation;

    use super::*;

    const ATTEMPT_2: Attempt = Attempt {
        call: CallId { origin: Incarnation(1), number: 5, floor: 4 },
        number: 2,
        first_term: Epoch(3),
        unrecorded_after: Some(Offset(6)),
    };

    /// Nodes of two releases forward to each other during an upgrade.
    #[test]
    fn the_encoding_of_a_mode_never_changes() {
        let store = Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 0);
        let work = WorkId { since_micros: 1, nonce: 2, leader: ShardId(3), term: Epoch(4) };
        let in_term_7 = |style| Mode::internal(style, Epoch(7));
        for (mode, expected) in [
            (in_term_7(Style::Atomic), "000000000000000702"),
            (
                Mode { attempt: Some(ATTEMPT_2), ..in_term_7(Style::Lead) },
                "8000000000000007 00 07 0000000000000001 0000000000000005 0000000000000004 00000002 \
                 0000000000000003 0000000000000006",
            ),
            (
                in_term_7(Style::Step(work, Step::Commit)),
                "8000000000000007 00 08 0000000000000001 0000000000000002 0003 0000000000000004 08",
            ),
        ] {
            let bytes = encode_requests(mode, std::iter::empty());
            assert_eq!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), expected.replace(' ', ""));
            assert_eq!(decode_requests(&[&[0; 8][..], &bytes].concat(), &store).map(|it| it.1), Some(mode));
        }
    }

    proptest! {
        #[test]
        fn damaged_frames_are_refused_or_read_in_full(at in any::<prop::sample::Index>(), byte: u8, cut in 0..9usize) {
            let damage = |mut frame: Vec<u8>| {
                *at.get_mut(&mut frame) = byte;
                frame.truncate(frame.len() - cut);
                frame
            };
            let store = Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 0);
            let mut batch = Batch::default();
            batch.push([&b"MSET"[..], b"a", b"1"], &store, Origin::Node);
            batch.push([&b"GET"[..], b"a"], &store, Origin::Node);
            let mode = Mode { protocol: Protocol::Resp3, writer: 9, attempt: Some(ATTEMPT_2), ..Mode::internal(Style::Lead, Epoch(3)) };
            let frame = damage([vec![0; 8], encode_requests(mode, batch.iter())].concat());
            if let Some((_, mode, batch)) = decode_requests(&frame, &store) {
                prop_assert_eq!(&encode_requests(mode, batch.iter())[9..], &frame[17..]);
            }

            let mut frame = Vec::new();
            encode_answer_head(1, &Some(Answer { ends: vec![5, 9], ..Answer::default() }), &mut frame);
            frame.extend(b"+OK\r\n:1\r\n");
            if let Some((_, Some(answer))) = decode_answer(damage(frame).into()) {
                prop_assert_eq!(answer.replies().count(), answer.ends.len());
            }
        }
    }
}
