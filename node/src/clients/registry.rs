//! Who is connected.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{Port, slowlog::Slowlog};
use crate::{chance::Chance, messages::Mailbox, resp::Protocol};

/// One connection, as other connections may see it.
pub struct ClientEntry {
    pub id: u64,
    pub port: Port,
    pub remote: SocketAddr,
    pub local: SocketAddr,
    pub connected_ms: u64,
    pub labels: Mutex<Labels>,
    pub mailbox: Arc<Mailbox>,
}

/// What a client has said about itself.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
    pub protocol: Protocol,
    pub database: u8,
    /// Its channels, its patterns and its shard channels.
    pub subscriptions: [usize; 3],
    pub monitors: bool,
    pub tracks: bool,
}

/// All of a node's RESP connections.
pub struct Clients {
    pub slowlog: Mutex<Slowlog>,
    entries: Mutex<BTreeMap<u64, Arc<ClientEntry>>>,
    max: usize,
    accepted: AtomicU64,
    refused: AtomicU64,
    dismissed: AtomicU64,
    /// Each node numbers its clients from a random place, so that an id names one client in the whole cache.
    id_base: u64,
}

impl Clients {
    pub fn new(max: usize, chance: &Chance) -> Self {
        let (accepted, refused) = Default::default();
        Self {
            slowlog: Mutex::default(),
            entries: Mutex::default(),
            max,
            accepted,
            refused,
            dismissed: AtomicU64::new(0),
            // Below 2^53, which JavaScript and Lua hold exactly.
            id_base: chance.draw::<u64>() % (1 << 46),
        }
    }

    /// `None` if there are too many clients already.
    pub fn admit(
        &self,
        port: Port,
        remote: SocketAddr,
        local: SocketAddr,
        connected_ms: u64,
    ) -> Option<Arc<ClientEntry>> {
        let mut entries = self.entries.lock();
        if entries.len() >= self.max {
            self.refused.fetch_add(1, Relaxed);
            return None;
        }
        let id = self.id_base + self.accepted.fetch_add(1, Relaxed) + 1;
        let entry =
            ClientEntry { id, port, remote, local, connected_ms, labels: Mutex::default(), mailbox: Arc::default() };
        Some(entries.entry(id).or_insert(Arc::new(entry)).clone())
    }

    pub fn remove(&self, id: u64) {
        self.entries.lock().remove(&id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<ClientEntry>> {
        self.entries.lock().get(&id).cloned()
    }

    /// A subscriber was closed because it had missed messages.
    pub fn note_dismissal(&self) {
        self.dismissed.fetch_add(1, Relaxed);
    }

    pub fn dismissed(&self) -> u64 {
        self.dismissed.load(Relaxed)
    }

    pub fn all(&self) -> Vec<Arc<ClientEntry>> {
        self.entries.lock().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.entries.lock().len()
    }

    pub fn max(&self) -> usize {
        self.max
    }

    pub fn accepted(&self) -> u64 {
        self.accepted.load(Relaxed)
    }

    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }
}
