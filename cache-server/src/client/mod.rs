//! Clients of the two RESP ports.

mod connection;
mod registry;
mod socket;
mod tracking;
mod transaction;
mod waits;

use std::sync::Arc;

pub use connection::serve;
pub use registry::{Allowance, ClientEntry, Clients};
pub use tracking::{Tracking, TrackingMode};

use crate::{
    resp::Protocol,
    routing::{Requester, Written},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Any key is served, by forwarding if need be.
    Plain,
    /// Keys that are elsewhere get `MOVED`.
    Cluster,
}

/// What a client's commands have changed about its connection.
pub struct ClientState {
    pub entry: Arc<ClientEntry>,
    pub protocol: Protocol,
    pub authenticated: bool,
    pub replica_reads: bool,
    pub written: Written,
    pub tracking: Option<Box<Tracking>>,
}

impl ClientState {
    fn new(entry: Arc<ClientEntry>, authenticated: bool) -> Self {
        Self {
            entry,
            protocol: Protocol::Resp2,
            authenticated,
            replica_reads: false,
            written: Written::default(),
            tracking: None,
        }
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
        self.entry.labels.lock().protocol = protocol;
    }

    /// Ends when invalidations may be waiting, and never for a client that does not track.
    async fn news(&self) {
        match &self.tracking {
            Some(tracking) => tracking.subscription.news().await,
            None => std::future::pending().await,
        }
    }

    #[inline]
    fn requester(&self) -> Requester {
        let writer =
            self.tracking.as_ref().filter(|it| it.interest.skips_own_writes).map_or(0, |it| it.subscription.id);
        Requester { protocol: self.protocol, port: self.entry.port, replica_reads: self.replica_reads, writer }
    }
}
