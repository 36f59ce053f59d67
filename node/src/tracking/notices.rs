//! Invalidations that wait to be sent, to a client as a push or to another node as a frame.
//!
//! ```text
//! frame   everything:u8   then for each key: writer:u64, and the key with a u32 length
//! ```

use bytes::{Buf, BufMut};

use crate::{
    log::effects::{put_sized, take_sized},
    resp::{Protocol, Reply},
};

/// The invalidations that wait to be sent to one listener.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Notices {
    /// Any key may have changed, which makes listing them pointless.
    pub everything: bool,
    keys: Vec<u8>,
}

impl Notices {
    /// A subscriber that falls further behind than this is told to drop everything.
    pub const MAX_BYTES: usize = 1 << 20;

    pub(super) const EVERYTHING: Self = Self { everything: true, keys: Vec::new() };

    pub(super) fn bytes(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn bytes_for(key: &[u8]) -> usize {
        12 + key.len()
    }

    pub(super) fn add(&mut self, key: &[u8], writer: u64) {
        self.keys.put_u64(writer);
        put_sized(&mut self.keys, key);
    }

    /// Each key with its writer.
    pub fn keys(&self) -> impl Iterator<Item = (&[u8], u64)> {
        let mut rest = &self.keys[..];
        std::iter::from_fn(move || {
            let writer = rest.try_get_u64().ok()?;
            Some((take_sized(&mut rest)?, writer))
        })
    }

    /// Leaves out the keys that fail a test.
    pub fn only(self, test: impl Fn(&[u8]) -> bool) -> Self {
        let mut kept = Self { everything: self.everything, keys: Vec::new() };
        self.keys().filter(|(key, _)| test(key)).for_each(|(key, writer)| kept.add(key, writer));
        kept
    }

    pub fn push_to(&self, out: &mut Vec<u8>) {
        let mut reply = Reply::new(out, Protocol::Resp3);
        if self.everything {
            reply.raw(b">2\r\n").bulk("invalidate").null();
        } else if !self.keys.is_empty() {
            reply.raw(b">2\r\n").bulk("invalidate");
            self.list_keys(&mut reply);
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.everything && self.keys.is_empty()
    }

    pub fn list_keys(&self, reply: &mut Reply<'_>) {
        self.keys().fold(reply.array(self.keys().count()), |reply, (key, _)| reply.bulk(key));
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.everything.into());
        out.extend_from_slice(&self.keys);
    }

    /// What cannot be read could have named any key.
    pub fn decode(frame: &[u8]) -> Self {
        let Some((0, keys)) = frame.split_first() else { return Self::EVERYTHING };
        let notices = Self { everything: false, keys: keys.into() };
        let whole = notices.keys().map(|(key, _)| Self::bytes_for(key)).sum::<usize>() == keys.len();
        if whole { notices } else { Self::EVERYTHING }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_read_whole_or_means_everything() {
        let (mut notices, mut frame) = (Notices::default(), Vec::new());
        notices.add(b"key", 7);
        notices.encode(&mut frame);
        assert_eq!(frame, b"\0\0\0\0\0\0\0\0\x07\0\0\0\x03key");
        assert_eq!(Notices::decode(&frame), notices);
        assert!((2..frame.len()).all(|cut| Notices::decode(&frame[..cut]).everything));
    }
}
