//! An entry's bytes: a 24-byte header, the key and the value.
//!
//! ```text
//! newer:u32  older:u32  deadline:u64  meta:u64  [key length:u32  value length:u32]  key  value
//! ```
//!
//! That is all for a string in database 0. Any other value begins with a [descriptor](crate::payload).

use std::ops::Range;

use crate::{
    Deadline,
    handle::Handle,
    policy_state::{PolicyState, Queue},
    size_class::rounded_bytes,
    value::Externals,
};

/// An entry's share of its table, where it takes 7 to 10 bytes.
const INDEX_BYTES: usize = 10;
/// What a key that ARC or S3FIFO remembers after evicting it counts toward the memory limit.
pub const GHOST_BYTES: u64 = (HEADER_BYTES + INDEX_BYTES) as u64;

const NEWER: usize = 0;
const OLDER: usize = 4;
const DEADLINE: usize = 8;
const META: usize = 16;
const HEADER_BYTES: usize = 24;
const WIDE_HEADER_BYTES: usize = 32;

// The `meta` word, from the lowest bit: stamp, queue, uses, key length, value length, and three flags.
pub(crate) const STAMP_MASK: u64 = (1 << QUEUE_SHIFT) - 1;
const QUEUE_SHIFT: u32 = 38;
const USES_SHIFT: u32 = 43;
const KEY_SHIFT: u32 = 45;
const NARROW_KEY_MAX: usize = 127;
const VALUE_SHIFT: u32 = 52;
const NARROW_VALUE_MAX: usize = 511;
/// The lengths do not fit in `meta`, and follow it.
const WIDE: u64 = 1 << 61;
/// The value begins with a descriptor.
pub(crate) const DESCRIBED: u64 = 1 << 62;
/// The descriptor is followed by a string's [tag](crate::tag), or by the earliest deadline of a hash's fields.
pub(crate) const EXTENDED: u64 = 1 << 63;
/// The bits that the queues own.
const POSITION_MASK: u64 = (1 << KEY_SHIFT) - 1;
/// The `meta` of a place in the heap that holds no entry. No queue has that number.
const VACANT: u64 = u64::MAX;

/// The bytes that a string entry of these lengths counts toward the memory limit.
#[inline]
pub fn footprint_bytes(key_bytes: usize, value_bytes: usize) -> u64 {
    (rounded_bytes(encoded_bytes(key_bytes, value_bytes)) + INDEX_BYTES) as u64
}

#[inline]
fn header_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    if key_bytes > NARROW_KEY_MAX || value_bytes > NARROW_VALUE_MAX { WIDE_HEADER_BYTES } else { HEADER_BYTES }
}

#[inline]
pub(crate) fn encoded_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    header_bytes(key_bytes, value_bytes) + key_bytes + value_bytes
}

/// The bytes to put after a key, and the flags that say how to read them.
#[derive(Clone, Copy)]
pub(crate) struct Payload<'a> {
    pub flags: u64,
    pub prefix: &'a [u8],
    pub bytes: &'a [u8],
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Payload<'a> {
    #[inline]
    fn from(string: &'a T) -> Self {
        Self { flags: 0, prefix: &[], bytes: string.as_ref() }
    }
}

impl Payload<'_> {
    #[inline]
    pub fn len(self) -> usize {
        self.prefix.len() + self.bytes.len()
    }

    #[inline]
    pub fn write_to(self, out: &mut [u8]) {
        if self.flags != 0 {
            out[..self.prefix.len()].copy_from_slice(self.prefix);
        }
        out[self.prefix.len()..self.len()].copy_from_slice(self.bytes);
    }
}

/// A stored key and its value, borrowed from the store.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    /// From the entry's first byte. Other entries may follow it.
    bytes: &'a [u8],
    pub(crate) externals: &'a Externals,
}

static NO_EXTERNALS: Externals = Externals::new();

impl<'a> Entry<'a> {
    /// Good for all but reading an external value.
    #[inline]
    pub(crate) fn at(bytes: &'a [u8]) -> Self {
        assert!(bytes.len() >= HEADER_BYTES);
        Self { bytes, externals: &NO_EXTERNALS }
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        let (start, key_bytes, _) = self.extent();
        &self.bytes[start..start + key_bytes]
    }

    #[inline(always)]
    pub(crate) fn first_payload_byte(self) -> u8 {
        let (start, key_bytes, _) = self.extent();
        self.bytes[start + key_bytes]
    }

    /// What follows the key, with any descriptor.
    #[inline]
    pub(crate) fn payload(self) -> &'a [u8] {
        let (start, key_bytes, value_bytes) = self.extent();
        &self.bytes[start + key_bytes..start + key_bytes + value_bytes]
    }

    #[inline]
    pub fn deadline(self) -> Deadline {
        Deadline(u64::from_ne_bytes(self.field(DEADLINE)))
    }

    #[inline]
    pub(crate) fn has(self, flag: u64) -> bool {
        self.meta() & flag != 0
    }

    /// The bytes that it counts toward the memory limit, whatever its kind.
    #[inline]
    pub fn footprint_bytes(self) -> u64 {
        let external = if self.has(DESCRIBED) { self.external_footprint_bytes() } else { None };
        external.unwrap_or_else(|| (rounded_bytes(self.encoded_bytes()) + INDEX_BYTES) as u64)
    }

    #[inline]
    pub(crate) fn encoded_bytes(self) -> usize {
        let (start, key_bytes, value_bytes) = self.extent();
        start + key_bytes + value_bytes
    }

    #[inline]
    pub(crate) fn newer(self) -> Option<Handle> {
        Handle::from_bits(u32::from_ne_bytes(self.field(NEWER)))
    }

    #[inline]
    pub(crate) fn older(self) -> Option<Handle> {
        Handle::from_bits(u32::from_ne_bytes(self.field(OLDER)))
    }

    /// The low bits of the tick at which the entry last went to the head of a queue.
    #[inline]
    pub(crate) fn stamp(self) -> u64 {
        self.meta() & STAMP_MASK
    }

    #[inline]
    pub(crate) fn policy_state(self) -> PolicyState {
        let meta = self.meta();
        PolicyState { queue: Queue((meta >> QUEUE_SHIFT) as u8 & 0x1F), uses: (meta >> USES_SHIFT) as u8 & 0b11 }
    }

    pub(crate) fn is_vacant(self) -> bool {
        self.meta() == VACANT
    }

    #[inline]
    fn field<const N: usize>(self, at: usize) -> [u8; N] {
        *self.bytes[at..].first_chunk().expect("a whole header")
    }

    #[inline]
    fn meta(self) -> u64 {
        u64::from_ne_bytes(self.field(META))
    }

    /// Where the key starts, its length, and the value's.
    #[inline]
    fn extent(self) -> (usize, usize, usize) {
        let meta = self.meta();
        if meta & WIDE == 0 {
            let (key, value) = ((meta >> KEY_SHIFT) as usize, (meta >> VALUE_SHIFT) as usize);
            return (HEADER_BYTES, key & NARROW_KEY_MAX, value & NARROW_VALUE_MAX);
        }
        let lengths = u64::from_ne_bytes(self.field(HEADER_BYTES));
        (WIDE_HEADER_BYTES, lengths as u32 as usize, (lengths >> 32) as usize)
    }
}

pub(crate) struct EntryMut<'a> {
    bytes: &'a mut [u8],
}

impl<'a> EntryMut<'a> {
    #[inline]
    pub fn at(bytes: &'a mut [u8]) -> Self {
        assert!(bytes.len() >= HEADER_BYTES);
        Self { bytes }
    }

    #[inline]
    pub fn read(&self) -> Entry<'_> {
        Entry { bytes: self.bytes, externals: &NO_EXTERNALS }
    }

    /// Writes the key and the value, for which there must be room, and leaves the entry's position as it is.
    #[inline(always)]
    pub fn fill(&mut self, key: &[u8], value: Payload<'_>) {
        let (start, lengths) = (header_bytes(key.len(), value.len()), self.set_lengths(key.len(), value.len()));
        self.set_meta(!POSITION_MASK, lengths | value.flags);
        let (key_bytes, rest) = self.bytes[start..].split_at_mut(key.len());
        key_bytes.copy_from_slice(key);
        value.write_to(rest);
    }

    /// What follows the key, with any descriptor.
    pub fn into_payload(self) -> &'a mut [u8] {
        let (start, key_bytes, value_bytes) = self.read().extent();
        &mut self.bytes[start + key_bytes..][..value_bytes]
    }

    /// The last `len` bytes of the value after it has grown by `extra` zeros, if that needs no other allocation.
    pub fn extend(&mut self, extra: usize, len: usize) -> Option<&mut [u8]> {
        let (start, key_bytes, value_bytes) = self.read().extent();
        let end = start + key_bytes + value_bytes;
        if extra > 0 {
            (start == WIDE_HEADER_BYTES && rounded_bytes(end + extra) == rounded_bytes(end)).then_some(())?;
            self.set_lengths(key_bytes, value_bytes + extra);
            self.bytes[end..end + extra].fill(0);
        }
        Some(&mut self.bytes[end + extra - len..end + extra])
    }

    /// Replaces a part of what follows the key, if that needs no other allocation. Returns whether it did.
    #[inline]
    pub fn splice(&mut self, part: Range<usize>, new: &[u8]) -> bool {
        let (start, key_bytes, old_bytes) = self.read().extent();
        let (payload, new_bytes) = (start + key_bytes, old_bytes + new.len() - part.len());
        if new_bytes != old_bytes {
            if header_bytes(key_bytes, new_bytes) != start
                || rounded_bytes(payload + new_bytes) != rounded_bytes(payload + old_bytes)
            {
                return false;
            }
            self.bytes.copy_within(payload + part.end..payload + old_bytes, payload + part.start + new.len());
            let lengths = self.set_lengths(key_bytes, new_bytes);
            self.set_meta(!(POSITION_MASK | DESCRIBED | EXTENDED), lengths);
        }
        self.bytes[payload + part.start..][..new.len()].copy_from_slice(new);
        true
    }

    /// Writes the lengths if they follow `meta`, and returns the bits that `meta` must have for them.
    #[inline(always)]
    fn set_lengths(&mut self, key_bytes: usize, value_bytes: usize) -> u64 {
        if header_bytes(key_bytes, value_bytes) == HEADER_BYTES {
            return (key_bytes as u64) << KEY_SHIFT | (value_bytes as u64) << VALUE_SHIFT;
        }
        self.set(HEADER_BYTES, (key_bytes as u64 | (value_bytes as u64) << 32).to_ne_bytes());
        WIDE
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.set(DEADLINE, deadline.0.to_ne_bytes());
    }

    #[inline]
    pub fn set_newer(&mut self, newer: Option<Handle>) {
        self.set(NEWER, newer.map_or(0, Handle::bits).to_ne_bytes());
    }

    #[inline]
    pub fn set_older(&mut self, older: Option<Handle>) {
        self.set(OLDER, older.map_or(0, Handle::bits).to_ne_bytes());
    }

    #[inline]
    pub fn set_position(&mut self, PolicyState { queue, uses }: PolicyState, tick: u64) {
        let position = u64::from(queue.0) << QUEUE_SHIFT | u64::from(uses) << USES_SHIFT | tick & STAMP_MASK;
        self.set_meta(POSITION_MASK, position);
    }

    #[inline]
    pub fn vacate(&mut self) {
        self.set(META, VACANT.to_ne_bytes());
    }

    #[inline]
    fn set_meta(&mut self, mask: u64, bits: u64) {
        self.set(META, (self.read().meta() & !mask | bits).to_ne_bytes());
    }

    #[inline]
    fn set<const N: usize>(&mut self, at: usize, field: [u8; N]) {
        self.bytes[at..at + N].copy_from_slice(&field);
    }
}
