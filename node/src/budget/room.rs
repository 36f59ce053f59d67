//! How far a buffer of replies may grow.

use std::sync::Arc;

use super::Claim;

/// Growing a claim takes a lock, so it grows by more than is needed while that is little.
const MAX_SPARE_BYTES: usize = 64 << 10;

/// The bytes that a buffer of replies may hold. A value that would not fit is counted and not written, and its
/// request runs again once there is room.
pub struct Room {
    limit_bytes: usize,
    /// The room grows with it, up to the second number. Without one the room is fixed.
    claim: Option<(Claim, usize)>,
    missing_bytes: usize,
    borrows: bool,
    /// With its place in the buffer.
    borrowed: Option<(Arc<Vec<u8>>, usize)>,
}

impl Room {
    /// Room that someone else has claimed, such as the node that will receive the replies.
    pub fn fixed(limit_bytes: usize) -> Self {
        Self { limit_bytes, claim: None, missing_bytes: 0, borrows: false, borrowed: None }
    }

    pub fn growing(claim: Claim, max_bytes: usize) -> Self {
        Self {
            limit_bytes: claim.bytes(),
            claim: Some((claim, max_bytes)),
            missing_bytes: 0,
            borrows: false,
            borrowed: None,
        }
    }

    #[inline]
    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    /// Whether a buffer that holds `held_bytes` may take `more_bytes`. After a no, it is no until
    /// [`Room::take_missing`].
    #[inline]
    pub fn admits(&mut self, held_bytes: usize, more_bytes: usize) -> bool {
        held_bytes + more_bytes <= self.limit_bytes || self.grow(held_bytes, more_bytes)
    }

    #[cold]
    fn grow(&mut self, held_bytes: usize, more_bytes: usize) -> bool {
        let needed = held_bytes + more_bytes;
        if self.missing_bytes == 0
            && let Some((claim, max_bytes)) = &mut self.claim
            && needed <= *max_bytes
            && (claim.try_grow(needed + needed.min(MAX_SPARE_BYTES)) || claim.try_grow(needed))
        {
            self.limit_bytes = claim.bytes();
            return true;
        }
        self.missing_bytes += more_bytes.max(1);
        false
    }

    /// Says whether a long string is to be sent from where it is in the store.
    #[inline]
    pub(crate) fn borrowing(&mut self, borrows: bool) -> &mut Self {
        self.borrows = borrows;
        self
    }

    /// Keeps a string that belongs at a place in the buffer, and counts as missing. Returns whether it did.
    pub(crate) fn borrow(&mut self, value: &Arc<Vec<u8>>, at: usize) -> bool {
        if self.borrows {
            self.missing_bytes += value.len();
            self.borrowed = Some((value.clone(), at));
        }
        self.borrows
    }

    pub(crate) fn take_borrowed(&mut self) -> Option<(Arc<Vec<u8>>, usize)> {
        self.borrowed.take()
    }

    /// Whether anything was refused since [`Room::take_missing`].
    #[inline]
    pub fn has_refused(&self) -> bool {
        self.missing_bytes > 0
    }

    /// The bytes that were refused since the last call.
    #[inline]
    pub fn take_missing(&mut self) -> usize {
        std::mem::take(&mut self.missing_bytes)
    }

    /// Changes the claim of a room that has one.
    pub(crate) fn with_claim<T>(&mut self, change: impl FnOnce(&mut Claim) -> T) -> T {
        let (claim, _) = self.claim.as_mut().expect("a room that grows");
        let outcome = change(claim);
        self.limit_bytes = claim.bytes();
        outcome
    }
}
