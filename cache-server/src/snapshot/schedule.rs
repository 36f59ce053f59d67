//! When snapshots are read and written.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::Snapshots;
use crate::service::Service;

/// For a node that had no whole copy when a snapshot was due.
const RETRY: Duration = Duration::from_secs(1);

async fn blocking<T: Send + 'static>(service: &Arc<Service>, work: fn(&Snapshots, &Service) -> T) -> Option<T> {
    let service = service.clone();
    tokio::task::spawn_blocking(move || Some(work(service.snapshots.as_ref()?, &service))).await.ok().flatten()
}

pub async fn keep(service: Arc<Service>) {
    let Some(snapshots) = &service.snapshots else { return };
    let (node, interval) = (&service.node, Duration::from_millis(snapshots.interval_ms));
    if node.clustered {
        blocking(&service, |snapshots, service| snapshots.inspect(&service.node, &service.clock)).await;
    }
    let (mut changes, mut due) = (node.signals.on_change(), std::pin::pin!(tokio::time::sleep(interval)));
    loop {
        while node.restoring(&node.snapshot()).is_some() {
            blocking(&service, |snapshots, service| snapshots.restore(&service.node, &service.clock)).await;
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = &mut due => {
                let tried = blocking(&service, |snapshots, service| snapshots.save(&service.node, &service.clock, false));
                due.set(tokio::time::sleep(if tried.await == Some(true) { interval } else { interval.min(RETRY) }));
            }
        }
    }
}

/// The node stops taking writes first, so that the snapshot has every one that was acknowledged.
pub async fn save_last(service: &Arc<Service>) {
    blocking(service, |snapshots, service| {
        snapshots.stopping.store(true, Relaxed);
        service.node.halt();
        snapshots.save(&service.node, &service.clock, true)
    })
    .await;
}
