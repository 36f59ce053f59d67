//! What the log holds beside changes to keys: the replies to forwarded writes, and the stages of work across shards.
//!
//! A note is in the same entry as the effects that it is about, so a replica has both or neither. Numbers are
//! big-endian, and `sized` is a 32-bit length and that many bytes.
//!
//! ```text
//! 7  replies     origin:u64  number:u64  floor:u64  replies:sized     each reply is index:u32 and bytes:sized
//! 8  prepared    work  entry:sized
//! 9  resolved    work
//! 10 decided     work  shards:sized                                   each shard is a u16
//! 11 forgotten   work
//!
//! work           since:u64  nonce:u64  leader:u16  term:u64
//! ```

use bytes::{Buf, BufMut};
use ringcache_topology::{Epoch, Incarnation, ShardId};

use super::sized::{put_sized, take_sized};

const REPLIES: u8 = 7;
const PREPARED: u8 = 8;
const RESOLVED: u8 = 9;
const DECIDED: u8 = 10;
const FORGOTTEN: u8 = 11;

/// Names some requests that a node has sent to a shard, however often it has to send them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallId {
    pub origin: Incarnation,
    pub number: u64,
    /// The origin will never repeat a call to this shard whose number is below this.
    pub floor: u64,
}

/// Names one attempt at work that holds keys. Older work sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkId {
    /// When the first attempt began, in Unix microseconds. Work that starts again therefore keeps its turn.
    pub since_micros: u64,
    pub nonce: u64,
    /// The shard whose log decides whether the work has happened, and the term of the primary that leads it.
    pub leader: ShardId,
    pub term: Epoch,
}

/// One note, borrowing from its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note<'a> {
    /// Some requests of a call have run, and these are their replies.
    Replies(CallId, &'a [u8]),
    /// This shard will apply the entry if the work's leader decides so, and holds its keys until it knows.
    Prepared(WorkId, &'a [u8]),
    /// The prepared entry has been applied, or dropped.
    Resolved(WorkId),
    /// Work that this shard led has happened, and these other shards have to apply their parts.
    Decided(WorkId, &'a [u8]),
    /// All of them have.
    Forgotten(WorkId),
}

impl CallId {
    /// The name under which another shard records its part of this call. An origin numbers its calls to each shard
    /// apart, so the calls that one shard leads count as those of an origin of their own.
    pub fn led_by(self, leader: ShardId) -> Self {
        Self { origin: Incarnation(self.origin.0 ^ (u64::from(leader.0) + 1).reverse_bits()), ..self }
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.origin.0, self.number, self.floor].map(u64::to_be_bytes).as_flattened());
    }

    #[inline]
    pub fn take(input: &mut &[u8]) -> Option<Self> {
        let mut number = || input.try_get_u64().ok();
        Some(Self { origin: Incarnation(number()?), number: number()?, floor: number()? })
    }
}

impl WorkId {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u64(self.since_micros);
        out.put_u64(self.nonce);
        out.put_u16(self.leader.0);
        out.put_u64(self.term.0);
    }

    pub fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            since_micros: input.try_get_u64().ok()?,
            nonce: input.try_get_u64().ok()?,
            leader: ShardId(input.try_get_u16().ok()?),
            term: Epoch(input.try_get_u64().ok()?),
        })
    }
}

impl<'a> Note<'a> {
    /// Whether a note begins with this byte. Effects have the codes below those of notes.
    #[inline]
    pub fn has_code(code: u8) -> bool {
        code >= REPLIES
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        let (code, work, bytes) = match self {
            Self::Replies(call, replies) => {
                out.push(REPLIES);
                call.encode(out);
                return put_sized(out, replies);
            }
            Self::Prepared(work, entry) => (PREPARED, work, Some(entry)),
            Self::Resolved(work) => (RESOLVED, work, None),
            Self::Decided(work, shards) => (DECIDED, work, Some(shards)),
            Self::Forgotten(work) => (FORGOTTEN, work, None),
        };
        out.push(code);
        work.encode(out);
        if let Some(bytes) = bytes {
            put_sized(out, bytes);
        }
    }

    /// Appends an entry of this note alone.
    pub fn put_entry(self, out: &mut Vec<u8>) {
        let mut body = Vec::new();
        self.encode(&mut body);
        put_sized(out, &body);
    }

    /// Takes what [`Note::encode`] wrote off the front.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        Some(match input.try_get_u8().ok()? {
            REPLIES => Self::Replies(CallId::take(input)?, take_sized(input)?),
            PREPARED => Self::Prepared(WorkId::take(input)?, take_sized(input)?),
            RESOLVED => Self::Resolved(WorkId::take(input)?),
            DECIDED => Self::Decided(WorkId::take(input)?, take_sized(input)?),
            FORGOTTEN => Self::Forgotten(WorkId::take(input)?),
            _ => return None,
        })
    }
}

/// Adds a reply to those of a [`Note::Replies`].
#[inline]
pub fn put_reply(out: &mut Vec<u8>, index: usize, reply: &[u8]) {
    out.extend_from_slice(&(index as u32).to_be_bytes());
    put_sized(out, reply);
}

/// Reads what [`put_reply`] wrote.
pub fn replies(mut input: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || Some((input.try_get_u32().ok()? as usize, take_sized(&mut input)?)))
}

/// The shards of a [`Note::Decided`].
pub fn encode_shards(shards: &[ShardId]) -> Vec<u8> {
    shards.iter().flat_map(|shard| shard.0.to_be_bytes()).collect()
}

pub fn decode_shards(bytes: &[u8]) -> Vec<ShardId> {
    bytes.as_chunks().0.iter().map(|&pair| ShardId(u16::from_be_bytes(pair))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes of two releases replicate to each other during an upgrade.
    #[test]
    fn the_encoding_never_changes() {
        let call = CallId { origin: Incarnation(1), number: 3, floor: 2 };
        let work = WorkId { since_micros: 4, nonce: 5, leader: ShardId(6), term: Epoch(7) };
        let id: &[u8] = b"\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0\x05\0\x06\0\0\0\0\0\0\0\x07";
        let (mut reply, shards) = (Vec::new(), encode_shards(&[ShardId(258)]));
        put_reply(&mut reply, 9, b":1\r\n");
        let numbers: &[u8] = b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x02";
        for (note, expected) in [
            (Note::Replies(call, &reply), [b"\x07", numbers, b"\0\0\0\x0c\0\0\0\x09\0\0\0\x04:1\r\n"]),
            (Note::Prepared(work, b"e"), [b"\x08", id, b"\0\0\0\x01e"]),
            (Note::Resolved(work), [b"\x09", id, b""]),
            (Note::Decided(work, &shards), [b"\x0a", id, b"\0\0\0\x02\x01\x02"]),
            (Note::Forgotten(work), [b"\x0b", id, b""]),
        ] {
            let mut bytes = Vec::new();
            note.encode(&mut bytes);
            assert_eq!((Note::take(&mut &bytes[..]), &bytes), (Some(note), &expected.concat()));
        }
    }
}
