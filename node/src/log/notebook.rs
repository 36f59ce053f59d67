//! What the notes of a log add up to. A primary and its replicas each keep it, so a promoted replica can go on from it.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringcache_topology::ShardId;

use super::{
    notes::{self, Note, WorkId},
    records::Records,
};

/// The notes that still matter.
#[derive(Default)]
pub struct Notebook {
    pub records: Records,
    pub max_record_bytes: usize,
    /// This shard's parts of work that others lead, each as the entry that it would apply.
    pub prepared: BTreeMap<WorkId, Bytes>,
    /// Work that this shard has decided, and the other shards that have a part in it.
    pub decided: BTreeMap<WorkId, Vec<ShardId>>,
}

impl Notebook {
    #[inline]
    pub fn add(&mut self, note: Note<'_>) {
        match note {
            Note::Replies(call, replies) => {
                self.records.add(call, replies);
                self.records.trim(self.max_record_bytes);
            }
            Note::Prepared(work, entry) => _ = self.prepared.insert(work, Bytes::copy_from_slice(entry)),
            Note::Resolved(work) => _ = self.prepared.remove(&work),
            Note::Decided(work, shards) => _ = self.decided.insert(work, notes::decode_shards(shards)),
            Note::Forgotten(work) => _ = self.decided.remove(&work),
        }
    }

    /// For a log that begins anew.
    pub fn clear(&mut self) {
        *self = Self { max_record_bytes: self.max_record_bytes, ..Self::default() };
    }

    /// Entries from which a replica that takes a new copy makes the same notebook.
    pub fn entries(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.records.notes().for_each(|note| note.put_entry(&mut out));
        self.prepared.iter().for_each(|(&work, entry)| Note::Prepared(work, entry).put_entry(&mut out));
        for (&work, shards) in &self.decided {
            Note::Decided(work, &notes::encode_shards(shards)).put_entry(&mut out);
        }
        out
    }
}
