//! The keys that some work is known to need.

use std::collections::BTreeMap;

use ringcache_topology::SLOT_COUNT;

use super::too_much;
use crate::{
    commands::{
        KeyCursor, Outcome, Request, ScanOptions,
        holds::{Depth, Want},
    },
    routing::{Requester, Router, scan_page},
    scripting::Listing,
};

const MAX_KEYS: usize = 100_000;
/// How many keys the shards read for one step of a listing.
const PAGE_KEYS: usize = 4096;

/// What one attempt hands on to the next.
pub struct Plan {
    /// By database and name.
    pub(super) keys: BTreeMap<(u8, Vec<u8>), Want>,
    /// Listings whose keys are among `keys`, each with the slot before which it ended.
    listed: Vec<(Listing, usize)>,
    pub(super) unlisted: Vec<Listing>,
    pub(super) seed: u32,
    pub(super) unix_micros: Option<u64>,
    /// The hits and misses of the work have been counted already.
    pub reads_are_counted: bool,
}

impl Plan {
    /// `seed` is for the random numbers of scripts, which must be the same in every attempt.
    pub fn new(seed: u32) -> Self {
        let (keys, listed, unlisted, unix_micros, reads_are_counted) = Default::default();
        Self { keys, listed, unlisted, seed, unix_micros, reads_are_counted }
    }

    /// Makes the work depend on a key being as it was when the token was given.
    pub fn watch(&mut self, database: u8, key: &[u8], token: u64) {
        self.keys.entry((database, key.into())).or_default().watch = Some(token);
    }

    pub(super) fn add(&mut self, database: u8, key: Vec<u8>, depth: Depth) {
        let want = self.keys.entry((database, key)).or_default();
        want.depth = want.depth.max(depth);
    }

    pub(super) fn add_declared(&mut self, request: Request<'_>) {
        Depth::of_keys(request).for_each(|(key, depth)| self.add(key.db(), key.bytes.into(), depth));
    }

    /// The slot before which all keys of a listing are in the plan, if that is far enough.
    pub(super) fn covers(&self, wanted: &Listing) -> Option<usize> {
        let least_end = if wanted.complete { SLOT_COUNT } else { wanted.first_slot + 1 };
        let covering = self.listed.iter().filter(|(listing, end)| {
            let includes = listing.pattern == wanted.pattern || listing.pattern == b"*";
            listing.database == wanted.database
                && includes
                && listing.first_slot <= wanted.first_slot
                && *end >= least_end
        });
        covering.map(|&(_, end)| end).max()
    }

    /// Asks the shards for the keys of the listings that the last attempt lacked.
    pub(super) async fn complete_listings(&mut self, router: &Router, who: Requester) -> Outcome {
        for listing in std::mem::take(&mut self.unlisted) {
            if self.covers(&listing).is_some() {
                continue;
            }
            // A script that scans page by page starts again whenever it passes the listed slots, so each listing goes
            // twice as far as the one before.
            let mut pages_left = if listing.complete { usize::MAX } else { 1 << self.listed.len().min(20) };
            let options = ScanOptions::matching(&listing.pattern, PAGE_KEYS);
            let mut next = Some(KeyCursor(listing.first_slot as u64));
            while let Some(from) = next.filter(|from| pages_left > 0 || from.slot() == listing.first_slot) {
                let page = scan_page(router, who, listing.database, from, &options).await?;
                page.keys.into_iter().for_each(|key| self.add(listing.database, key, Depth::Presence));
                self.check_size()?;
                (next, pages_left) = (page.next, pages_left.saturating_sub(1));
            }
            self.listed.push((listing, next.map_or(SLOT_COUNT, KeyCursor::slot)));
        }
        self.check_size()
    }

    fn check_size(&self) -> Outcome {
        if self.keys.len() <= MAX_KEYS { Ok(()) } else { Err(too_much(&format!("it needs more than {MAX_KEYS} keys"))) }
    }
}
