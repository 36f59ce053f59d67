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

use super::Port;
use crate::{
    chance::Chance,
    messages::Mailbox,
    resp::Protocol,
    users::{DEFAULT_USER, Limited},
};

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
    pub user: Limited,
    pub library: String,
    pub library_version: String,
    pub protocol: Protocol,
    pub database: u8,
    /// Its channels, its patterns and its shard channels.
    pub subscriptions: [usize; 3],
    pub monitors: bool,
    pub tracks: bool,
    /// The client that gets its invalidations.
    pub redirect: Option<u64>,
    pub doing: Doing,
    /// The requests and the bytes that the node's list of busy clients has been told of.
    pub(crate) charged: [u64; 2],
}

impl Labels {
    pub fn user_name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT_USER, |user| &user.name)
    }
}

/// What a connection was doing when it last took up some requests.
#[derive(Clone, Copy, Default)]
pub struct Doing {
    pub at_ms: u64,
    pub command: &'static str,
    /// The commands of its open transaction.
    pub queued: Option<usize>,
    pub watched: usize,
    pub transaction_bytes: usize,
    pub input_bytes: usize,
    pub output_bytes: usize,
    /// Since it connected.
    pub requests: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

/// What all of a node's connections come to.
#[derive(Default)]
pub struct Census {
    pub tracking: usize,
    pub subscribed: usize,
    pub watching: usize,
    pub max_input_bytes: usize,
    pub max_output_bytes: usize,
    /// With the connections that have closed.
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

/// All of a node's RESP and memcached connections.
pub struct Clients {
    entries: Mutex<BTreeMap<u64, Arc<ClientEntry>>>,
    max: usize,
    accepted: AtomicU64,
    refused: AtomicU64,
    dismissed: AtomicU64,
    /// The bytes that closed connections had received and sent.
    departed: Mutex<(u64, u64)>,
    /// Each node numbers its clients from a random place, so that an id names one client in the whole cache.
    id_base: u64,
}

impl Clients {
    pub fn new(max: usize, chance: &Chance) -> Self {
        let (accepted, refused) = Default::default();
        Self {
            entries: Mutex::default(),
            max,
            accepted,
            refused,
            dismissed: AtomicU64::new(0),
            departed: Mutex::default(),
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
        let (mut departed, entry) = (self.departed.lock(), self.entries.lock().remove(&id));
        let doing = entry.map(|entry| entry.labels.lock().doing).unwrap_or_default();
        *departed = (departed.0 + doing.received_bytes, departed.1 + doing.sent_bytes);
    }

    pub fn census(&self) -> Census {
        let departed = self.departed.lock();
        let mut census = Census { received_bytes: departed.0, sent_bytes: departed.1, ..Census::default() };
        for entry in self.all() {
            let Labels { subscriptions, tracks, doing, .. } = *entry.labels.lock();
            census.tracking += usize::from(tracks);
            census.subscribed += usize::from(subscriptions != [0; 3]);
            census.watching += usize::from(doing.watched > 0);
            census.max_input_bytes = census.max_input_bytes.max(doing.input_bytes);
            census.max_output_bytes = census.max_output_bytes.max(doing.output_bytes);
            census.received_bytes += doing.received_bytes;
            census.sent_bytes += doing.sent_bytes;
        }
        census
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
