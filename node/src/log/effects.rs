//! Effects as bytes. An *entry* of the log is a length, the effects of one transaction, and any [notes](super::notes)
//! about them. Numbers are big-endian.

use bytes::{Buf, BufMut};
use ringcache_store::Effect;
use ringcache_topology::Slot;

pub use super::sized::{put_sized, take_sized};
use super::{
    StreamError,
    changes::{self, take_db, take_deadline, take_key, take_value},
    notes::Note,
};

pub const ENTRY_HEADER_BYTES: usize = 4;

const PUT: u8 = 1;
const SET_DEADLINE: u8 = 2;
const REMOVE: u8 = 3;
const CLEAR_SLOT: u8 = 4;
// The first release cannot read these two.
const CLEAR_DATABASE: u8 = 5;
const CHANGE: u8 = 6;

#[inline]
pub fn encode(effect: Effect<'_>, out: &mut Vec<u8>) {
    match effect {
        Effect::Put { key, value, deadline } => {
            out.reserve(key.len() + value.len() + 32);
            out.push(PUT);
            put_sized(out, key);
            out.extend_from_slice(&deadline.0.to_be_bytes());
            put_sized(out, value);
        }
        Effect::SetDeadline { key, deadline } => {
            out.push(SET_DEADLINE);
            put_sized(out, key);
            out.put_u64(deadline.0);
        }
        Effect::Remove { key } => {
            out.push(REMOVE);
            put_sized(out, key);
        }
        Effect::ClearSlot { slot } => {
            out.push(CLEAR_SLOT);
            out.put_u16(slot);
        }
        Effect::ClearDatabase { slot, db } => {
            out.push(CLEAR_DATABASE);
            out.put_u16(slot);
            out.push(db);
        }
        Effect::Change { db, key, change } => {
            out.extend([CHANGE, db]);
            put_sized(out, key);
            changes::encode(change, out);
        }
    }
}

/// Takes what [`encode`] wrote off the front.
#[inline]
pub fn take<'a>(input: &mut &'a [u8]) -> Option<Effect<'a>> {
    let take_slot = |input: &mut &[u8]| Some(Slot::new(input.try_get_u16().ok()?)?.number());
    Some(match input.try_get_u8().ok()? {
        PUT => Effect::Put { key: take_key(input)?, deadline: take_deadline(input)?, value: take_value(input)? },
        SET_DEADLINE => Effect::SetDeadline { key: take_key(input)?, deadline: take_deadline(input)? },
        REMOVE => Effect::Remove { key: take_key(input)? },
        CLEAR_SLOT => Effect::ClearSlot { slot: take_slot(input)? },
        CLEAR_DATABASE => Effect::ClearDatabase { slot: take_slot(input)?, db: take_db(input)? },
        CHANGE => Effect::Change { db: take_db(input)?, key: take_key(input)?, change: changes::take(input)? },
        _ => return None,
    })
}

/// Decoded entries. Decoding comes first so that a malformed frame changes nothing.
#[derive(Debug, Default)]
pub struct Entries<'a> {
    pub effects: Vec<Effect<'a>>,
    pub notes: Vec<Note<'a>>,
    ends: Vec<usize>,
}

impl<'a> Entries<'a> {
    pub fn decode(mut input: &'a [u8]) -> Result<Self, StreamError> {
        let mut entries = Self::default();
        while !input.is_empty() {
            let mut body = take_sized(&mut input).ok_or(StreamError::Malformed)?;
            while body.first().is_some_and(|&code| !Note::has_code(code)) {
                entries.effects.push(take(&mut body).ok_or(StreamError::Malformed)?);
            }
            while !body.is_empty() {
                entries.notes.push(Note::take(&mut body).ok_or(StreamError::Malformed)?);
            }
            entries.ends.push(entries.effects.len());
        }
        Ok(entries)
    }

    pub fn transactions(&self) -> impl Iterator<Item = &[Effect<'a>]> {
        self.ends.iter().scan(0, |start, &end| Some(&self.effects[std::mem::replace(start, end)..end]))
    }
}

/// Appends an entry of one effect.
pub fn put_entry(effect: Effect<'_>, out: &mut Vec<u8>) {
    let start = out.len();
    out.put_u32(0);
    encode(effect, out);
    close_entry(&mut out[start..]);
}

/// Fills in the length of an entry that fills the slice.
#[inline]
pub fn close_entry(entry: &mut [u8]) {
    let (header, body) = entry.split_at_mut(ENTRY_HEADER_BYTES);
    header.copy_from_slice(&(body.len() as u32).to_be_bytes());
}

#[inline]
pub fn key_of(effect: Effect<'_>) -> Option<&[u8]> {
    effect.key().map(|(_, key)| key)
}

/// The slot that an effect changes.
pub fn slot_of(effect: Effect<'_>) -> Slot {
    effect.parts().map_or_else(Slot::wrapping, |(_, key, _)| Slot::of(key))
}

/// The slots that must be locked to apply an effect.
pub fn slots_of(effect: Effect<'_>) -> impl Iterator<Item = Slot> + use<> {
    std::iter::once(slot_of(effect)).chain(effect.source().map(|(_, key)| Slot::of(key)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ringcache_store::{Action, Change, Deadline, Freshness, Kind, Members, Tag};

    use super::*;

    const EFFECTS: [Effect<'static>; 4] = [
        Effect::Put { key: b"k", value: b"vv", deadline: Deadline(7) },
        Effect::SetDeadline { key: b"k", deadline: Deadline::NEVER },
        Effect::Remove { key: b"" },
        Effect::ClearSlot { slot: 16383 },
    ];

    fn encoded() -> Vec<u8> {
        let mut bytes = Vec::new();
        EFFECTS.into_iter().for_each(|effect| put_entry(effect, &mut bytes));
        bytes
    }

    /// Nodes of two releases replicate to each other during an upgrade.
    #[test]
    fn the_encoding_never_changes() {
        let expected: &[&[u8]] = &[
            b"\0\0\0\x14\x01\0\0\0\x01k\0\0\0\0\0\0\0\x07\0\0\0\x02vv",
            b"\0\0\0\x0e\x02\0\0\0\x01k\xff\xff\xff\xff\xff\xff\xff\xff",
            b"\0\0\0\x05\x03\0\0\0\0",
            b"\0\0\0\x03\x04\x3f\xff",
        ];
        assert_eq!(encoded(), expected.concat());
        assert_eq!(Entries::decode(&encoded()).unwrap().effects, EFFECTS);
    }

    /// Each change to the key `k` of database 3, and its bytes after those.
    fn changes() -> Vec<(Change<'static>, &'static [u8])> {
        let field = Members::parse(Kind::Hash, Action::Put, b"\x07\x02\0\0\0\0\0\0\0\x09fvv").unwrap();
        let gone = Members::parse(Kind::Set, Action::Remove, b"\x04a\0").unwrap();
        let tag = Tag { flags: 5, cas: 9, freshness: Freshness::Stale };
        vec![
            (Change::Put { value: b"v", deadline: Deadline(7), tag: None }, b"\x01\0\0\0\0\0\0\0\x07\0\0\0\x01v"),
            (
                Change::Put { value: b"v", deadline: Deadline(7), tag: Some(tag) },
                b"\x0a\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\x05\x01\0\0\0\x01v",
            ),
            (Change::Retag(tag), b"\x0b\0\0\0\0\0\0\0\x09\0\0\0\x05\x01"),
            (Change::SetDeadline(Deadline(7)), b"\x02\0\0\0\0\0\0\0\x07"),
            (Change::Remove, b"\x03"),
            (Change::Write { offset: 258, bytes: b"v" }, b"\x04\0\0\x01\x02\0\0\0\x01v"),
            (
                Change::Create { members: field, deadline: Deadline(7) },
                b"\x05\0\0\0\0\0\0\0\x07\x01\0\0\0\0\x0d\x07\x02\0\0\0\0\0\0\0\x09fvv",
            ),
            (Change::Finish(Deadline(7)), b"\x06\0\0\0\0\0\0\0\x07"),
            (Change::Members(gone), b"\x07\x02\x01\0\0\0\x03\x04a\0"),
            (Change::Trim { first: 1, last: 2 }, b"\x08\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02"),
            (Change::CopyOf { db: 15, key: b"j" }, b"\x09\x0f\0\0\0\x01j"),
        ]
    }

    #[test]
    fn the_encoding_of_collections_and_databases_never_changes() {
        let keyed = changes()
            .into_iter()
            .map(|(change, bytes)| (Effect::new(3, b"k", change), [b"\x06\x03\0\0\0\x01k", bytes].concat()));
        for (effect, expected) in
            keyed.chain([(Effect::ClearDatabase { slot: 258, db: 3 }, b"\x05\x01\x02\x03".into())])
        {
            let mut bytes = Vec::new();
            encode(effect, &mut bytes);
            assert_eq!((take(&mut &bytes[..]), &bytes), (Some(effect), &expected));
        }
    }

    #[test]
    fn what_the_store_could_not_have_made_is_refused() {
        let refused: [(&str, &[u8]); 6] = [
            ("database 16", b"\x06\x10\0\0\0\x01k\x03"),
            ("a write past the longest string", b"\x06\0\0\0\0\x01k\x04\x04\0\0\0\0\0\0\x01v"),
            ("members of a string", b"\x06\0\0\0\0\x01k\x07\0\0\0\0\0\0"),
            ("a member that is cut short", b"\x06\0\0\0\0\x01k\x07\x02\0\0\0\0\x02\x08a"),
            ("a sorted set's member with no score", b"\x06\0\0\0\0\x01k\x07\x03\0\0\0\0\x02\x04a"),
            ("a list's element with no label", b"\x06\0\0\0\0\x01k\x07\x04\0\0\0\0\x02\x04a"),
        ];
        refused.into_iter().for_each(|(what, mut bytes)| assert_eq!(take(&mut bytes), None, "{what}"));
    }

    proptest! {
        #[test]
        fn damaged_entries_are_refused_or_read_in_full(at in any::<prop::sample::Index>(), byte: u8, cut in 0..20usize) {
            let mut bytes = encoded();
            changes().into_iter().for_each(|(change, _)| put_entry(Effect::new(3, b"k", change), &mut bytes));
            *at.get_mut(&mut bytes) = byte;
            bytes.truncate(bytes.len() - cut);
            if let Some(entries) = Entries::decode(&bytes).ok().filter(|entries| entries.notes.is_empty()) {
                let mut again = Vec::new();
                for effects in entries.transactions() {
                    let mut body = Vec::new();
                    effects.iter().for_each(|effect| encode(*effect, &mut body));
                    put_sized(&mut again, &body);
                }
                prop_assert_eq!(again, bytes);
            }
        }
    }
}
