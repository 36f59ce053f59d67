//! The near cache's table. No I/O, and time is an argument.
//!
//! A reply and an invalidation of its key can be handled in either order. So a read first leaves a placeholder, an
//! invalidation removes whatever is there, and the reply is kept only if its placeholder still is.

use std::time::Instant;

use lru::LruCache;

use crate::format::Payload;

/// An entry's node, its share of the index, and the headers of its allocations.
const OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(u64);

enum Entry {
    Awaited(Ticket),
    Kept { payload: Payload, until: Instant },
}

fn size_bytes(name: &str, entry: &Entry) -> usize {
    let payload = if let Entry::Kept { payload: Some(bytes), .. } = entry { bytes.len() } else { 0 };
    OVERHEAD_BYTES + name.len() + payload
}

pub(super) struct Table {
    entries: LruCache<String, Entry>,
    bytes: usize,
    max_bytes: usize,
    tickets: u64,
}

impl Table {
    pub fn new(max_bytes: usize) -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0, max_bytes, tickets: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&mut self, name: &str, now: Instant) -> Option<Payload> {
        match self.entries.get(name)? {
            Entry::Kept { payload, until } if now < *until => Some(payload.clone()),
            _ => None,
        }
    }

    /// Reads that overlap share a ticket. Otherwise each would void the last, and a hot key would never be kept.
    pub fn expect(&mut self, name: &str) -> Ticket {
        if let Some(Entry::Awaited(ticket)) = self.entries.peek(name) {
            return *ticket;
        }
        self.tickets += 1;
        self.insert(name, Entry::Awaited(Ticket(self.tickets)));
        Ticket(self.tickets)
    }

    /// Ends the read that was given `ticket`, with what to keep and until when, if anything.
    pub fn settle(&mut self, name: &str, ticket: Ticket, kept: Option<(Payload, Instant)>) {
        if matches!(self.entries.peek(name), Some(Entry::Awaited(awaited)) if *awaited == ticket) {
            match kept {
                Some((payload, until)) => self.insert(name, Entry::Kept { payload, until }),
                None => self.remove(name),
            }
        }
    }

    fn insert(&mut self, name: &str, entry: Entry) {
        self.remove(name);
        let bytes = size_bytes(name, &entry);
        if bytes > self.max_bytes {
            return;
        }
        while self.bytes + bytes > self.max_bytes
            && let Some((name, entry)) = self.entries.pop_lru()
        {
            self.bytes -= size_bytes(&name, &entry);
        }
        self.bytes += bytes;
        self.entries.put(name.into(), entry);
    }

    pub fn remove(&mut self, name: &str) {
        self.bytes -= self.entries.pop(name).map_or(0, |entry| size_bytes(name, &entry));
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn value(bytes: usize, now: Instant) -> Option<(Payload, Instant)> {
        Some((Some(vec![0; bytes].into()), now + Duration::from_secs(1)))
    }

    #[test]
    fn a_reply_that_an_invalidation_overtook_is_not_kept() {
        let now = Instant::now();
        for invalidate in [|table: &mut Table| table.remove("a"), Table::clear] {
            let mut table = Table::new(1000);
            let early = table.expect("a");
            invalidate(&mut table);
            let late = table.expect("a");
            table.settle("a", early, value(1, now));
            assert_eq!(table.get("a", now), None);
            table.settle("a", late, value(2, now));
            table.settle("a", early, value(1, now));
            assert_eq!(table.get("a", now).flatten().unwrap().len(), 2);
        }
    }

    #[test]
    fn the_first_of_overlapping_reads_is_kept_until_its_deadline() {
        let (mut table, now) = (Table::new(1000), Instant::now());
        let (first, _) = (table.expect("a"), table.expect("a"));
        table.settle("a", first, value(1, now));
        assert!(table.get("a", now).is_some());
        assert!(table.get("a", now + Duration::from_secs(1)).is_none());
    }

    #[test]
    fn the_least_recently_read_go_first_and_a_giant_evicts_nothing() {
        let (mut table, now) = (Table::new(1000), Instant::now());
        for (name, bytes) in [("a", 150), ("b", 150), ("c", 150), ("d", 150), ("giant", 1000)] {
            let ticket = table.expect(name);
            table.settle(name, ticket, value(bytes, now));
            table.get("a", now);
        }
        let kept = ["a", "b", "c", "d", "giant"].map(|name| table.get(name, now).is_some());
        assert_eq!((kept, table.bytes()), ([true, false, true, true, false], 3 * (OVERHEAD_BYTES + 151)));
    }
}
