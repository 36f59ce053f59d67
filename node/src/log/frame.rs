//! The messages of a stream. The reader sends one [`FollowRequest`] and then [`Ack`]s; the primary sends [`Frame`]s.

use std::collections::BTreeSet;

use bytes::{Buf, BufMut, Bytes};
use ringcache_topology::{Epoch, Incarnation, MoveId, Offset, Position};
use serde::{Deserialize, Serialize};

use super::{StreamError, history::History};

/// Larger entries go in parts, with heartbeats between them, so that a large value never looks like a silent primary.
pub(crate) const PART_BYTES: usize = 256 << 10;
pub const MAX_FRAME_BYTES: usize = PART_BYTES + 16;

/// What a reader opens a stream with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FollowRequest {
    pub incarnation: Incarnation,
    /// The term of the primary that the reader means to reach.
    pub term: Epoch,
    pub subject: Subject,
    pub position: Option<Position>,
    /// The reader would keep its keys during a new copy, if it were told how far the copy has got.
    #[serde(default)]
    pub has_old_keys: bool,
}

/// What a stream carries: a whole shard to a replica, or the slots of one move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Shard,
    Move(MoveId),
}

/// The primary's first frame, which says where in the log the stream begins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    /// Whether the reader keeps what it has. Otherwise a copy follows.
    pub(crate) resume: bool,
    pub(crate) offset: Offset,
    pub(crate) history: History,
    /// A [`Frame::Reached`] comes before each part of the copy. The first release sends none.
    #[serde(default)]
    pub(crate) tells_progress: bool,
    /// Each [`Frame::Finished`] so far.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) finished_moves: BTreeSet<MoveId>,
}

/// One message from a primary to a reader.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Start(Start),
    /// The primary's clock, to be sent back, and its epoch.
    Heartbeat {
        clock_ms: u64,
        epoch: Epoch,
    },
    /// The reader now has all that was written before it sent this reading of its clock, and before the primary took up
    /// this epoch. Only for a reader that sends one.
    CaughtUp {
        reader_clock_ms: u64,
        epoch: Epoch,
    },
    /// The beginning of the next `Copy` or `Log`.
    Part(Bytes),
    /// The primary's dictionary, whenever it has another. It has none while nodes of the first release may be about.
    Dictionary(Bytes),
    /// With the next `Copy`, every slot before this one is complete. Only for a reader that has asked for it.
    Reached(u16),
    /// Entries to apply that have no place in the reader's log.
    Copy(Bytes),
    /// The next entries of the log.
    Log(Bytes),
    /// The reader now has everything.
    CopyDone,
    /// The slots of the move will not change again at the source.
    Sealed,
    /// A sealed move has been finished without the operator. No node of the first release is about when this is sent.
    Finished(MoveId),
}

/// A reader's answer to a run of frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// How much of the log the reader has, once it has a whole copy. The target of a move gives one only when it
    /// and its replicas have everything up to the seal.
    pub offset: Option<Offset>,
    /// The latest heartbeat. It is the reader's vote for the primary's lease.
    pub clock_ms: Option<u64>,
    /// A replica's own clock, for [`Frame::CaughtUp`]. Release 0.2 sends none, and ignores it.
    pub reader_clock_ms: Option<u64>,
}

impl FollowRequest {
    pub fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("a request has only string keys").into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, StreamError> {
        serde_json::from_slice(bytes).map_err(|_| StreamError::Malformed)
    }
}

impl Frame {
    pub fn encode(&self, out: &mut impl BufMut) {
        let mut put = |kind: u8, body: &[u8]| {
            out.put_u8(kind);
            out.put_slice(body);
        };
        match self {
            Self::Start(start) => put(b'S', &serde_json::to_vec(start).expect("a start has only string keys")),
            Self::Heartbeat { clock_ms, epoch } => {
                put(b'H', [clock_ms.to_be_bytes(), epoch.0.to_be_bytes()].as_flattened());
            }
            Self::CaughtUp { reader_clock_ms, epoch } => {
                put(b'U', [reader_clock_ms.to_be_bytes(), epoch.0.to_be_bytes()].as_flattened());
            }
            Self::Part(bytes) => put(b'P', bytes),
            Self::Dictionary(bytes) => put(b'Z', bytes),
            Self::Reached(slot) => put(b'R', &slot.to_be_bytes()),
            Self::Copy(bytes) => put(b'C', bytes),
            Self::Log(bytes) => put(b'L', bytes),
            Self::CopyDone => put(b'D', &[]),
            Self::Sealed => put(b'E', &[]),
            Self::Finished(id) => put(b'F', &id.0.to_be_bytes()),
        }
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self, StreamError> {
        Ok(match bytes.try_get_u8().map_err(|_| StreamError::Malformed)? {
            b'S' => Self::Start(serde_json::from_slice(&bytes).map_err(|_| StreamError::Malformed)?),
            b'H' if bytes.len() >= 16 => Self::Heartbeat { clock_ms: bytes.get_u64(), epoch: Epoch(bytes.get_u64()) },
            b'U' if bytes.len() >= 16 => {
                Self::CaughtUp { reader_clock_ms: bytes.get_u64(), epoch: Epoch(bytes.get_u64()) }
            }
            b'P' => Self::Part(bytes),
            b'Z' => Self::Dictionary(bytes),
            b'R' if bytes.len() >= 2 => Self::Reached(bytes.get_u16()),
            b'C' => Self::Copy(bytes),
            b'L' => Self::Log(bytes),
            b'D' => Self::CopyDone,
            b'E' => Self::Sealed,
            b'F' if bytes.len() >= 8 => Self::Finished(MoveId(bytes.get_u64())),
            _ => return Err(StreamError::Malformed),
        })
    }
}

impl Ack {
    /// All ones stands for a field that is absent.
    pub fn encode(&self) -> Bytes {
        let fields = [self.offset.map(|offset| offset.0), self.clock_ms, self.reader_clock_ms];
        Bytes::copy_from_slice(fields.map(|field| field.unwrap_or(u64::MAX).to_be_bytes()).as_flattened())
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, StreamError> {
        let mut field =
            || bytes.try_get_u64().map(|n| (n != u64::MAX).then_some(n)).map_err(|_| StreamError::Malformed);
        Ok(Self { offset: field()?.map(Offset), clock_ms: field()?, reader_clock_ms: field().ok().flatten() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn whatever_decodes_survives_a_round_trip(
            kind in prop::sample::select(&b"SHUPZRCLDEFX"[..]),
            body in prop::collection::vec(any::<u8>(), 0..40),
        ) {
            if let Ok(frame) = Frame::decode([&[kind][..], &body].concat().into()) {
                let mut again = Vec::new();
                frame.encode(&mut again);
                prop_assert_eq!(Frame::decode(again.into()), Ok(frame));
            }
            match Ack::decode(&body) {
                Ok(ack) => prop_assert_eq!(&ack.encode()[..16], &body[..16]),
                Err(_) => prop_assert!(body.len() < 16),
            }
        }
    }
}
