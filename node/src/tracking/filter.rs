//! Lets a node ask each primary for only those changed keys that its clients' prefixes match.
//!
//! A stream begins with all keys. The node then sends a filter whenever its clients change, and the primary confirms
//! each. A client's new prefixes are answered only once every primary has confirmed them.
//!
//! ```text
//! filter         as a frame of notices, with each prefix for a key and the version for its writer
//! confirmation   2:u8 version:u64
//! ```

use super::{Notice, Notices};

const CONFIRMATION: u8 = 2;
/// With more prefixes than fit in this, all keys are asked for.
const MAX_BYTES: usize = 64 << 10;

/// The prefixes that a node's plain-port clients need.
#[derive(Debug, PartialEq, Eq)]
pub struct Filter {
    /// Counts the changes to those clients.
    pub version: u64,
    /// Never empty. An empty prefix stands for all keys.
    pub prefixes: Vec<Vec<u8>>,
}

impl Filter {
    pub(super) fn new(version: u64, prefixes: &[&[u8]]) -> Self {
        let fits = (1..=MAX_BYTES).contains(&prefixes.iter().map(|prefix| Notices::bytes_for(prefix)).sum());
        Self {
            version,
            prefixes: if fits { prefixes.iter().map(|prefix| prefix.to_vec()).collect() } else { vec![Vec::new()] },
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (mut notices, mut frame) = (Notices::default(), Vec::new());
        self.prefixes.iter().for_each(|prefix| notices.add(Notice::of_name(prefix, self.version)));
        notices.encode(false, &mut frame);
        frame
    }

    pub fn decode(frame: &[u8]) -> Option<Self> {
        let notices = Notices::decode(frame);
        let version = notices.iter().next()?.writer;
        Some(Self { version, prefixes: notices.iter().map(|prefix| prefix.key.into()).collect() })
    }

    pub fn confirmation(&self) -> Vec<u8> {
        [&[CONFIRMATION][..], &self.version.to_be_bytes()].concat()
    }

    /// The version that a frame confirms, if it is a confirmation.
    pub fn confirmed_by(frame: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(frame.strip_prefix(&[CONFIRMATION])?.try_into().ok()?))
    }
}

/// How far one primary's filter has got.
pub(super) struct Filtering {
    pub sent: u64,
    /// The stream has what the clients of this version need. Until a filter is sent, it has what anyone could.
    pub confirmed: u64,
}

impl Default for Filtering {
    fn default() -> Self {
        Self { sent: 0, confirmed: u64::MAX }
    }
}
