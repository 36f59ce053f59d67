//! Keeps a snapshot that the node did not load from being overwritten, unless the shard's keys grew out of it.

use std::io;

use ringcache_topology::SnapshotHeader;

use super::{Snapshots, folder::FileIdentity};
use crate::{clock::Clock, node::Node};

/// What the node knows of the file in its folder.
#[derive(Default)]
pub(super) enum Known {
    #[default]
    Nothing,
    /// It was there at the start, and has keys.
    NotLoaded(FileIdentity, SnapshotHeader),
    /// The node wrote it or loaded it, or it holds nothing that would be lost.
    Replaceable(FileIdentity),
}

impl Snapshots {
    /// Whether the file's fate is open, and can be decided now that the node has its keys from elsewhere.
    pub(super) fn is_unsettled(&self, node: &Node, clock: &Clock) -> bool {
        self.known.try_lock().is_some_and(|known| matches!(*known, Known::NotLoaded(..)))
            && node.restoring(&node.snapshot()).is_none()
            && node.describe_copy(clock.now()).is_some()
    }

    /// Decides that at once, so that people hear of a backup that was passed over long before the next snapshot is due.
    pub(super) fn settle(&self, node: &Node, clock: &Clock) {
        if self.is_unsettled(node, clock) {
            let mut known = self.known.lock();
            if let Err(error) = self.make_way(&mut known, node, clock) {
                *known = Known::Nothing;
                self.complain(format!("cannot set the snapshot {} aside: {error}", self.path().display()));
            }
        }
    }

    /// Afterwards any file under the snapshot's name may be replaced.
    pub(super) fn make_way(&self, known: &mut Known, node: &Node, clock: &Clock) -> io::Result<()> {
        let (view, on_disk) = (node.snapshot(), self.folder.identity()?);
        let why = match (&*known, on_disk) {
            (_, None) => None,
            (Known::Replaceable(known), Some(file)) if *known == file => None,
            (Known::NotLoaded(known, header), Some(file)) if *known == file => {
                let age_seconds = clock.now().unix_ms.saturating_sub(header.as_of_unix_ms) / 1000;
                match view.own_shard() {
                    Some(shard) if node.clustered && header.is_superseded(&view.topology, shard) => None,
                    _ if header.cluster_uid != view.topology.cluster_uid => Some("it is of another cache".into()),
                    _ if self.is_too_old(header, clock.now().unix_ms) => {
                        Some(format!("it is {age_seconds} s old, which is past the maximum age"))
                    }
                    _ => Some("the shard has gone on without its keys".into()),
                }
            }
            _ => Some("it was put there while the node ran, or could not be read".to_string()),
        };
        let Some(why) = why else {
            *known = on_disk.map_or(Known::Nothing, Known::Replaceable);
            return Ok(());
        };
        let aside = self.folder.set_aside()?;
        let advice = "to put its keys back, fetch that file with GET /snapshot?file= and send it to POST /restore, as the manual's page on backups shows";
        let text = format!("has not loaded its snapshot, since {why}, and keeps it as {}; {advice}", aside.display());
        tracing::warn!("this node {text}");
        *known = Known::Nothing;
        let mut state = self.state.lock();
        (state.offer, state.set_aside) = (None, Some(text));
        drop(state);
        node.signals.changed();
        Ok(())
    }
}
