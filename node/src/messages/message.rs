//! What is published, and what can be subscribed to.

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;

/// The namespaces of topics. The numbers travel between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Channel = 0,
    /// Only subscribed to: it stands for every channel that it matches.
    Pattern = 1,
    ShardChannel = 2,
    /// The lines of `MONITOR`. Its one topic has an empty name.
    Monitor = 3,
    /// Invalidations that are redirected to a client, whose id is the name.
    Redirect = 4,
}

impl Kind {
    pub(super) const ALL: [Self; 5] = [Self::Channel, Self::Pattern, Self::ShardChannel, Self::Monitor, Self::Redirect];
}

/// A channel, a pattern, or whatever else a subscription of its kind is known by.
pub type Name = Arc<[u8]>;

pub(super) type Topic = (Kind, Name);

/// One publication.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub channel: Bytes,
    pub payload: Bytes,
}

impl Message {
    pub fn new(kind: Kind, channel: &[u8], payload: &[u8]) -> Self {
        Self { kind, channel: Bytes::copy_from_slice(channel), payload: Bytes::copy_from_slice(payload) }
    }

    /// The memory that it takes, with its allocations' overhead.
    pub fn bytes(&self) -> usize {
        160 + self.channel.len() + self.payload.len()
    }
}

/// The memory of all the messages that a node holds.
#[derive(Clone, Default)]
pub(super) struct Meter(Arc<AtomicUsize>);

impl Meter {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn hold(&self, message: Message) -> Queued {
        self.0.fetch_add(message.bytes() + PLACE_BYTES, Relaxed);
        Queued(Arc::new(Shared { message, meter: self.clone() }))
    }
}

/// A place in a queue that may have grown to twice its length.
const PLACE_BYTES: usize = 48;

struct Shared {
    message: Message,
    meter: Meter,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.meter.0.fetch_sub(self.message.bytes(), Relaxed);
    }
}

/// A message in one queue. However many queues it is in, it is stored and counted once.
pub struct Queued(Arc<Shared>);

impl Clone for Queued {
    fn clone(&self) -> Self {
        self.0.meter.0.fetch_add(PLACE_BYTES, Relaxed);
        Self(self.0.clone())
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.meter.0.fetch_sub(PLACE_BYTES, Relaxed);
    }
}

impl Deref for Queued {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.0.message
    }
}
