//! The frames that carry requests to another node and the replies back. Numbers are big-endian.
//!
//! ```text
//! request   id:u64  term:u64  flags:u8  [writer:u64]   
//!           then for each request: database:u8  words:u24, and each word with a u32 length
//! answer    id:u64  status:u8  [needed:u32]  term:u64  offset:u64  count:u32  count × end:u32  replies
//! ```
//!
//! The top five bits of the flags are the logarithm of the room that the sender has for replies. The first release sends
//! zero, which is no limit, and ignores them. Only a sender that names its room is ever told that more is `needed`.

use bytes::{Buf, BufMut, Bytes};
use ringcache_store::Store;
use ringcache_topology::{Epoch, Offset, Position};

use super::{Mode, Obstacle};
use crate::{
    commands::{Batch, Origin, Request},
    limits::{DATABASES, MAX_REQUEST_BYTES},
    log::effects::{put_sized, take_sized},
    resp::{Protocol, Span},
};

/// Above the largest transaction, and the largest replies to one.
pub const MAX_FRAME_BYTES: usize = 4 * MAX_REQUEST_BYTES;

/// What a reply needs of its room beyond its own length.
pub(super) const ROOM_SLACK_BYTES: usize = 32;

const DATABASE_SHIFT: u32 = 24;
const RESP3: u8 = 1;
const ATOMIC: u8 = 2;
const WRITER: u8 = 4;
const ROOM_SHIFT: u8 = 3;
const COMPLETE: u8 = 0;
const UNKNOWN: u8 = 0xFF;

/// The replies to the first so many requests of a batch. The others did not run.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub replies: Bytes,
    pub ends: Vec<usize>,
    pub obstacle: Option<Obstacle>,
    /// With [`Obstacle::NoRoom`], the room that the next request's reply needs.
    pub needed_bytes: usize,
    /// The end of the shard's log, if the requests wrote. A sender that names its room is told after reads too.
    pub written: Option<Position>,
}

impl Answer {
    pub fn refusal(obstacle: Obstacle) -> Self {
        Self { obstacle: Some(obstacle), ..Self::default() }
    }

    pub fn replies(&self) -> impl Iterator<Item = Bytes> {
        self.ends.iter().scan(0, |start, &end| Some(self.replies.slice(std::mem::replace(start, end)..end)))
    }
}

/// `None` when nobody can say which of the requests ran.
pub type Delivery = Option<Answer>;

/// What a request takes in a frame.
pub(super) fn encoded_bytes(request: Request<'_>) -> usize {
    4 + request.args_from(0).map(|word| 4 + word.len()).sum::<usize>()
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
    let mut out = Vec::with_capacity(17 + requests.clone().map(encoded_bytes).sum::<usize>());
    let room = (room_bytes.next_power_of_two().ilog2().min(31) as u8) << ROOM_SHIFT;
    out.put_u64(mode.term.0);
    let flag = |set, bit| if set { bit } else { 0 };
    out.put_u8(
        flag(mode.protocol == Protocol::Resp3, RESP3)
            | flag(mode.atomic, ATOMIC)
            | flag(mode.writer != 0, WRITER)
            | room,
    );
    if mode.writer != 0 {
        out.put_u64(mode.writer);
    }
    for request in requests {
        out.extend_from_slice(&(u32::from(request.database) << DATABASE_SHIFT | request.words() as u32).to_be_bytes());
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
    let (id, term, flags) = (frame.try_get_u64().ok()?, Epoch(frame.try_get_u64().ok()?), frame.try_get_u8().ok()?);
    let protocol = if flags & RESP3 == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
    let writer = if flags & WRITER == 0 { 0 } else { frame.try_get_u64().ok().filter(|&writer| writer != 0)? };
    let (mut at, mut batch) = (bytes.len() - frame.len(), Batch::default());
    batch.args.reserve((bytes.len() / 16).min(512));
    batch.bytes = bytes;
    while at < batch.bytes.len() {
        let mut rest = &batch.bytes[at..];
        let head = rest.try_get_u32().ok()?;
        for _ in 0..Some(head % (1 << DATABASE_SHIFT)).filter(|&words| words > 0)? {
            let len = take_sized(&mut rest)?.len();
            batch.args.push(Span { start: (batch.bytes.len() - rest.len() - len) as u32, len: len as u32 }.into());
        }
        at = batch.bytes.len() - rest.len();
        batch.database = Some((head >> DATABASE_SHIFT) as u8).filter(|&database| database < DATABASES)?;
        batch.finish_request(store, Origin::Node);
    }
    let room_bytes = Some(1 << (flags >> ROOM_SHIFT)).filter(|&bytes| bytes > 1);
    Some((id, Mode { protocol, atomic: flags & ATOMIC != 0, term, writer }, room_bytes, batch))
}

/// Writes an answer frame up to its replies.
pub fn encode_answer_head(id: u64, delivery: &Delivery, out: &mut Vec<u8>) {
    out.put_u64(id);
    let Some(answer) = delivery else { return out.put_u8(UNKNOWN) };
    let written = answer.written.unwrap_or_default();
    out.put_u8(answer.obstacle.map_or(COMPLETE, |obstacle| obstacle as u8));
    if answer.obstacle == Some(Obstacle::NoRoom) {
        out.put_u32(answer.needed_bytes as u32);
    }
    out.put_u64(written.term.0);
    out.put_u64(written.offset.0);
    out.put_u32(answer.ends.len() as u32);
    answer.ends.iter().for_each(|&end| out.extend_from_slice(&(end as u32).to_be_bytes()));
}

pub fn decode_answer(mut frame: Bytes) -> Option<(u64, Delivery)> {
    let (id, status) = (frame.try_get_u64().ok()?, frame.try_get_u8().ok()?);
    let known = [
        Obstacle::NoLease,
        Obstacle::Congested,
        Obstacle::NoMajority,
        Obstacle::WatchBroken,
        Obstacle::NoRoom,
        Obstacle::Held,
        Obstacle::OtherShard,
        Obstacle::NoScript,
    ];
    let obstacle = match status {
        UNKNOWN => return Some((id, None)),
        COMPLETE => None,
        _ => Some(known.into_iter().find(|&known| known as u8 == status).unwrap_or(Obstacle::NotServed)),
    };
    let needed_bytes = if obstacle == Some(Obstacle::NoRoom) { frame.try_get_u32().ok()? as usize } else { 0 };
    let written = Position { term: Epoch(frame.try_get_u64().ok()?), offset: Offset(frame.try_get_u64().ok()?) };
    let count = frame.try_get_u32().ok().filter(|&count| count as usize <= frame.len() / 4)?;
    let ends: Vec<usize> = (0..count).map(|_| frame.get_u32() as usize).collect();
    (ends.is_sorted() && ends.last() <= Some(&frame.len())).then_some(())?;
    let written = Some(written).filter(|written| written.term != Epoch(0));
    Some((id, Some(Answer { replies: frame, ends, obstacle, needed_bytes, written })))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ringcache_store::Limits;

    use super::*;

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
            let mode = Mode { protocol: Protocol::Resp3, atomic: true, term: Epoch(3), writer: 9 };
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
