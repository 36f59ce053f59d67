//! Streams. All that a stream has is in one tree of records, so it is logged, copied and saved as any collection is.
//!
//! | Key of the record | Name | Value |
//! |---|---|---|
//! | 0 | | The [`Summary`] |
//! | 1 to 16 | | A template: names of fields, which entries then need not repeat |
//! | [`GROUPS`], and a hash of the name | A group's | See [`groups`] |
//! | [`CONSUMERS`], the group's number, and a hash of the name | A consumer's | |
//! | [`PENDING`], the group's number, and the id's key | The id | |
//! | [`ENTRIES`], and the id's key | The id of the block's last entry | A [block](encoding) |
//!
//! A new entry is a block by itself, so the log gets only that. When there are enough of those, they are packed into one.

mod editing;
mod encoding;
mod groups;
mod id;

use std::ops::{Range, RangeInclusive};

pub use editing::Trim;
use encoding::{Block, numbers, take_number, words};
pub use groups::{Consumer, Group, MAX_GROUPS, Pending};
pub use id::StreamId;

use super::{contents::Contents, record::Record};

const SUMMARY: u64 = 0;
const TEMPLATES: Range<u64> = 1..17;
const GROUPS: u64 = 1 << 60;
const CONSUMERS: u64 = 2 << 60;
const PENDING: u64 = 1 << 62;
const ENTRIES: u64 = 1 << 63;

/// A stream. Unlike other collections, it is there even if it has no entries, and only one that is not there is empty.
#[derive(Clone)]
pub struct Stream<'a>(pub(super) Contents<'a>);

/// What is known of a stream as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Summary {
    pub len: u64,
    /// Zero while there is no entry. The first block may still hold earlier ones, which have been trimmed.
    pub first_id: StreamId,
    /// New entries must come after it, whether or not it is still there.
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    /// How many entries it has ever had.
    pub added: u64,
    /// How many of the last blocks are single entries that wait to be packed, and about their size.
    loose: u64,
    loose_bytes: u64,
}

impl Summary {
    fn encode(self) -> Vec<u8> {
        let Self { len, first_id: first, last_id: last, max_deleted_id: deleted, added, loose, loose_bytes } = self;
        numbers([len, first.ms, first.seq, last.ms, last.seq, deleted.ms, deleted.seq, added, loose, loose_bytes])
    }

    fn decode(mut bytes: &[u8]) -> Self {
        let mut number = || take_number(&mut bytes).unwrap_or(0);
        let len = number();
        let mut id = || StreamId { ms: number(), seq: number() };
        let (first_id, last_id, max_deleted_id) = (id(), id(), id());
        let (added, loose, loose_bytes) = (number(), number(), number());
        Self { len, first_id, last_id, max_deleted_id, added, loose, loose_bytes }
    }
}

/// One entry of a stream.
#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    template: Option<&'a [u8]>,
    words: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// Each name with its value.
    pub fn fields(self) -> impl Iterator<Item = [&'a [u8]; 2]> + Clone {
        let (mut names, mut words) = (self.template.map(words), words(self.words));
        std::iter::from_fn(move || Some([names.as_mut().map_or_else(|| words.next(), Iterator::next)?, words.next()?]))
    }
}

/// Whether storing this record can give a reader who waits something to read.
pub(super) fn is_block(record: Record<'_>) -> bool {
    record.number >= ENTRIES
}

pub(super) fn is_group(record: Record<'_>) -> bool {
    (GROUPS..CONSUMERS).contains(&record.number)
}

pub(super) fn summary_of(contents: &Contents<'_>) -> Summary {
    let first = contents.sorted().get(0).filter(|record| record.number == SUMMARY);
    first.map(|record| Summary::decode(record.value)).unwrap_or_default()
}

impl Stream<'_> {
    pub fn summary(&self) -> Summary {
        summary_of(&self.0)
    }

    /// The ranks of the records that have these keys.
    fn ranks(&self, keys: Range<u64>) -> Range<usize> {
        self.0.sorted().first_from(keys.start).0..self.0.sorted().first_from(keys.end).0
    }

    fn records(&self, keys: Range<u64>) -> impl Iterator<Item = Record<'_>> + Clone {
        let first = self.0.sorted().first_from(keys.start).0;
        self.0.sorted().range(first..usize::MAX).take_while(move |record| record.number < keys.end)
    }

    /// The rank of the block that would hold an id.
    fn rank_of(&self, id: StreamId) -> usize {
        self.0.locate(ENTRIES | id.key(), &id.name()).0
    }

    fn blocks(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Block<'_>> + Clone {
        self.0.sorted().range(ranks).map(Block::of)
    }

    /// Makes entries of ids and bodies. Neighbours mostly have the same template, which is then looked up once.
    fn with_names<'s>(
        &'s self,
        bodies: impl Iterator<Item = (StreamId, &'s [u8])> + Clone,
    ) -> impl Iterator<Item = StreamEntry<'s>> + Clone {
        bodies.scan((0, None), move |known, (id, body)| {
            let (&number, words) = body.split_first()?;
            if number != known.0 {
                *known =
                    (number, (number > 0).then(|| self.0.locate(number.into(), &[]).1.map_or(&[][..], |it| it.value)));
            }
            Some(StreamEntry { id, template: known.1, words })
        })
    }

    /// The ids alone, at less cost than the entries.
    pub fn ids(&self, from: StreamId) -> impl Iterator<Item = StreamId> + Clone {
        self.bodies(from).map(|(id, _)| id)
    }

    fn bodies(&self, from: StreamId) -> impl Iterator<Item = (StreamId, &[u8])> + Clone {
        let from = from.max(self.summary().first_id);
        self.blocks(self.rank_of(from)..usize::MAX).flat_map(move |block| block.entries(from))
    }

    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        let (first, last) = ids.into_inner();
        self.with_names(self.bodies(first).take_while(move |&(id, _)| id <= last))
    }

    /// The same, from the last to the first.
    pub fn range_backwards(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        let (first, last) = (self.summary().first_id.max(*ids.start()), *ids.end());
        let blocks = self.blocks(self.rank_of(first)..self.rank_of(last) + 1).rev();
        let bodies = blocks.flat_map(move |block| block.entries(first).collect::<Vec<_>>().into_iter().rev());
        self.with_names(bodies.filter(move |&(id, _)| id <= last))
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    /// The id of the last entry that is there.
    pub fn top_id(&self) -> Option<StreamId> {
        let last = self.0.sorted().get(self.0.sorted().len().checked_sub(1)?);
        last.filter(|&record| is_block(record)).map(|record| Block::of(record).last)
    }

    /// In how many blocks the entries are.
    pub fn block_count(&self) -> usize {
        self.0.sorted().len() - self.rank_of(StreamId::ZERO)
    }
}
