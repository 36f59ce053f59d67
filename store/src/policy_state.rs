//! Where an entry stands with the eviction policy. Its header holds this, and the policy's rules give it meaning.

use std::ops::Range;

/// Seventeen queues hold entries. Two more hold ghosts: the hashes of keys that were evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Queue(pub u8);

impl Queue {
    pub const COUNT: usize = 19;
    pub const FIRST: Self = Self(0);
    /// Where keys with no deadline are set aside while only the others may be evicted. No policy adds to it.
    pub const PINNED: Self = Self(16);
    pub const RESIDENT: Range<u8> = 0..17;
    pub const GHOSTS: [Self; 2] = [Self(17), Self(18)];

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn holds_ghosts(self) -> bool {
        self.0 >= Self::RESIDENT.end
    }

    /// The queues whose bits are set.
    #[inline]
    pub fn each_of(mut bits: u32) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let queue = (bits != 0).then(|| Self(bits.trailing_zeros() as u8))?;
            bits &= bits - 1;
            Some(queue)
        })
    }
}

/// What an entry holds for the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyState {
    pub queue: Queue,
    pub uses: u8,
}

impl PolicyState {
    pub const MAX_USES: u8 = 3;
}

impl From<Queue> for PolicyState {
    #[inline]
    fn from(queue: Queue) -> Self {
        Self { queue, uses: 0 }
    }
}
