//! A key, and where it lives in the store.

use foldhash::{SharedSeed, fast::FoldHasher};

pub const SLOTS: usize = 16384;
pub const DATABASES: u8 = 16;
pub(crate) const STRIPES: usize = 64;
/// In each stripe.
pub(crate) const TABLES: usize = SLOTS / STRIPES;

/// What the store derives from a key's bytes. It is computed once, and serves routing, locking and lookup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub(crate) hash: u32,
    pub(crate) slot: u16,
    /// Further bits of the hash, which rule out most neighbours without reading them. Never zero.
    pub(crate) tag: u8,
    /// Nothing else depends on it, so one name has the same slot and hash in every database.
    pub(crate) db: u8,
}

impl Place {
    #[inline]
    pub fn slot(self) -> u16 {
        self.slot
    }

    #[inline]
    pub fn db(self) -> u8 {
        self.db
    }

    /// The place of the same name in one of the [`DATABASES`].
    #[inline]
    pub fn in_db(self, db: u8) -> Self {
        Self { db: db % DATABASES, ..self }
    }

    /// The position at which a scan of the slot meets this key.
    pub fn scan_cursor(self) -> ScanCursor {
        ScanCursor(self.hash)
    }

    pub(crate) fn bits(self) -> u64 {
        u64::from(self.hash) | u64::from(self.slot) << 32 | u64::from(self.tag) << 48 | u64::from(self.db) << 56
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self { hash: bits as u32, slot: (bits >> 32) as u16, tag: (bits >> 48) as u8, db: (bits >> 56) as u8 }
    }
}

/// How far a scan of one slot has got. Any number is a position, but it means nothing to another store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanCursor(pub(crate) u32);

impl From<u32> for ScanCursor {
    fn from(position: u32) -> Self {
        Self(position)
    }
}

impl From<ScanCursor> for u32 {
    fn from(cursor: ScanCursor) -> Self {
        cursor.0
    }
}

/// A key's name, with its database and where it lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    /// From [`Store::place`](crate::Store::place) of the same bytes.
    pub place: Place,
}

impl Key<'_> {
    #[inline]
    pub fn db(self) -> u8 {
        self.place.db
    }

    /// The key of the same name in one of the [`DATABASES`].
    #[inline]
    pub fn in_db(self, db: u8) -> Self {
        Self { place: self.place.in_db(db), ..self }
    }
}

#[inline]
pub(crate) fn stripe_of(slot: u16) -> usize {
    usize::from(slot) % STRIPES
}

#[inline]
pub(crate) fn table_of(slot: u16) -> usize {
    usize::from(slot) / STRIPES % TABLES
}

/// Turns keys into places. A client that does not know the seeds cannot aim keys at one bucket.
#[derive(Clone)]
pub(crate) struct Placer {
    seed: u64,
    /// The store's own, because the one that foldhash offers is different in every process.
    shared_seed: SharedSeed,
    slot_of: fn(&[u8]) -> u16,
}

impl Placer {
    pub fn new(slot_of: fn(&[u8]) -> u16, [seed, shared_seed]: [u64; 2]) -> Self {
        Self { seed, shared_seed: SharedSeed::from_u64(shared_seed), slot_of }
    }

    #[inline]
    pub fn place(&self, key: &[u8]) -> Place {
        self.place_in((self.slot_of)(key) % SLOTS as u16, key)
    }

    #[inline]
    pub fn place_in(&self, slot: u16, key: &[u8]) -> Place {
        use std::hash::Hasher;
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared_seed);
        hasher.write(key);
        // The table uses the high bits, which this multiplication makes depend on all the others.
        let hash = hasher.finish().wrapping_mul(0x9E37_79B9_7F4A_7C15);
        Place { hash: (hash >> 32) as u32, slot, tag: ((hash >> 24) as u8).max(1), db: 0 }
    }
}
