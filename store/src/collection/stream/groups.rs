//! A stream's consumer groups, their consumers, and the entries that those have not acknowledged.
//!
//! ```text
//! group     number  last id's ms  seq  entries read + 1, or 0
//! consumer  seen  active + 1, or 0
//! pending   delivered  deliveries  the consumer's name
//! ```

use std::ops::Range;

use super::{
    CONSUMERS, GROUPS, PENDING, Stream, StreamId,
    encoding::{numbers, of_option, take_numbers, to_option},
};
use crate::{
    Edit,
    collection::record::{Record, hash_of},
};

pub const MAX_GROUPS: usize = 1 << u16::BITS;
/// Of the hash of a consumer's name.
const NAME_BITS: u32 = 44;

/// How far a group has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Group {
    number: u16,
    pub last_id: StreamId,
    /// How many entries the stream had been given when it got `last_id`, if that is known.
    pub entries_read: Option<u64>,
}

/// Times are in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Consumer {
    pub seen_ms: u64,
    /// When it last got or claimed an entry.
    pub active_ms: Option<u64>,
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pending<'a> {
    pub id: StreamId,
    pub consumer: &'a [u8],
    pub delivered_ms: u64,
    pub deliveries: u64,
}

impl Group {
    fn decode(mut record: Record<'_>) -> Self {
        let [number, ms, seq, read] = take_numbers(&mut record.value);
        Self { number: number as u16, last_id: StreamId { ms, seq }, entries_read: to_option(read) }
    }

    fn consumer_keys(self) -> Range<u64> {
        let first = CONSUMERS + (u64::from(self.number) << NAME_BITS);
        first..first + (1 << NAME_BITS)
    }

    fn consumer_key(self, name: &[u8]) -> u64 {
        self.consumer_keys().start + hash_of(name) % (1 << NAME_BITS)
    }

    fn pending_keys(self) -> Range<u64> {
        let first = PENDING + (u64::from(self.number) << StreamId::KEY_BITS);
        first..first + (1 << StreamId::KEY_BITS)
    }

    fn pending_key(self, id: StreamId) -> u64 {
        self.pending_keys().start + id.key()
    }
}

impl Consumer {
    fn decode(mut record: Record<'_>) -> Self {
        let [seen_ms, active] = take_numbers(&mut record.value);
        Self { seen_ms, active_ms: to_option(active) }
    }
}

impl<'a> Pending<'a> {
    fn decode(mut record: Record<'a>) -> Self {
        let [delivered_ms, deliveries] = take_numbers(&mut record.value);
        Self { id: StreamId::of_name(record.name), consumer: record.value, delivered_ms, deliveries }
    }
}

fn by_name<'a, T>(records: impl Iterator<Item = Record<'a>>, decode: fn(Record<'a>) -> T) -> Vec<(&'a [u8], T)> {
    let mut all: Vec<_> = records.map(|record| (record.name, decode(record))).collect();
    all.sort_unstable_by_key(|&(name, _)| name);
    all
}

impl Stream<'_> {
    pub fn group(&self, name: &[u8]) -> Option<Group> {
        self.0.locate(GROUPS | hash_of(name), name).1.map(Group::decode)
    }

    /// In the order of their names.
    pub fn groups(&self) -> Vec<(&[u8], Group)> {
        by_name(self.records(GROUPS..CONSUMERS), Group::decode)
    }

    pub fn consumer(&self, group: Group, name: &[u8]) -> Option<Consumer> {
        self.0.locate(group.consumer_key(name), name).1.map(Consumer::decode)
    }

    /// In the order of their names.
    pub fn consumers(&self, group: Group) -> Vec<(&[u8], Consumer)> {
        by_name(self.records(group.consumer_keys()), Consumer::decode)
    }

    pub fn pending_count(&self, group: Group) -> usize {
        self.ranks(group.pending_keys()).len()
    }

    pub fn pending_entry(&self, group: Group, id: StreamId) -> Option<Pending<'_>> {
        self.0.locate(group.pending_key(id), &id.name()).1.map(Pending::decode)
    }

    /// Those of all the group's consumers, from an id on.
    pub fn pending(&self, group: Group, from: StreamId) -> impl Iterator<Item = Pending<'_>> + Clone {
        let records = self.0.sorted().range(self.0.locate(group.pending_key(from), &from.name()).0..usize::MAX);
        records.take_while(move |record| record.number < group.pending_keys().end).map(Pending::decode)
    }
}

impl Edit<Stream<'_>> {
    /// The name must be new. Returns `false` if the stream has [`MAX_GROUPS`].
    pub fn create_group(&mut self, name: &[u8], last_id: StreamId, entries_read: Option<u64>) -> bool {
        let mut used: Vec<_> = self.view.records(GROUPS..CONSUMERS).map(|it| Group::decode(it).number).collect();
        used.sort_unstable();
        let free = (0..=u16::MAX).find(|&number| used.get(usize::from(number)) != Some(&number));
        free.map(|number| self.set_group(name, Group { number, last_id, entries_read })).is_some()
    }

    pub fn set_group(&mut self, name: &[u8], Group { number, last_id, entries_read }: Group) {
        let value = numbers([number.into(), last_id.ms, last_id.seq, of_option(entries_read)]);
        self.put(GROUPS | hash_of(name), name, &value);
    }

    /// Returns whether it was there.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.group(name) else { return false };
        self.remove_ranks(self.view.ranks(group.pending_keys()));
        self.remove_ranks(self.view.ranks(group.consumer_keys()));
        self.remove_record(GROUPS | hash_of(name), name)
    }

    pub fn set_consumer(&mut self, group: Group, name: &[u8], Consumer { seen_ms, active_ms }: Consumer) {
        self.put(group.consumer_key(name), name, &numbers([seen_ms, of_option(active_ms)]));
    }

    /// Its pending entries stay. Returns whether it was there.
    pub fn remove_consumer(&mut self, group: Group, name: &[u8]) -> bool {
        self.remove_record(group.consumer_key(name), name)
    }

    pub fn set_pending(&mut self, group: Group, Pending { id, consumer, delivered_ms, deliveries }: Pending<'_>) {
        let mut value = numbers([delivered_ms, deliveries]);
        value.extend_from_slice(consumer);
        self.put(group.pending_key(id), &id.name(), &value);
    }

    /// Returns whether it was pending.
    pub fn acknowledge(&mut self, group: Group, id: StreamId) -> bool {
        self.remove_record(group.pending_key(id), &id.name())
    }
}
