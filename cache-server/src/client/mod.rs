//! Clients of the two RESP ports.

mod connection;
mod registry;
mod socket;
mod transaction;

use std::sync::Arc;

pub use connection::serve;
pub use registry::{Allowance, ClientEntry, Clients};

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
}

impl ClientState {
    fn new(entry: Arc<ClientEntry>, authenticated: bool) -> Self {
        Self { entry, protocol: Protocol::Resp2, authenticated, replica_reads: false, written: Written::default() }
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
        self.entry.labels.lock().protocol = protocol;
    }

    #[inline]
    fn requester(&self) -> Requester {
        Requester { protocol: self.protocol, port: self.entry.port, replica_reads: self.replica_reads }
    }
}
