//! Streams of changed keys, from each primary to the nodes whose plain port has clients that track.

use std::{collections::BTreeMap, convert::Infallible, io, net::SocketAddr, time::Duration};

use ringcache_topology::{Backoff, FeatureLevel, Incarnation, handshake::Purpose};
use tokio::{task::JoinHandle, time::timeout};

use super::{FrameReader, FrameWriter, Peering};
use crate::{
    clock::Clock,
    node::Node,
    tracking::{Audience, Filter, Interest, Notices, Source},
};

const FIRST_RETRY: Duration = Duration::from_millis(5);
const LAST_RETRY: Duration = Duration::from_millis(250);
/// Streams outlast their last client by up to this, since pools of connections come and go.
const LINGER: Duration = Duration::from_secs(10);

/// Every frame, an empty one too, says that this node still holds its lease and has told of every change.
pub(super) async fn serve(
    node: &Node,
    clock: Clock,
    mut reader: FrameReader,
    mut writer: FrameWriter,
) -> io::Result<()> {
    let subscription =
        node.tracker.subscribe(Audience::Peer, Interest { prefixes: vec![Vec::new()], ..Interest::default() });
    loop {
        let view = node.snapshot();
        if !node.holds_lease(&view, clock.clock_ms()) {
            return Ok(());
        }
        let notices = subscription.take().unwrap_or_default();
        let with_databases = view.settings().features >= FeatureLevel::TRANSACTIONS;
        writer.feed(|out| notices.encode(with_databases, out), &[]).await?;
        timeout(Duration::from_millis(view.settings().request_timeout_ms()), writer.flush()).await??;
        tokio::select! {
            _ = timeout(Duration::from_millis(view.settings().heartbeat_ms()), subscription.news()) => {}
            frame = reader.next() => {
                let filter = Filter::decode(&frame?).ok_or(io::ErrorKind::InvalidData)?;
                subscription.set_interest(Interest { prefixes: filter.prefixes.clone(), ..Interest::default() });
                writer.feed(|_| (), &filter.confirmation()).await?;
            }
        }
        // The other clients that are ready to run get their keys into the same frame.
        tokio::task::yield_now().await;
    }
}

pub async fn follow_changes(peering: Peering) {
    let tracker = &peering.node.tracker;
    let (mut demand, mut changes) = (tracker.on_demand(), peering.node.signals.on_change());
    let mut running: BTreeMap<Incarnation, JoinHandle<()>> = BTreeMap::new();
    loop {
        let (view, needed) = (peering.node.snapshot(), tracker.has_plain_clients());
        let wanted: BTreeMap<_, _> =
            view.other_primaries().filter(|_| needed).map(|it| (it.incarnation, it.endpoint.peer())).collect();
        for (primary, task) in running.extract_if(.., |primary, _| !wanted.contains_key(primary)) {
            task.abort();
            task.await.ok();
            tracker.set_following(primary, false);
        }
        for (primary, address) in wanted {
            running.entry(primary).or_insert_with(|| tokio::spawn(persist(peering.clone(), primary, address)));
        }
        tokio::select! {
            _ = demand.changed() => {}
            _ = changes.changed() => {}
            () = tokio::time::sleep(LINGER), if !running.is_empty() => {}
        }
    }
}

async fn persist(peering: Peering, primary: Incarnation, address: SocketAddr) {
    let (tracker, mut backoff) = (&peering.node.tracker, Backoff::new(FIRST_RETRY, LAST_RETRY));
    loop {
        let Err(error) = follow(&peering, primary, address).await;
        if tracker.follows(primary) {
            tracing::debug!(%address, %error, "a primary's changes stopped arriving");
            tracker.set_following(primary, false);
            backoff.reset();
        }
        tokio::time::sleep(backoff.pause()).await;
    }
}

async fn follow(peering: &Peering, primary: Incarnation, address: SocketAddr) -> io::Result<Infallible> {
    let tracker = &peering.node.tracker;
    let (mut reader, mut writer) = peering.dial(address, Purpose::Changes).await?;
    let receive = async {
        let mut following = false;
        loop {
            let silence = Duration::from_millis(peering.node.view().settings().failover_timeout_ms / 2);
            let frame = timeout(silence, reader.next()).await??;
            if let Some(version) = Filter::confirmed_by(&frame) {
                tracker.confirm_filter(primary, version);
                continue;
            }
            let notices = Notices::decode(&frame);
            if notices.everything {
                tracker.cleared(Source::Peer);
            }
            notices.iter().for_each(|notice| tracker.changed(Source::Peer, notice));
            if !std::mem::replace(&mut following, true) {
                tracker.set_following(primary, true);
            } else if !tracker.follows(primary) {
                return Err(io::Error::other("the primary did not confirm a filter in time"));
            }
        }
    };
    let send_filters = async {
        let mut demand = tracker.on_demand();
        loop {
            let understood = peering.node.view().settings().features >= FeatureLevel::COLLECTIONS;
            if let Some(filter) = understood.then(|| tracker.next_filter(primary)).flatten() {
                writer.send(&filter.encode()).await?;
            }
            // Nothing is raised when a client leaves, so the filter narrows again only after a while.
            timeout(LINGER, demand.changed()).await.ok();
        }
    };
    tokio::select! {
        outcome = receive => outcome,
        outcome = send_filters => outcome,
    }
}

/// Waits until every primary sends the keys that this node's clients now need. One that takes too long counts as not
/// heard, which makes the clients drop their copies.
pub async fn confirm_filters(node: &Node) {
    let tracker = &node.tracker;
    let (mut demand, version) = (tracker.on_demand(), tracker.filter_version());
    let confirmed = async {
        while !tracker.filtering_too_much(version).is_empty() {
            demand.changed().await;
        }
    };
    let longest_wait = Duration::from_millis(node.view().settings().failover_timeout_ms);
    if timeout(longest_wait, confirmed).await.is_err() {
        tracker.filtering_too_much(version).into_iter().for_each(|primary| tracker.set_following(primary, false));
    }
}
