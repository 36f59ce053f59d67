//! Large replies that are on their way to clients. Equal ones are held once, however many clients read them.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Claim;

/// Replies of this size or more are shared.
pub const SHARED_BYTES: usize = ringcache_store::SHARED_STRING_BYTES;

/// How many replies of the right length are compared with a new one. Different ones mostly differ in their first bytes.
const MAX_COMPARED: usize = 16;

struct Held {
    bytes: Bytes,
    _claim: Claim,
}

struct Handle(Arc<Held>);

impl AsRef<[u8]> for Handle {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

struct Stored(Arc<Vec<u8>>);

impl AsRef<[u8]> for Stored {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Each with its length, the oldest first. The budget keeps their number small.
#[derive(Default)]
pub(super) struct SharedReplies(Mutex<Vec<(usize, Weak<Held>)>>);

impl SharedReplies {
    pub fn share(&self, reply: Bytes, claim: Claim) -> Bytes {
        let equal = (reply.len() >= SHARED_BYTES).then(|| self.find(reply.len(), |other| other == reply));
        equal.flatten().unwrap_or_else(|| self.hold(reply, claim))
    }

    /// The same for a string of the store's, which is known by its address. It may be deleted while it is being sent, so
    /// its first reader has to `claim` its memory.
    pub fn share_value(&self, value: Arc<Vec<u8>>, claim: impl FnOnce(usize) -> Option<Claim>) -> Option<Bytes> {
        let same = self.find(value.len(), |other| other.as_ptr() == value.as_ptr());
        same.or_else(|| claim(value.len()).map(|claim| self.hold(Bytes::from_owner(Stored(value)), claim)))
    }

    fn hold(&self, bytes: Bytes, claim: Claim) -> Bytes {
        let held = Arc::new(Held { bytes, _claim: claim });
        if held.bytes.len() >= SHARED_BYTES {
            let mut all = self.0.lock();
            all.retain(|(_, other)| other.strong_count() > 0);
            all.push((held.bytes.len(), Arc::downgrade(&held)));
        }
        Bytes::from_owner(Handle(held))
    }

    fn find(&self, len: usize, is_wanted: impl Fn(&[u8]) -> bool) -> Option<Bytes> {
        let candidates: Vec<_> = {
            let all = self.0.lock();
            all.iter().rev().filter(|it| it.0 == len).filter_map(|it| it.1.upgrade()).take(MAX_COMPARED).collect()
        };
        candidates.into_iter().find(|held| is_wanted(&held.bytes)).map(|held| Bytes::from_owner(Handle(held)))
    }
}
