//! Warm restarts: a node's keys in a file, written at an interval and on a clean stop.
//!
//! A node alone loads its snapshot as it starts. A node in a cluster only checks the file and offers it in its
//! reports, and loads it if the operator appoints it primary for that purpose. All file work is on blocking threads.

mod folder;
mod format;
mod keeping;
mod schedule;

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use folder::Folder;
pub use format::Reader;
use format::{FormatError, Writer};
use keeping::Known;
use parking_lot::Mutex;
use ringcache_store::Copier;
use ringcache_topology::{Slot, SlotSet, SnapshotHeader, SnapshotReport};
pub use schedule::Schedule;

use crate::{clock::Clock, node::Node};

/// About this much is read under one lock.
const STEP_BYTES: usize = 32 << 10;

/// A node's snapshot file, and what is known of it.
pub struct Snapshots {
    folder: Folder,
    interval_ms: u64,
    max_age_ms: Option<u64>,
    /// Its offer is whatever is on disk, however old.
    state: Mutex<SnapshotReport>,
    /// What the file on disk is. Held while a snapshot is written.
    known: Mutex<Known>,
    /// Those who have asked for a snapshot wait here, and not on a thread each.
    asking: tokio::sync::Mutex<()>,
    /// Cuts short a snapshot that the last one is about to replace.
    stopping: AtomicBool,
    pub failures: AtomicU64,
}

impl Snapshots {
    pub fn open(folder: &Path, interval_ms: u64, max_age_ms: Option<u64>) -> io::Result<Self> {
        let state = Mutex::new(SnapshotReport { checking: true, ..SnapshotReport::default() });
        let (known, asking, stopping, failures) = Default::default();
        Ok(Self { folder: Folder::open(folder)?, interval_ms, max_age_ms, state, known, asking, stopping, failures })
    }

    pub fn report(&self, unix_ms: u64) -> SnapshotReport {
        let state = self.state.lock().clone();
        SnapshotReport { offer: state.offer.filter(|header| !self.is_too_old(header, unix_ms)), ..state }
    }

    pub fn path(&self) -> PathBuf {
        self.folder.snapshot()
    }

    pub fn latest_unix_ms(&self) -> Option<u64> {
        self.state.lock().offer.as_ref().map(|header| header.as_of_unix_ms)
    }

    fn is_too_old(&self, header: &SnapshotHeader, unix_ms: u64) -> bool {
        self.max_age_ms.is_some_and(|max| unix_ms.saturating_sub(header.as_of_unix_ms) > max)
    }

    fn complain(&self, problem: String) {
        tracing::warn!("{problem}");
        self.failures.fetch_add(1, Relaxed);
        self.state.lock().problem = Some(problem);
    }

    fn reject(&self, error: FormatError) {
        // An error of the disk may pass, and says nothing against the file.
        let aside = (!matches!(error, FormatError::Unreadable(_))).then(|| self.folder.set_aside().ok()).flatten();
        let kept = aside.map(|path| format!("; it is kept as {}", path.display())).unwrap_or_default();
        self.state.lock().offer = None;
        self.complain(format!("cannot use the snapshot {}: {error}{kept}", self.folder.snapshot().display()));
    }

    /// Reads through the file that the node found at its start. A node alone also loads it.
    pub fn inspect(&self, node: &Node, clock: &Clock) {
        let found = || {
            let Some(identity) = self.folder.identity()? else { return Ok(None) };
            let (mut reader, header) = Reader::begin(File::open(self.folder.snapshot())?)?;
            let is_usable = header.cluster_uid == node.snapshot().topology.cluster_uid
                && !self.is_too_old(&header, clock.now().unix_ms);
            if is_usable && !node.clustered {
                load(node, clock, reader, &header, || true).inspect_err(|_| node.drop_all_keys(clock.now()))?;
                *self.known.lock() = Known::Replaceable(identity);
                return Ok(Some(header));
            }
            let mut has_keys = false;
            while let Some(effects) = reader.next()? {
                has_keys |= !effects.is_empty();
            }
            *self.known.lock() =
                if has_keys { Known::NotLoaded(identity, header.clone()) } else { Known::Replaceable(identity) };
            Ok(is_usable.then_some(header))
        };
        match found() {
            Ok(offer) => self.state.lock().offer = offer,
            Err(error) => self.reject(error),
        }
        self.state.lock().checking = false;
        self.settle(node, clock);
        node.signals.changed();
    }

    /// Loads the snapshot if the node has been appointed to. Whatever happens, the node then serves.
    fn restore(&self, node: &Node, clock: &Clock) {
        let Some(term) = node.restoring(&node.view()) else { return };
        let attempt = || {
            let (identity, (reader, header)) =
                (self.folder.identity()?, Reader::begin(File::open(self.folder.snapshot())?)?);
            let wanted = || node.restoring(&node.view()) == Some(term);
            load(node, clock, reader, &header, wanted)?;
            identity.filter(|_| wanted()).into_iter().for_each(|it| *self.known.lock() = Known::Replaceable(it));
            Ok(())
        };
        let outcome = attempt().map_err(|error| self.reject(error));
        node.end_restore(term, outcome.is_ok(), clock.now());
    }

    fn save(&self, node: &Node, clock: &Clock, last: bool) -> Result<(), NotSaved> {
        let (mut known, started) = (self.known.lock(), Instant::now());
        let copy =
            node.describe_copy(clock.now()).filter(|_| !self.state.lock().checking).ok_or(NotSaved::NoWholeCopy)?;
        let wanted = || node.still_has(&copy) && (last || !self.stopping.load(Relaxed));
        let saved = self.make_way(&mut known, node, clock).and_then(|()| {
            self.folder.replace(|file| {
                let keys = write(node, file, &copy.header, &copy.slots, wanted)?;
                // Somebody may have copied a backup into the folder meanwhile.
                self.make_way(&mut known, node, clock).map(|()| keys)
            })
        });
        let outcome = match saved {
            Ok(keys) => {
                tracing::info!(keys, ms = started.elapsed().as_millis() as u64, "saved a snapshot");
                *known = self.folder.identity().ok().flatten().map_or(Known::Nothing, Known::Replaceable);
                let mut state = self.state.lock();
                (state.offer, state.problem) = (Some(copy.header), None);
                Ok(())
            }
            Err(_) if !wanted() => return Err(NotSaved::NoWholeCopy),
            Err(error) => {
                let problem =
                    format!("cannot save the snapshot {}: {error}; any earlier one is kept", self.path().display());
                self.complain(problem.clone());
                Err(NotSaved::Failed(problem))
            }
        };
        node.signals.changed();
        outcome
    }
}

/// Why no snapshot was written.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotSaved {
    #[error("has no whole copy of its shard just now")]
    NoWholeCopy,
    #[error("{0}")]
    Failed(String),
}

/// One slot is locked at a time, so each key is as it was at some moment of the writing.
fn write(
    node: &Node,
    file: impl io::Write + io::Seek,
    header: &SnapshotHeader,
    slots: &SlotSet,
    wanted: impl Fn() -> bool,
) -> io::Result<u64> {
    let mut writer = Writer::begin(file, header)?;
    node.store.dictionary().map_or(Ok(()), |dictionary| writer.add_dictionary(&dictionary))?;
    let mut copier = Copier::snapshot(slots.iter().map(Slot::number), header.as_of_unix_ms);
    let mut has_more = true;
    while has_more {
        has_more = copier.step(&node.store, STEP_BYTES, |effect| writer.add(effect));
        writer.write_if_full()?;
        if !wanted() {
            return Err(io::ErrorKind::Interrupted.into());
        }
    }
    writer.finish()
}

fn load(
    node: &Node,
    clock: &Clock,
    mut reader: Reader<File>,
    header: &SnapshotHeader,
    wanted: impl Fn() -> bool,
) -> Result<(), FormatError> {
    let (view, started, mut keys) = (node.snapshot(), Instant::now(), 0);
    let slots = view.own_shard().map(|shard| header.usable_slots(&view.topology, shard)).unwrap_or_default();
    // Holding it keeps it from being freed before the first value needs it.
    let _dictionary = reader.dictionary.take().and_then(|dictionary| node.store.adopt(dictionary));
    while let Some(effects) = reader.next()? {
        let Some(stored) = node.restore_keys(&view, &slots, effects, clock.now()).filter(|_| wanted()) else {
            return Ok(());
        };
        keys += stored;
    }
    let age_seconds = clock.now().unix_ms.saturating_sub(header.as_of_unix_ms) / 1000;
    tracing::info!(keys, ms = started.elapsed().as_millis() as u64, age_seconds, "loaded a snapshot");
    Ok(())
}
