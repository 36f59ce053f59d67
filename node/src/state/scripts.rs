//! The sources of the scripts that this node knows by their digests.

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use parking_lot::RwLock;
use ringcache_script::{Digest, InvalidScript, Script};

use super::{ScriptInfo, script_threads::ScriptThreads};

const CAPACITY_BYTES: usize = 8 << 20;
const OVERHEAD_BYTES: usize = 320;
const MAX_VERDICTS: usize = 4096;

/// A bounded cache of scripts that compile. When it is full, those that only `EVAL` brought go before those that
/// `SCRIPT LOAD` did, and the least recently used go first.
#[derive(Default)]
pub struct Scripts {
    table: RwLock<Table>,
    /// Whether each script keeps to its declared keys. That follows from its text, so a flush leaves it true.
    confined: RwLock<HashMap<Digest, bool>>,
    last_micros: AtomicU64,
    running: AtomicU64,
    /// How many [turns](super::LargeTurn) are taken.
    pub(super) large: AtomicU64,
    pub info: ScriptInfo,
    pub(crate) threads: ScriptThreads,
    /// Called on a thread that a script has occupied for a while, so that another can take over its other work.
    pub on_long_run: OnceLock<fn()>,
}

#[derive(Default)]
struct Table {
    entries: HashMap<Digest, Entry>,
    /// By a hash of each source that is far quicker than SHA-1, since `EVAL` brings the source every time.
    digests: HashMap<u64, Digest>,
    bytes: usize,
    /// Stands in for the time. It moves only when a script is added, so that using one writes nothing.
    additions: u64,
}

struct Entry {
    script: Arc<Script>,
    loaded: AtomicBool,
    used: AtomicU64,
}

fn size(script: &Script) -> usize {
    script.source().len() + OVERHEAD_BYTES
}

/// Counts a script as running until it is dropped.
pub struct Running<'s>(&'s AtomicU64);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Scripts {
    /// For a script that is about to lock stripes of the store.
    #[inline]
    pub fn note_running(&self) -> Running<'_> {
        self.running.fetch_add(1, Relaxed);
        Running(&self.running)
    }

    #[inline]
    pub fn are_running(&self) -> bool {
        self.running.load(Relaxed) > 0
    }

    pub fn get(&self, digest: Digest) -> Option<Arc<Script>> {
        self.find(digest, false)
    }

    fn find(&self, digest: Digest, loaded: bool) -> Option<Arc<Script>> {
        self.table.read().find(digest, loaded).cloned()
    }

    /// The script with this source, if it is here.
    pub fn known(&self, source: &[u8]) -> Option<Arc<Script>> {
        let table = self.table.read();
        let digest = *table.digests.get(&table.digests.hasher().hash_one(source))?;
        table.find(digest, false).filter(|script| script.source() == source).cloned()
    }

    /// Checks a source and keeps it. `loaded` says that a client has asked for that.
    pub fn add(&self, source: &[u8], loaded: bool) -> Result<Arc<Script>, InvalidScript> {
        let script = Script::new(source)?;
        // Two sources can be made to share a SHA-1, and one must never run in the place of the other.
        match self.find(script.digest(), loaded) {
            Some(known) if known.source() == source => return Ok(known),
            Some(_) => return Err(InvalidScript::collision()),
            None => ringcache_script::check(&script)?,
        }
        let (script, mut table) = (Arc::new(script), self.table.write());
        if table.bytes + size(&script) > CAPACITY_BYTES {
            table.make_room();
        }
        table.additions += 1;
        let entry = Entry { script: Arc::clone(&script), loaded: loaded.into(), used: table.additions.into() };
        let hash = table.digests.hasher().hash_one(source);
        table.digests.insert(hash, script.digest());
        if table.entries.insert(script.digest(), entry).is_none() {
            table.bytes += size(&script);
        }
        Ok(script)
    }

    pub fn is_confined(&self, digest: Digest) -> Option<bool> {
        self.confined.read().get(&digest).copied()
    }

    pub fn note_confined(&self, digest: Digest, confined: bool) {
        let mut verdicts = self.confined.write();
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        verdicts.insert(digest, confined);
    }

    /// The time for a script that asks. The node's clock counts milliseconds, but rate limiters use the microseconds
    /// to tell requests apart, so no two scripts get the same.
    pub fn unique_micros(&self, unix_ms: u64) -> u64 {
        let clock = unix_ms * 1000;
        // A clock that has been set back is followed.
        let next = |last: u64| if (clock..clock + 10_000_000).contains(&last) { last + 1 } else { clock };
        next(self.last_micros.update(Relaxed, Relaxed, next))
    }

    /// How many scripts there are, and their size.
    pub fn size(&self) -> (usize, usize) {
        let table = self.table.read();
        (table.entries.len(), table.bytes)
    }

    pub fn clear(&self) {
        *self.table.write() = Table::default();
    }
}

impl Table {
    /// Counts as a use.
    fn find(&self, digest: Digest, loaded: bool) -> Option<&Arc<Script>> {
        let entry = self.entries.get(&digest)?;
        if entry.used.load(Relaxed) != self.additions {
            entry.used.store(self.additions, Relaxed);
        }
        if loaded {
            entry.loaded.store(true, Relaxed);
        }
        Some(&entry.script)
    }

    /// Frees a quarter, so that the sorting is rare.
    fn make_room(&mut self) {
        let rank = |(&digest, entry): (&Digest, &Entry)| (entry.loaded.load(Relaxed), entry.used.load(Relaxed), digest);
        let mut order: Vec<_> = self.entries.iter().map(rank).collect();
        order.sort_unstable();
        for (.., digest) in order {
            if self.bytes <= CAPACITY_BYTES / 4 * 3 {
                break;
            }
            self.bytes -= self.entries.remove(&digest).map_or(0, |entry| size(&entry.script));
        }
        self.digests.retain(|_, digest| self.entries.contains_key(digest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_scripts_spares_those_that_are_loaded_or_in_use() {
        let scripts = Scripts::default();
        let add = |source: &str, loaded| scripts.add(source.as_bytes(), loaded).unwrap().digest();
        let (loaded, busy, idle) = (add("return 1", true), add("return 2", false), add("return 3", false));
        for number in 0..200 {
            add(&format!("return {number} {}", " ".repeat(100_000)), false);
            assert!(scripts.get(busy).is_some() && scripts.table.read().bytes <= CAPACITY_BYTES);
        }
        assert!(scripts.get(loaded).is_some() && scripts.get(idle).is_none());
    }
}
