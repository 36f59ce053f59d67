//! Invalidations that wait to be sent, to a client as a push or to another node as a frame.
//!
//! ```text
//! frame   1                                  any key may have changed
//!         0  keys                            as release 0.2 sends it
//!         3  databases:sized  keys           with one byte for each key's database
//!
//! key     writer:u64  name:sized
//! ```

use bytes::{Buf, BufMut};
use ringcache_store::DATABASES;

use crate::{
    log::effects::{put_sized, take_sized},
    resp::{Protocol, Reply},
};

const KEYS: u8 = 0;
const EVERYTHING: u8 = 1;
const KEYS_WITH_DATABASES: u8 = 3;
const UNKNOWN_DATABASE: u8 = u8::MAX;

/// That one key has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notice<'k> {
    pub key: &'k [u8],
    /// Clients are not told it, as in Redis. It decides which users may hear of the key.
    pub database: Option<u8>,
    /// The subscriber that made the change, or zero.
    pub writer: u64,
}

impl<'k> Notice<'k> {
    /// For a name in any database.
    pub(super) fn of_name(key: &'k [u8], writer: u64) -> Self {
        Self { key, database: None, writer }
    }
}

/// The invalidations that wait to be sent to one listener.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Notices {
    /// Any key may have changed, which makes listing them pointless.
    pub everything: bool,
    keys: Vec<u8>,
    databases: Vec<u8>,
}

impl Notices {
    /// A subscriber that falls further behind than this is told to drop everything.
    pub(super) const MAX_BYTES: usize = 1 << 20;
    pub const MAX_FRAME_BYTES: usize = Self::MAX_BYTES + 5;

    pub(super) const EVERYTHING: Self = Self { everything: true, keys: Vec::new(), databases: Vec::new() };

    pub(super) fn bytes(&self) -> usize {
        self.keys.len() + self.databases.len()
    }

    pub(super) fn bytes_for(key: &[u8]) -> usize {
        13 + key.len()
    }

    pub(super) fn add(&mut self, notice: Notice<'_>) {
        self.keys.put_u64(notice.writer);
        put_sized(&mut self.keys, notice.key);
        self.databases.push(notice.database.unwrap_or(UNKNOWN_DATABASE));
    }

    pub fn iter(&self) -> impl Iterator<Item = Notice<'_>> {
        let databases = self.databases.iter().map(|&database| Some(database).filter(|&it| it < DATABASES));
        read_keys(&self.keys).zip(databases).map(|(notice, database)| Notice { database, ..notice })
    }

    /// Leaves out what a user may not hear of. Where `may_hear` cannot tell, the user is told to drop everything.
    pub fn only(self, may_hear: impl Fn(Notice<'_>) -> Option<bool>) -> Self {
        let mut kept = Self { everything: self.everything, ..Self::default() };
        for notice in self.iter() {
            match may_hear(notice) {
                Some(true) => kept.add(notice),
                Some(false) => {}
                None => return Self::EVERYTHING,
            }
        }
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
        self.iter().fold(reply.array(self.databases.len()), |reply, notice| reply.bulk(notice.key));
    }

    /// A node of release 0.2 cannot read the databases.
    pub fn encode(&self, with_databases: bool, out: &mut Vec<u8>) {
        match (self.everything, with_databases) {
            (true, _) => out.push(EVERYTHING),
            (false, false) => out.push(KEYS),
            (false, true) => {
                out.push(KEYS_WITH_DATABASES);
                put_sized(out, &self.databases);
            }
        }
        out.extend_from_slice(&self.keys);
    }

    /// What cannot be read could have named any key.
    pub fn decode(frame: &[u8]) -> Self {
        Self::try_decode(frame).unwrap_or(Self::EVERYTHING)
    }

    fn try_decode(mut frame: &[u8]) -> Option<Self> {
        let databases = match frame.try_get_u8().ok()? {
            KEYS => vec![UNKNOWN_DATABASE; read_keys(frame).count()],
            KEYS_WITH_DATABASES => take_sized(&mut frame)?.into(),
            _ => return None,
        };
        let notices = Self { everything: false, keys: frame.into(), databases };
        let read_bytes: usize = notices.iter().map(|notice| Self::bytes_for(notice.key)).sum();
        (read_bytes == notices.bytes()).then_some(notices)
    }
}

fn read_keys(mut rest: &[u8]) -> impl Iterator<Item = Notice<'_>> {
    std::iter::from_fn(move || {
        let writer = rest.try_get_u64().ok()?;
        Some(Notice::of_name(take_sized(&mut rest)?, writer))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_of_either_release_is_read_whole_or_means_everything() {
        let (mut notices, key): (_, &[u8]) = (Notices::default(), b"\0\0\0\0\0\0\0\x07\0\0\0\x03key");
        notices.add(Notice { key: b"key", database: Some(5), writer: 7 });
        for (database, head) in [(None, &b"\0"[..]), (Some(5), b"\x03\0\0\0\x01\x05")] {
            let mut frame = Vec::new();
            notices.encode(database.is_some(), &mut frame);
            assert_eq!(frame, [head, key].concat());
            assert!(Notices::decode(&frame).iter().eq([Notice { key: b"key", database, writer: 7 }]));
            assert!((2..frame.len()).all(|cut| Notices::decode(&frame[..cut]).everything));
        }
    }
}
