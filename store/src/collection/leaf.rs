//! The bytes at the bottom of a tree.
//!
//! Leaves of short records all have blocks of one size, and are changed where they are. If each had an allocation of its
//! own length, they would pass through every size as a tree grows, and leave the allocator a third of its memory in holes.

use std::{
    ops::{Deref, Range},
    sync::Arc,
};

/// A leaf is searched in a straight line, so it is short. A longer record gets a leaf of its own.
pub(super) const LEAF_BYTES: usize = 1008;
const ARC_HEADER_BYTES: usize = 16;
/// A leaf's share of the branches above it.
const BRANCH_BYTES_PER_LEAF: usize = 48;

/// One record or more, and perhaps room for others. Clones share the bytes.
#[derive(Clone)]
pub(super) struct Leaf {
    block: Arc<[u8]>,
    used: u32,
}

impl Deref for Leaf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.block[..self.used as usize]
    }
}

impl Leaf {
    pub fn exact(records: &[u8]) -> Self {
        Self { block: records.into(), used: records.len() as u32 }
    }

    /// With room to grow, unless it would be mostly empty.
    pub fn roomy(records: &[u8]) -> Self {
        if !(LEAF_BYTES / 4..=LEAF_BYTES).contains(&records.len()) {
            return Self::exact(records);
        }
        let mut block = [0; LEAF_BYTES];
        block[..records.len()].copy_from_slice(records);
        Self { block: block.into(), used: records.len() as u32 }
    }

    pub fn is_roomy(&self) -> bool {
        self.block.len() == LEAF_BYTES
    }

    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.block) > 1
    }

    /// The memory that it takes. Allocators have four sizes for each power of two, and use whole pages above those.
    pub fn memory_bytes(&self) -> u64 {
        let bytes = self.block.len() + ARC_HEADER_BYTES;
        (bytes.next_multiple_of((bytes.next_power_of_two() / 8).clamp(16, 64 << 10)) + BRANCH_BYTES_PER_LEAF) as u64
    }

    /// Replaces a part where it is, unless the leaf is shared or the result would not suit its block. Returns whether it did.
    pub fn replace(&mut self, part: Range<usize>, new: &[u8]) -> bool {
        let (before, after) = (self.len(), self.len() + new.len() - part.len());
        let suits = after == before || self.is_roomy() && (before.min(LEAF_BYTES / 2)..=LEAF_BYTES).contains(&after);
        let Some(block) = Arc::get_mut(&mut self.block).filter(|_| suits) else { return false };
        if after != before {
            block.copy_within(part.end..before, part.start + new.len());
        }
        block[part.start..part.start + new.len()].copy_from_slice(new);
        self.used = after as u32;
        true
    }
}
