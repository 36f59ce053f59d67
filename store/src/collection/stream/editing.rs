//! Adding entries to a stream, and removing them.

use std::ops::Range;

use super::{
    ENTRIES, SUMMARY, Stream, StreamId, Summary, TEMPLATES,
    encoding::{Block, put_word, words},
};
use crate::{Action, Edit, collection::Record};

/// A block has at most this many entries, as a node of Redis's has, so trimming by whole blocks keeps about as many.
const BLOCK_ENTRIES: u64 = 100;
/// With its record's head, a block then fills one of the allocator's 4 KiB.
const BLOCK_BYTES: u64 = 4040;
/// What an entry is taken to need in a block beside its body.
const ENTRY_BYTES: u64 = 4;
const MAX_TEMPLATE_BYTES: usize = 512;

/// Which entries to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trim {
    MaxLen(u64),
    MinId(StreamId),
}

impl Edit<Stream<'_>> {
    pub(super) fn put(&mut self, number: u64, name: &[u8], value: &[u8]) {
        self.changes.note(Action::Put, Record { name, value, number });
        self.view.0.put(Record { name, value, number });
    }

    /// The same with no search, for a caller that knows which ranks the record takes the place of.
    fn put_at(&mut self, ranks: Range<usize>, record: Record<'_>) {
        self.changes.note(Action::Put, record);
        self.view.0.splice_sorted(ranks, &record.encoded());
    }

    /// Returns whether the record was there.
    pub(super) fn remove_record(&mut self, number: u64, name: &[u8]) -> bool {
        let was_there = self.view.0.delete_numbered(number, name);
        if was_there {
            self.changes.note(Action::Remove, Record::numbered(name, number));
        }
        was_there
    }

    /// The log names a range of keys, and one by one the records that share theirs with a record that stays.
    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        let run = self.view.0.sorted();
        let key = |rank: Option<usize>| Some(run.get(rank?)?.number);
        let (Some(first), Some(last), false) =
            (key(Some(ranks.start)), key(ranks.end.checked_sub(1)), ranks.is_empty())
        else {
            return;
        };
        let from = first + u64::from(key(ranks.start.checked_sub(1)) == Some(first));
        let to = last + u64::from(key(Some(ranks.end)) != Some(last));
        let inner = if from < to { self.view.ranks(from..to) } else { ranks.end..ranks.end };
        for record in run.range(ranks.start..inner.start).chain(run.range(inner.end..ranks.end)) {
            self.changes.note(Action::Remove, Record::numbered(record.name, record.number));
        }
        if !inner.is_empty() {
            self.changes.note_trim(from, to - 1);
        }
        self.view.0.splice_sorted(ranks, &[]);
    }

    fn insert_block(&mut self, rank: usize, (last, block): (StreamId, Vec<u8>)) {
        self.put_at(rank..rank, Record { name: &last.name(), value: &block, number: ENTRIES | last.key() });
    }

    /// It also makes a stream of a key that was not there. The length and the first id must be the stream's own.
    pub fn set_summary(&mut self, summary: Summary) {
        let has_one = self.view.0.sorted().get(0).is_some_and(|first| first.number == SUMMARY);
        self.put_at(0..has_one.into(), Record { name: &[], value: &summary.encode(), number: SUMMARY });
    }

    /// The number of the template for these names, which is made if there is room for it, or else 0.
    fn template<'w>(&mut self, names: impl Iterator<Item = &'w [u8]> + Clone) -> u8 {
        let mut free = TEMPLATES.start;
        // Only the summary comes before them.
        let first_records = self.view.0.sorted().all().take_while(|record| record.number < TEMPLATES.end);
        for template in first_records.filter(|record| record.number != SUMMARY) {
            if words(template.value).eq(names.clone()) {
                return template.number as u8;
            }
            free = template.number + 1;
        }
        if !TEMPLATES.contains(&free) || names.clone().map(|name| name.len() + 1).sum::<usize>() > MAX_TEMPLATE_BYTES {
            return 0;
        }
        let mut template = Vec::new();
        names.for_each(|name| put_word(&mut template, name));
        self.put(free, &[], &template);
        free as u8
    }

    /// `id` must come after the stream's last. `fields` has each name before its value.
    pub fn add<'w>(&mut self, id: StreamId, fields: impl Iterator<Item = &'w [u8]> + Clone) {
        let (mut summary, template) = (self.summary(), self.template(fields.clone().step_by(2)));
        let mut body = Vec::with_capacity(1 + fields.clone().map(|word| word.len() + 2).sum::<usize>());
        body.push(template);
        let kept = fields.enumerate().filter(|(at, _)| template == 0 || at % 2 == 1);
        kept.for_each(|(_, word)| put_word(&mut body, word));
        let bytes = body.len() as u64 + ENTRY_BYTES;
        if summary.loose >= BLOCK_ENTRIES || summary.loose_bytes.saturating_add(bytes) > BLOCK_BYTES {
            self.pack(summary.loose);
            (summary.loose, summary.loose_bytes) = (0, 0);
        }
        self.insert_block(self.view.0.sorted().len(), Block::encode(&[(id, &body)]));
        self.set_summary(Summary {
            len: summary.len.saturating_add(1),
            first_id: if summary.len == 0 { id } else { summary.first_id },
            last_id: id,
            added: summary.added.saturating_add(1),
            loose: summary.loose + 1,
            loose_bytes: summary.loose_bytes + bytes,
            ..summary
        });
    }

    /// The ranks of the last so many blocks.
    fn last_ranks(&self, count: u64) -> Range<usize> {
        let end = self.view.0.sorted().len();
        end - self.block_count().min(count as usize)..end
    }

    fn pack(&mut self, loose: u64) {
        let ranks = self.last_ranks(loose);
        let entries: Vec<_> = self.view.blocks(ranks.clone()).flat_map(|it| it.entries(StreamId::ZERO)).collect();
        if entries.len() > 1 {
            let block = Block::encode(&entries);
            self.remove_ranks(ranks.clone());
            self.insert_block(ranks.start, block);
        }
    }

    /// Returns whether the entry was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let (summary, rank) = (self.summary(), self.view.rank_of(id));
        let Some(block) = self.view.blocks(rank..rank + 1).next() else { return false };
        let (gone, kept): (Vec<_>, Vec<_>) = block.entries(summary.first_id).partition(|&(other, _)| other == id);
        if gone.is_empty() {
            return false;
        }
        let (rest, was_loose) =
            ((!kept.is_empty()).then(|| Block::encode(&kept)), self.last_ranks(summary.loose).contains(&rank));
        self.remove_ranks(rank..rank + 1);
        rest.into_iter().for_each(|block| self.insert_block(rank, block));
        let summary = Summary { max_deleted_id: summary.max_deleted_id.max(id), ..summary };
        self.count_removed(summary, 1, was_loose.into());
        true
    }

    /// The entries before the summary's first id count as gone.
    fn count_removed(&mut self, summary: Summary, entries: u64, loose: u64) {
        let first_id = self.ids(summary.first_id).next().unwrap_or_default();
        let loose = summary.loose.saturating_sub(loose);
        let loose_bytes = summary.loose_bytes.saturating_mul(loose).div_ceil(summary.loose.max(1));
        self.set_summary(Summary { len: summary.len.saturating_sub(entries), first_id, loose, loose_bytes, ..summary });
    }

    /// Removes the oldest entries, and gives their number. With a `limit` it removes only whole blocks, and at most that
    /// many entries, which costs less.
    pub fn trim(&mut self, trim: Trim, limit: Option<u64>) -> u64 {
        let mut summary = self.summary();
        // Whether the entries up to this one can go, if that makes so many.
        let can_go = |id: StreamId, removed: u64| {
            limit.is_none_or(|limit| removed <= limit)
                && match trim {
                    Trim::MaxLen(len) => summary.len.saturating_sub(removed) >= len,
                    Trim::MinId(min) => id < min,
                }
        };
        if summary.len == 0 || !can_go(summary.first_id, 1) {
            return 0;
        }
        let (first, loose) = (self.view.rank_of(StreamId::ZERO), self.last_ranks(summary.loose));
        let (mut end, mut removed, mut first_kept) = (first, 0, summary.first_id);
        // Loose entries count as the one block that they will become.
        let goes_whole = self.top_id().is_some_and(|top| can_go(top, summary.len));
        for block in self.view.blocks(first..if limit.is_none() || goes_whole { loose.end } else { loose.start }) {
            let len = if end == first { block.entries(summary.first_id).count() as u64 } else { block.len() };
            if !can_go(block.last, removed + len) {
                for (id, _) in block.entries(summary.first_id).filter(|_| limit.is_none()) {
                    first_kept = id;
                    if !can_go(id, removed + 1) {
                        break;
                    }
                    removed += 1;
                }
                break;
            }
            (end, removed) = (end + 1, removed + len);
        }
        if removed > 0 {
            self.remove_ranks(first..end);
            summary.first_id = first_kept;
            self.count_removed(summary, removed, end.saturating_sub(loose.start) as u64);
        }
        removed
    }
}
