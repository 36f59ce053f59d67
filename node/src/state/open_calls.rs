//! The calls with writes that this node has sent and may yet repeat. Shards keep their records for no others.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use ringcache_topology::{MAX_SHARDS, ShardId};

use super::Node;
use crate::log::notes::CallId;

/// Each shard's calls are numbered apart, so that one which is down does not make the others keep their records.
pub struct OpenCalls(Box<[Mutex<Numbers>]>);

#[derive(Default)]
struct Numbers {
    last: u64,
    open: BTreeSet<u64>,
}

/// A call that may be repeated until this is dropped.
pub struct OpenCall<'n> {
    pub id: CallId,
    numbers: &'n Mutex<Numbers>,
}

impl Default for OpenCalls {
    fn default() -> Self {
        Self((0..MAX_SHARDS).map(|_| Mutex::default()).collect())
    }
}

impl OpenCalls {
    fn of(&self, shard: ShardId) -> &Mutex<Numbers> {
        &self.0[usize::from(shard.0) % self.0.len()]
    }

    pub fn any_to(&self, shard: ShardId) -> bool {
        !self.of(shard).lock().open.is_empty()
    }
}

impl Node {
    pub(crate) fn open_call(&self, shard: ShardId) -> OpenCall<'_> {
        let numbers = self.open_calls.of(shard);
        let Numbers { last, open } = &mut *numbers.lock();
        *last += 1;
        let floor = open.first().copied().unwrap_or(*last);
        open.insert(*last);
        OpenCall { id: CallId { origin: self.incarnation, number: *last, floor }, numbers }
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        self.numbers.lock().open.remove(&self.id.number);
    }
}
