//! When snapshots are read and written.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{NotSaved, Snapshots};
use crate::{clock::Clock, node::Node};

/// For a node that had no whole copy when a snapshot was due.
const RETRY: Duration = Duration::from_secs(1);

/// Does a node's file work, on threads that may block.
#[derive(Clone)]
pub struct Schedule {
    pub snapshots: Arc<Snapshots>,
    pub node: Arc<Node>,
    pub clock: Clock,
}

impl Schedule {
    async fn blocking<T: Send + 'static>(&self, work: fn(&Snapshots, &Node, &Clock) -> T) -> Option<T> {
        let Self { snapshots, node, clock } = self.clone();
        tokio::task::spawn_blocking(move || work(&snapshots, &node, &clock)).await.ok()
    }

    pub async fn keep(self) {
        let (node, interval) = (&self.node, Duration::from_millis(self.snapshots.interval_ms));
        if node.clustered {
            self.blocking(Snapshots::inspect).await;
        }
        let (mut changes, mut due) = (node.signals.on_change(), std::pin::pin!(tokio::time::sleep(interval)));
        loop {
            while node.restoring(&node.snapshot()).is_some() {
                self.blocking(Snapshots::restore).await;
            }
            if self.snapshots.is_unsettled(node, &self.clock) {
                self.blocking(Snapshots::settle).await;
            }
            tokio::select! {
                () = changes.changed() => {}
                () = &mut due => {
                    let tried = self.blocking(|snapshots, node, clock| snapshots.save(node, clock, false));
                    due.set(tokio::time::sleep(if tried.await == Some(Err(NotSaved::NoWholeCopy)) { interval.min(RETRY) } else { interval }));
                }
            }
        }
    }

    /// Ends when the node has a snapshot that was begun after this call.
    pub async fn save_now(&self) -> Result<(), NotSaved> {
        let asked_ms = self.clock.now().unix_ms;
        let _turn = self.snapshots.asking.lock().await;
        if self.snapshots.latest_unix_ms() > Some(asked_ms) {
            return Ok(());
        }
        self.blocking(|snapshots, node, clock| snapshots.save(node, clock, false))
            .await
            .unwrap_or(Err(NotSaved::NoWholeCopy))
    }

    /// The node stops taking writes first, so that the snapshot has every one that was acknowledged.
    pub async fn save_last(&self) {
        self.blocking(|snapshots, node, clock| {
            snapshots.stopping.store(true, Relaxed);
            node.halt();
            snapshots.save(node, clock, true)
        })
        .await;
    }
}
