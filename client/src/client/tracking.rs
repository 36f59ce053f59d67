//! Keeping the near cache true.
//!
//! The cluster client replaces a node's connection without a word, and what the old one tracked is then forgotten.
//! So every tracked read turns tracking on again, and a heartbeat asks each node for its connection's id: the table
//! is emptied when an id changes, and serves only while the heartbeat is recent.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redis::{Cmd, PushInfo, PushKind, Value, cluster_async::ClusterConnection, cmd};

use super::{
    Link,
    near::{Table, Ticket},
};
use crate::{Error, format::Payload};

const HEARTBEAT: Duration = Duration::from_millis(500);
const TRUSTED_FOR: Duration = Duration::from_secs(2);
/// Near hits do not count as use in the cluster, so its eviction and hot keys must see a read now and then.
const MAX_AGE: Duration = Duration::from_secs(60);

pub(crate) struct Tracking(Mutex<State>);

struct State {
    table: Table,
    /// The connection that tracked reads use, and until when its silence means that nothing has changed.
    session: Option<(ClusterConnection, Instant)>,
}

/// A read whose reply may be kept.
pub(crate) struct TrackedRead {
    pub connection: ClusterConnection,
    ticket: Ticket,
    began: Instant,
}

impl Tracking {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self(Mutex::new(State { table: Table::new(max_bytes), session: None }))
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.lock().table.bytes()
    }

    pub(super) fn get(&self, name: &str) -> Option<Payload> {
        let (mut state, now) = (self.0.lock(), Instant::now());
        state.session.as_ref().filter(|(_, trusted_until)| now < *trusted_until)?;
        state.table.get(name, now)
    }

    pub(super) fn forget(&self, name: &str) {
        self.0.lock().table.remove(name);
    }

    /// Must go before each tracked read, in the same request.
    pub fn command() -> Cmd {
        cmd("CLIENT").arg("TRACKING").arg("ON").take()
    }

    pub fn begin(&self, name: &str) -> Option<TrackedRead> {
        let mut state = self.0.lock();
        let connection = state.session.as_ref()?.0.clone();
        Some(TrackedRead { connection, ticket: state.table.expect(name), began: Instant::now() })
    }

    pub fn finish(&self, name: &str, read: TrackedRead, kept: Option<(Payload, Duration)>) {
        let kept = kept.map(|(payload, lifetime)| (payload, read.began + lifetime.min(MAX_AGE)));
        self.0.lock().table.settle(name, read.ticket, kept);
    }

    fn receive(&self, push: PushInfo) {
        let table = &mut self.0.lock().table;
        match (push.kind, push.data.first()) {
            (PushKind::Invalidate, Some(Value::Array(names))) => {
                let names = names.iter().filter_map(|name| redis::from_redis_value_ref::<String>(name).ok());
                names.for_each(|name| table.remove(&name));
            }
            (PushKind::Invalidate | PushKind::Disconnection, _) => table.clear(),
            _ => {}
        }
    }

    pub(super) async fn follow(self: Arc<Self>, link: Arc<Link>) {
        loop {
            let Err(error) = self.session(&link).await;
            tracing::debug!(%error, "the near cache is off until it can connect");
            {
                let mut state = self.0.lock();
                state.session = None;
                state.table.clear();
            }
            tokio::time::sleep(link.limits.pause).await;
        }
    }

    async fn session(self: &Arc<Self>, link: &Link) -> Result<std::convert::Infallible, Error> {
        let tracking = Arc::downgrade(self);
        let pushes = move |push| tracking.upgrade().map(|tracking| tracking.receive(push)).ok_or(());
        let connection = link.dialer.dial(link.dialer.options().push_sender(pushes)).await?;
        let mut known = Vec::new();
        loop {
            let asked = Instant::now();
            let ids = link.connection_ids(connection.clone()).await?;
            {
                let mut state = self.0.lock();
                if ids != known {
                    state.table.clear();
                }
                state.session = Some((connection.clone(), asked + TRUSTED_FOR));
            }
            known = ids;
            tokio::time::sleep(HEARTBEAT).await;
        }
    }
}
