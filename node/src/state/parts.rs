//! A primary's parts of work that spans shards.
//!
//! A part never changes the node's own store before it commits. A key that it writes is first copied to the *workspace*,
//! a second store, where the commands run and leave their effects. A large value shares its memory with its copy, so that
//! costs little. Replicas, snapshots and moves therefore see only committed data, and undoing a part is forgetting it.
//!
//! One workspace serves all parts, because a part holds the lock of every key that it has there.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use futures::channel::oneshot;
use parking_lot::Mutex;
use ringcache_store::{Authority, Effect, Key, Store};

use super::{Node, View};
use crate::{
    clock::Now,
    log::{
        effects::{self, Entries},
        notes::WorkId,
    },
    messages::Message,
};

/// A key's database and name.
pub type Name = (u8, Box<[u8]>);

pub fn name_of(key: Key<'_>) -> Name {
    (key.db(), key.bytes.into())
}

/// How far a part has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// It may be ended at any time, and its work then starts again.
    #[default]
    Running,
    /// Only its leader's decision ends it.
    Prepared,
    Ended,
}

/// Whose a key in the workspace is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    ThisShard,
    /// It was brought here for one command, and its changes are for its owner to commit.
    AnotherShard,
}

/// What one attempt at some work has done in this shard.
#[derive(Default)]
pub struct Part {
    pub stage: Stage,
    /// When its leader was last heard from.
    pub heard_ms: u64,
    /// The time at which all its commands run, as a script's do in one shard.
    pub unix_ms: Option<u64>,
    /// The slots of this shard that it has used.
    pub slots: BTreeSet<u16>,
    /// Its keys in the workspace.
    pub copies: BTreeMap<Name, Owner>,
    /// The effects to apply when it commits, one after another.
    pub effects: Vec<u8>,
    /// How much more memory its keys take in the workspace than in the store.
    pub added_bytes: u64,
    pub messages: Vec<Message>,
    /// The tracking client that the writes are of, or zero.
    pub writer: u64,
    /// They are dropped when it ends, which tells those who wait for that.
    watchers: Vec<oneshot::Sender<()>>,
}

impl Part {
    pub fn add_effect(&mut self, effect: Effect<'_>) {
        effects::encode(effect, &mut self.effects);
    }

    /// Takes the effects, as an entry of a log.
    pub fn take_entry(&mut self) -> Vec<u8> {
        let (effects, mut entry) = (std::mem::take(&mut self.effects), Vec::new());
        if !effects.is_empty() {
            effects::put_sized(&mut entry, &effects);
        }
        entry
    }
}

/// The parts on one node, and the work that it leads.
#[derive(Default)]
pub struct Parts {
    all: Mutex<BTreeMap<WorkId, Arc<Mutex<Part>>>>,
    /// Most caches never need one.
    workspace: OnceLock<Store>,
    /// Attempts that this node leads and may yet decide.
    pub led: Mutex<BTreeSet<WorkId>>,
    /// Decisions that every other shard has applied, and that the log can forget.
    pub confirmed: Mutex<BTreeSet<WorkId>>,
}

impl Parts {
    pub fn get(&self, work: WorkId) -> Option<Arc<Mutex<Part>>> {
        self.all.lock().get(&work).cloned()
    }

    pub fn open(&self, work: WorkId, clock_ms: u64) -> Arc<Mutex<Part>> {
        let new = || Arc::new(Mutex::new(Part { heard_ms: clock_ms, ..Part::default() }));
        self.all.lock().entry(work).or_insert_with(new).clone()
    }

    pub fn list(&self) -> Vec<(WorkId, Arc<Mutex<Part>>)> {
        self.all.lock().iter().map(|(&work, part)| (work, part.clone())).collect()
    }

    /// For each part that is prepared, a future that ends when the part does.
    pub fn ends_of_prepared(&self) -> Vec<oneshot::Receiver<()>> {
        let watch = |(_, part): (WorkId, Arc<Mutex<Part>>)| {
            let mut part = Some(part.lock()).filter(|part| part.stage == Stage::Prepared)?;
            let (watcher, end) = oneshot::channel();
            part.watchers.retain(|earlier| !earlier.is_canceled());
            part.watchers.push(watcher);
            Some(end)
        };
        self.list().into_iter().filter_map(watch).collect()
    }

    /// Frees some of the large values that have left the workspace. Returns whether more is left.
    pub fn reclaim(&self) -> bool {
        self.workspace.get().is_some_and(Store::reclaim)
    }
}

impl Node {
    pub(crate) fn workspace(&self) -> &Store {
        let workspace = self.parts.workspace.get_or_init(|| self.store.scratch());
        if workspace.limits() != self.store.limits() {
            workspace.set_limits(self.store.limits());
        }
        workspace
    }

    /// Takes a part's keys out of the workspace.
    pub(crate) fn drop_copies(&self, part: &mut Part) {
        for (database, name) in std::mem::take(&mut part.copies).into_keys() {
            let key = self.store.key(&name).in_db(database);
            self.workspace().session(0, Authority::Borrowed, ()).lock([key.place.slot()]).attach(key, None);
        }
        self.parts.workspace.get().inspect(|workspace| workspace.help_reclaim(part.added_bytes));
    }

    /// Forgets a part, and hands on its keys.
    pub(crate) fn end_part(&self, work: WorkId, part: &mut Part) {
        self.drop_copies(part);
        *part = Part { stage: Stage::Ended, ..Part::default() };
        self.parts.all.lock().remove(&work);
        self.locks.release(work);
    }

    /// Takes the keys away from some work, unless it is prepared. Returns whether it has none left.
    pub(crate) fn wound(&self, work: WorkId) -> bool {
        let Some(part) = self.parts.get(work) else {
            self.locks.release(work);
            return true;
        };
        let mut part = part.lock();
        if part.stage == Stage::Running {
            self.end_part(work, &mut part);
        }
        part.stage == Stage::Ended
    }

    /// For a new term: the parts of the old one end, and a new primary takes up those that its log has as prepared.
    pub(super) fn take_over_parts(&self, view: &View, now: Now) {
        self.parts.list().into_iter().for_each(|(work, part)| self.end_part(work, &mut part.lock()));
        self.parts.confirmed.lock().clear();
        let prepared = view.led_shard().map(|_| self.log.lock().notebook.prepared.clone());
        for (work, entry) in prepared.into_iter().flatten() {
            self.parts.open(work, now.clock_ms).lock().stage = Stage::Prepared;
            let effects = Entries::decode(&entry).map(|entries| entries.effects).unwrap_or_default();
            for name in effects.into_iter().filter_map(effects::key_of) {
                // Only a request that waited for its turn in the old term can be in the way.
                while let Err(turn) = self.locks.acquire(work, self.store.place(name))
                    && self.wound(turn.holder)
                {}
            }
        }
    }
}
