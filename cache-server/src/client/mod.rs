//! Clients of the two RESP ports.

mod accounting;
mod cluster_wide;
mod connection;
mod input;
mod messaging;
mod socket;
mod waits;

pub use accounting::inform_scripts;
pub use connection::serve;
pub use ringcache_node::clients::{ClientEntry, ClientState, Clients, Port, Tracking, TrackingMode};
use ringcache_node::routing::Router;

use crate::{
    admission::Admission,
    peer::{Members, Peering},
};

/// What the ports for clients, RESP and HTTP alike, serve their requests with.
pub struct Frontend {
    pub(crate) router: Router,
    pub(crate) clients: Clients,
    pub(crate) admission: Admission,
    pub(crate) members: Members,
    pub(crate) peering: Peering,
    /// Set once every member has heard of this node, before its first `PUBLISH`.
    pub(crate) greeted: tokio::sync::OnceCell<()>,
    /// Held while a snapshot is uploaded, which bounds the memory of that.
    pub(crate) restoring: std::sync::Arc<tokio::sync::Mutex<()>>,
}
