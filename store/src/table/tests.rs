//! Work is counted in entries that are hashed again and in groups that are searched.

use std::cell::Cell as Counter;

use super::*;
use crate::key::Placer;

const ENTRIES: u32 = 150_000;
/// A table's worth, and the odd part of a split that grows at once.
const MAX_REHASHED: usize = 3 * SPLIT_ENTRIES;

struct Slot {
    table: Table,
    heap: Heap,
    placer: Placer,
    rehashed: Counter<usize>,
    most_rehashed: usize,
    probes: usize,
}

impl Slot {
    fn filled(deadline: impl Fn(u32) -> u64) -> Self {
        let (table, heap, rehashed) = Default::default();
        let mut slot = Self { table, heap, placer: Placer::new(|_| 0, [1, 2]), rehashed, most_rehashed: 0, probes: 0 };
        (0..ENTRIES).for_each(|n| slot.insert(n, Deadline(deadline(n))));
        slot
    }

    fn change(&mut self, change: impl FnOnce(&mut Table, &Heap, &dyn Fn(Entry<'_>) -> Place)) {
        let before = self.rehashed.get();
        change(&mut self.table, &self.heap, &|entry| {
            self.rehashed.update(|count| count + 1);
            self.placer.place(entry.key())
        });
        self.most_rehashed = self.most_rehashed.max(self.rehashed.get() - before);
    }

    fn insert(&mut self, n: u32, deadline: Deadline) {
        let key = format!("{{tag}}:{n}");
        let (place, handle) = (self.placer.place(key.as_bytes()), self.heap.allocate(key.as_bytes(), &[], deadline));
        self.change(|table, heap, place_of| table.insert(heap, place, handle, place_of));
    }

    fn cell_of(&self, handle: Handle) -> (Place, Cell) {
        let place = self.placer.place(self.heap.get(handle).key());
        (place, self.table.cell_of(place, handle))
    }

    fn remove(&mut self, handle: Handle) {
        let (place, at) = self.cell_of(handle);
        self.probes += self.table.flat(place.hash).probes(at);
        self.change(|table, heap, place_of| table.remove(heap, place, at, place_of));
    }

    /// Returns the number of steps.
    fn sweep(&mut self, now_ms: u64) -> usize {
        let steps = (1..).find(|_| {
            let mut expired = Vec::new();
            let finished = self.table.collect_expired(&self.heap, now_ms, 500, &mut expired);
            assert!(expired.len() < 520);
            expired.into_iter().for_each(|handle| self.remove(handle));
            finished
        });
        steps.unwrap()
    }
}

#[test]
fn growing_and_expiring_take_small_steps_and_linear_work() {
    let mut slot = Slot::filled(|_| 1);
    assert_eq!(slot.table.handles().count(), ENTRIES as usize);
    assert!(slot.sweep(2) <= ENTRIES as usize / 400);
    assert!(matches!(&slot.table, Table::Flat(flat) if flat.len() == 0));
    assert!(slot.most_rehashed <= MAX_REHASHED, "{}", slot.most_rehashed);
    assert!(slot.rehashed.get() <= 12 * ENTRIES as usize, "{}", slot.rehashed.get());
    assert!(slot.probes <= 5 * ENTRIES as usize, "{}", slot.probes);
}

#[test]
fn a_sweep_finds_a_few_expired_entries_among_many_in_one_step() {
    let mut slot = Slot::filled(|n| if n % 10_000 == 0 { 1 } else { 100 });
    let lasting = slot.table.handles().find(|&handle| slot.heap.get(handle).deadline() == Deadline(100)).unwrap();
    assert_eq!((slot.sweep(2), slot.table.len()), (1, ENTRIES as usize - 15));

    slot.heap.get_mut(lasting).set_deadline(Deadline(5));
    slot.table.note_deadline(slot.cell_of(lasting).1, Deadline(5));
    assert_eq!((slot.sweep(6), slot.table.len()), (1, ENTRIES as usize - 16));
}

#[test]
fn deadlines_that_were_put_off_are_read_in_steps() {
    let mut slot = Slot::filled(|_| 1);
    slot.table.handles().for_each(|handle| slot.heap.get_mut(handle).set_deadline(Deadline::NEVER));
    assert!(slot.sweep(2) >= ENTRIES as usize / (500 * 11));
    assert_eq!((slot.sweep(2), slot.table.len()), (1, ENTRIES as usize));
}

#[test]
fn a_scan_sees_each_lasting_entry_once_across_splits_and_merges() {
    let mut slot = Slot::filled(|n| if n < 100 { u64::MAX } else { 1 });
    let (mut seen, mut next, mut turns) = (Vec::new(), Some(0), 0);
    while let Some(from) = next {
        let mut visits = 0;
        let place_of = |entry: Entry<'_>| slot.placer.place(entry.key());
        next = slot.table.scan(&slot.heap, from, place_of, |entry| {
            visits += 1;
            seen.extend((entry.deadline() == Deadline::NEVER).then(|| entry.key().to_vec()));
        });
        assert!(visits < 50);
        if seen.len() / 20 > turns {
            turns += 1;
            match turns % 2 {
                0 => (100..40_000).for_each(|n| slot.insert(n, Deadline(1))),
                _ => _ = slot.sweep(2),
            }
        }
    }
    assert_eq!(seen.len(), 100);
    seen.sort_unstable();
    seen.dedup();
    assert_eq!(seen.len(), 100);
}

#[test]
fn a_table_is_taken_apart_in_small_parts_and_stays_usable_meanwhile() {
    let (mut slot, mut taken) = (Slot::filled(|_| 1), 0);
    while slot.table.len() > 0 {
        let part = slot.table.take_part();
        assert!((1..=2 * SPLIT_ENTRIES).contains(&part.len()) && part.handles().count() == part.len());
        let remaining = slot.table.handles().next();
        taken += part.len() + remaining.inspect(|&handle| slot.remove(handle)).iter().len();
    }
    assert_eq!(taken, ENTRIES as usize);
}
