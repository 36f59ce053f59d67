//! Tokens that show that a key has not changed since they were issued.
//!
//! Nobody has to hand a token back: the table is bounded, and forgetting a token only makes its holder try again.

use foldhash::HashMap;

use crate::Place;

const MAX_PER_STRIPE: usize = 1024;

/// Stands for a key as it was at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchToken(pub u64);

pub(crate) struct Watches {
    /// Keyed by hash. Two keys with one hash void each other's token, which is safe.
    tokens: HashMap<Place, u64>,
    next: u64,
}

impl Watches {
    /// Tokens count up from a random start, so that another node's token is never taken for one of ours.
    pub fn new(seed: u64) -> Self {
        Self { tokens: HashMap::default(), next: seed >> 2 }
    }

    pub fn is_empty(&self) -> bool {
        self.tokens.is_empty()
    }

    pub fn issue(&mut self, place: Place) -> WatchToken {
        if self.tokens.len() >= MAX_PER_STRIPE {
            let oldest_kept = self.next - MAX_PER_STRIPE as u64 / 2;
            self.tokens.retain(|_, token| *token >= oldest_kept);
        }
        WatchToken(*self.tokens.entry(place).or_insert_with(|| {
            self.next += 1;
            self.next
        }))
    }

    pub fn holds(&self, place: Place, token: WatchToken) -> bool {
        self.tokens.get(&place) == Some(&token.0)
    }

    pub fn void_slot(&mut self, slot: u16) {
        self.tokens.retain(|place, _| place.slot != slot);
    }

    #[inline]
    pub fn void(&mut self, place: Place) {
        if !self.tokens.is_empty() {
            self.tokens.remove(&place);
        }
    }
}
