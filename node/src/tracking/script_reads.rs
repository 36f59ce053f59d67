//! The keys that a client's scripts have read. Unlike those of a command, they are known only afterwards.

use std::collections::HashSet;

use bytes::{Buf, BufMut, Bytes};

/// Past either of these, the client is told to drop everything.
const MAX_KEY_BYTES: usize = 256 << 10;
const MAX_CHANGES: usize = 1 << 14;
/// In the place of the length, on the wire.
const UNKNOWN: u32 = u32::MAX;

/// Some keys, or else the word that they are not known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ScriptReads {
    /// Each after its 32-bit length.
    keys: Vec<u8>,
    are_unknown: bool,
}

impl ScriptReads {
    pub const UNKNOWN: Self = Self { keys: Vec::new(), are_unknown: true };

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.are_unknown
    }

    pub fn add(&mut self, key: &[u8]) {
        if self.are_unknown || self.keys.len() + key.len() > MAX_KEY_BYTES {
            *self = Self::UNKNOWN;
        } else {
            self.keys.put_u32(key.len() as u32);
            self.keys.put_slice(key);
        }
    }

    #[inline]
    pub fn add_all(&mut self, other: &Self) {
        match other.keys() {
            Some(keys) => keys.for_each(|key| self.add(key)),
            None => *self = Self::UNKNOWN,
        }
    }

    pub(super) fn keys(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let mut rest = &self.keys[..];
        let next = move || rest.try_get_u32().ok().and_then(|len| rest.split_off(..len as usize));
        (!self.are_unknown).then(|| std::iter::from_fn(next))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(if self.are_unknown { UNKNOWN } else { self.keys.len() as u32 });
        out.put_slice(&self.keys);
    }

    pub fn take(input: &mut Bytes) -> Option<Self> {
        match input.try_get_u32().ok()? {
            UNKNOWN => Some(Self::UNKNOWN),
            len if len as usize > input.len() => None,
            len => Some(Self { keys: input.split_to(len as usize).into(), are_unknown: false }),
        }
    }
}

/// The hashes of the keys that have changed while a client's scripts were under way.
#[derive(Default)]
pub(super) struct Meanwhile {
    changed: HashSet<u64>,
    pub has_missed_some: bool,
}

impl Meanwhile {
    pub fn note(&mut self, hash: u64) {
        self.has_missed_some |= self.changed.len() >= MAX_CHANGES;
        if !self.has_missed_some {
            self.changed.insert(hash);
        }
    }

    pub fn may_have_changed(&self, hash: u64) -> bool {
        self.has_missed_some || self.changed.contains(&hash)
    }
}
