//! Keeps an [`Applier`] connected for every stream that the topology calls for.

use std::{collections::BTreeMap, io, net::SocketAddr, time::Duration};

use ringcache_topology::{Backoff, Epoch, handshake::Purpose};
use tokio::{task::JoinHandle, time::timeout};

use super::Peering;
use crate::replication::{Applier, Frame, Readiness, Subject};

/// The first retry is quick, because an applier often hears of a new primary just before the primary does.
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_millis(200);

pub async fn follow_as_told(peering: Peering) {
    let mut changes = peering.node.signals.on_change();
    let mut running: BTreeMap<(Subject, Epoch), JoinHandle<()>> = BTreeMap::new();
    loop {
        let view = peering.node.snapshot();
        let wanted: BTreeMap<_, _> =
            Applier::wanted(&view).map(|(subject, term, primary)| ((subject, term), primary.endpoint.peer())).collect();
        for (_, task) in running.extract_if(.., |stream, _| !wanted.contains_key(stream)) {
            task.abort();
            task.await.ok();
        }
        for ((subject, term), address) in wanted {
            running
                .entry((subject, term))
                .or_insert_with(|| tokio::spawn(persist(peering.clone(), subject, term, address)));
        }
        changes.changed().await;
    }
}

async fn persist(peering: Peering, subject: Subject, term: Epoch, address: SocketAddr) {
    let mut backoff = Backoff::new(FIRST_RETRY, LAST_RETRY);
    loop {
        let mut connected = false;
        let Err(error) = follow(&peering, subject, term, address, &mut connected).await;
        if connected && subject == Subject::Shard {
            tracing::info!(%address, %error, "stopped following the primary");
        }
        if connected {
            backoff.reset();
        }
        tokio::time::sleep(backoff.pause()).await;
    }
}

async fn follow(
    peering: &Peering,
    subject: Subject,
    term: Epoch,
    address: SocketAddr,
    connected: &mut bool,
) -> io::Result<std::convert::Infallible> {
    let node = &peering.node;
    let (mut applier, request) = Applier::open(node, subject, term)?;
    let (mut reader, mut writer) = peering.dial(address, Purpose::Follow).await?;
    writer.send(&request.encode()).await?;
    loop {
        let silence = Duration::from_millis(node.view().settings().failover_timeout_ms);
        let mut next = Some(timeout(silence, reader.next()).await??);
        *connected = true;
        while let Some(frame) = next {
            loop {
                match applier.prepare(node, peering.clock.now())? {
                    Readiness::Ready => break,
                    Readiness::Busy => tokio::task::yield_now().await,
                    Readiness::Congested => tokio::time::sleep(Duration::from_millis(1)).await,
                }
            }
            applier.handle(node, Frame::decode(frame)?, peering.clock.now())?;
            next = reader.buffered()?;
        }
        timeout(silence, writer.send(&applier.ack(node, peering.clock.now())?.encode())).await??;
        // A copy can arrive faster than it is applied, and clients share this thread.
        tokio::task::yield_now().await;
    }
}
