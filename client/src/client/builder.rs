//! A client's settings.

use std::{fmt, sync::Arc, time::Duration};

use tokio_util::task::AbortOnDropHandle;

use super::{
    Client, Link, Shared, Tracking,
    backlog::{Backlog, LostHandler},
    dialer::Dialer,
    link::Limits,
};
use crate::error::{Error, require, require_duration};

/// The settings of a [`Client`].
#[must_use]
pub struct ClientBuilder {
    dialer: Dialer,
    limits: Limits,
    near_bytes: Option<usize>,
    max_pending_invalidations: usize,
    on_lost: LostHandler,
    start_while_down: bool,
}

impl ClientBuilder {
    pub(super) fn new(seeds: Vec<String>) -> Self {
        Self {
            dialer: Dialer::new(seeds),
            limits: Limits { connections: 2, failures: 5, pause: Duration::from_millis(500) },
            near_bytes: None,
            max_pending_invalidations: 100_000,
            on_lost: Box::new(|keys| tracing::error!(?keys, "these keys were not invalidated, and may be stale")),
            start_while_down: false,
        }
    }

    /// The cache's password.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.dialer.password = Some(password.into());
        self
    }

    /// Trusts the authorities in this PEM text for `rediss://` seeds, instead of the system's.
    ///
    /// With any `rediss://` seed, ring becomes the process's rustls provider unless one is installed already.
    #[cfg(feature = "tls")]
    pub fn ca_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.dialer.authorities = Some(pem.into());
        self
    }

    /// How long one request to the cache may take, with its redirects and retries. The default is 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.dialer.timeout = timeout;
        self
    }

    /// Connections to each node, from 1 to 64. Each carries many requests at once. The default is 2.
    pub fn connections(mut self, connections: usize) -> Self {
        self.limits.connections = connections;
        self
    }

    /// Reads from replicas, which lag: a read may then miss even this process's latest update. Off by default.
    ///
    /// Misses and refreshes still go to the primary, so a lagging replica never leaves a key stale.
    pub fn read_from_replicas(mut self, enabled: bool) -> Self {
        self.dialer.replica_reads = enabled;
        self
    }

    /// Keeps up to `max_bytes` of recently read values in this process. There is none by default.
    ///
    /// The cluster reports changes to them. Everything is dropped when a report may have been missed, and nothing is
    /// served once a node has been silent for 2 s. It takes one more connection to each node.
    pub fn near_cache(mut self, max_bytes: usize) -> Self {
        self.near_bytes = Some(max_bytes);
        self
    }

    /// After `failures` unanswered requests in a row, or when no node can be reached, requests fail at once and
    /// loading reads go straight to the source. The client then tries to connect after each `pause`. The defaults
    /// are 5 and 500 ms.
    pub fn circuit_breaker(mut self, failures: u32, pause: Duration) -> Self {
        (self.limits.failures, self.limits.pause) = (failures, pause);
        self
    }

    /// How many keys' failed invalidations are kept for retrying. The default is 100,000.
    pub fn max_pending_invalidations(mut self, keys: usize) -> Self {
        self.max_pending_invalidations = keys;
        self
    }

    /// Is told the keys whose invalidation will not be retried: there was no room for them, or the client was
    /// dropped. The default logs them as an error through `tracing`.
    pub fn on_lost_invalidations(mut self, handler: impl Fn(&[String]) + Send + Sync + 'static) -> Self {
        self.on_lost = Box::new(handler);
        self
    }

    /// Lets [`connect`](Self::connect) succeed, with the breaker open, when it cannot connect. Off by default,
    /// because it also hides a wrong address or password.
    pub fn start_while_down(mut self, enabled: bool) -> Self {
        self.start_while_down = enabled;
        self
    }

    /// Connects to the cluster, and starts the client's background tasks.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], or [`Error::Unavailable`] if no seed accepts the connection and the password.
    pub async fn connect(self) -> Result<Client, Error> {
        require((1..=64).contains(&self.limits.connections), "connections must be from 1 to 64")?;
        require(self.limits.failures > 0, "the circuit breaker needs at least one failure")?;
        require(self.near_bytes.is_none_or(|bytes| bytes >= 1024), "a near cache needs at least 1024 bytes")?;
        require_duration(self.limits.pause, "the circuit breaker's pause")?;
        self.dialer.check()?;

        let link = Arc::new(Link::new(self.dialer, self.limits));
        match link.reconnect().await {
            Err(error) if self.start_while_down => tracing::warn!(%error, "starting without the cache"),
            outcome => outcome?,
        }
        let near = self.near_bytes.map(|bytes| Arc::new(Tracking::new(bytes)));
        let backlog = Arc::new(Backlog::new(self.max_pending_invalidations, self.on_lost));
        let mut tasks = vec![
            tokio::spawn(link.clone().supervise()),
            tokio::spawn(backlog.clone().retry(link.clone(), near.clone())),
        ];
        tasks.extend(near.clone().map(|near| tokio::spawn(near.follow(link.clone()))));
        let _tasks = tasks.into_iter().map(AbortOnDropHandle::new).collect();
        Ok(Client(Arc::new(Shared { link, near, backlog, counters: Default::default(), _tasks })))
    }
}

/// Leaves out the password, and the seeds, which may hold one.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").field("limits", &self.limits).finish_non_exhaustive()
    }
}
