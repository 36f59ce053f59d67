//! The memory that a node holds beside its keys: requests, replies, transactions, and frames between nodes.
//!
//! Whatever holds bytes has a [`Claim`] for them, which it grows before it takes them. A client's claims belong to
//! one [`Account`]. When the budget is short a claim waits its turn, and nobody is refused.
//!
//! Accounts wait while they hold bytes, so a pool alone could deadlock, with every client half served. One account at
//! a time therefore *leads*: it takes what it needs beside the pool, up to the limits on one client, and finishes.
//! Frames from other nodes have a pool and a leader of their own. Otherwise the leaders of two nodes could each wait
//! for the other node to read.

mod pool;
mod room;
mod shared;

use std::sync::Arc;

use bytes::Bytes;
use pool::Pool;
pub use pool::{Account, Claim};
use ringcache_topology::sizing;
pub use room::Room;
pub use shared::SHARED_BYTES;
use shared::SharedReplies;

/// All the memory of one node that is in transit.
pub struct Budget {
    clients: Arc<Pool>,
    peers: Arc<Pool>,
    replies: SharedReplies,
    client_limit_bytes: usize,
}

impl Budget {
    /// The budget of a node whose container was sized for this much data.
    pub fn new(max_memory_bytes: u64) -> Self {
        let pool_bytes = sizing::client_pool_bytes(max_memory_bytes) as usize;
        Self {
            clients: Pool::new(pool_bytes),
            peers: Pool::new(pool_bytes / 4),
            replies: SharedReplies::default(),
            client_limit_bytes: sizing::client_buffer_bytes(max_memory_bytes) as usize,
        }
    }

    /// For one connection, or one HTTP request. It must use no second account, which could wait for the first.
    pub fn client_account(&self) -> Account {
        self.clients.account()
    }

    /// For a stream from another node. It must not wait for any other node while it holds a claim.
    pub fn peer_account(&self) -> Account {
        self.peers.account()
    }

    /// The most that one client's unanswered requests, or one reply, may take.
    pub fn client_limit_bytes(&self) -> usize {
        self.client_limit_bytes
    }

    pub fn client_bytes(&self) -> usize {
        self.clients.held_bytes()
    }

    pub fn peer_bytes(&self) -> usize {
        self.peers.held_bytes()
    }

    /// How many clients are waiting for memory now.
    pub fn waiting_clients(&self) -> usize {
        self.clients.waiting()
    }

    /// How often a client has had to wait.
    pub fn waits(&self) -> u64 {
        self.clients.waits()
    }

    /// Whether so little is in use that connections may keep their buffers between requests.
    #[inline]
    pub fn is_roomy(&self) -> bool {
        self.clients.is_roomy()
    }

    /// Returns the same bytes, which hold their part of `claim` until the last reader drops them. If another client
    /// is being sent an equal reply, the two share that one.
    pub fn share(&self, reply: Bytes, claim: &mut Claim) -> Bytes {
        let part = claim.split_off(reply.len());
        self.replies.share(reply, part)
    }

    /// A string of the store's, to be sent from where it is after the `held_bytes` that are in the room. `None` if no other
    /// client is being sent it, and the room has no memory for it.
    pub fn share_value(&self, value: Arc<Vec<u8>>, room: &mut Room, held_bytes: usize) -> Option<Bytes> {
        self.replies.share_value(value, |bytes| {
            let is_admitted = room.admits(held_bytes, bytes);
            room.take_missing();
            is_admitted.then(|| room.with_claim(|claim| claim.split_off(bytes)))
        })
    }
}
