//! What a node has found out about its keys and its clients, for the people who own the cache.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One node's findings, or their sum for a cache.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Findings {
    /// Each with its database.
    pub prefixes: Vec<(u8, String, PrefixCounts)>,
    /// Each with its requests and its bytes in a minute.
    pub clients: Vec<(Client, [u64; 2])>,
    /// The same, by user.
    pub users: Vec<(String, [u64; 2])>,
    pub sizing: Sizing,
}

/// The keys of one prefix, and the reads of them since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrefixCounts {
    pub keys: u64,
    pub bytes: u64,
    pub hits: u64,
    pub misses: u64,
}

impl std::ops::AddAssign for PrefixCounts {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.bytes += other.bytes;
        self.hits += other.hits;
        self.misses += other.misses;
    }
}

/// The connections that have all of this in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Client {
    pub address: IpAddr,
    /// From `CLIENT SETNAME`.
    pub name: String,
    pub user: String,
}

/// What tells whether a cache is too small or too large. The reads are of about the last quarter of an hour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Sizing {
    pub hits: u64,
    pub misses: u64,
    pub capacity_misses: u64,
    pub evictions: u64,
    /// These three are zero on a replica.
    pub bytes: u64,
    pub max_bytes: u64,
    pub idle_bytes: u64,
}
