//! Clients of the two RESP ports, and of the memcached port.

mod accounting;
mod cluster_wide;
mod connection;
mod grammar;
mod input;
pub mod memcached;
mod messaging;
mod rights;
mod socket;
mod waits;

use std::{net::SocketAddr, sync::Arc};

pub use accounting::{gather_insights, inform_scripts};
pub use connection::serve;
pub use rights::dismiss_removed_users;
pub use ringcache_node::clients::{ClientEntry, ClientState, Clients, Port, Tracking, TrackingMode};
use ringcache_node::routing::Router;
use tokio::net::TcpStream;

use self::{
    grammar::Grammar,
    socket::{Closing, Socket},
};
use crate::{
    admission::Admission,
    peer::{Members, Peering},
    tcp,
};

/// What the ports for clients, whatever their protocol, serve their requests with.
pub struct Frontend {
    pub(crate) router: Router,
    pub(crate) clients: Clients,
    pub(crate) admission: Admission,
    pub(crate) members: Members,
    pub(crate) peering: Peering,
    /// Set once every member has heard of this node, before its first `PUBLISH`.
    pub(crate) greeted: tokio::sync::OnceCell<()>,
    /// Held while a snapshot is uploaded, which bounds the memory of that.
    pub(crate) restoring: Arc<tokio::sync::Mutex<()>>,
}

impl Frontend {
    /// Takes a connection through TLS and the limit on clients. Its entry must be removed when it ends.
    async fn welcome<G: Grammar>(
        &self,
        stream: TcpStream,
        port: Port,
        grammar: G,
    ) -> Option<(Socket<'_, G>, Arc<ClientEntry>)> {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let (remote, local) = (canonical(stream.peer_addr().ok()?), canonical(stream.local_addr().ok()?));
        tcp::tune(&stream).ok();
        let socket =
            Socket::new(self.admission.tls.accept_client(stream).await.ok()?, grammar, &self.router.node.budget);
        let Some(entry) = self.clients.admit(port, remote, local, self.router.host.clock_ms()) else {
            socket.close(Closing::TooManyClients).await;
            return None;
        };
        Some((socket, entry))
    }
}
