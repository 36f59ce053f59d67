//! From a spec to what the planner needs. The API server has checked most of this already; local mode has not.

use std::ops::RangeInclusive;

use ringcache_topology::{MAX_SHARDS, Settings, WriteConcern, units};

use super::{CacheClusterSpec, Quantity};
use crate::plan::Desired;

/// A StatefulSet's name may have 52 characters, and `-shard-127` takes 10.
pub const MAX_NAME_CHARS: usize = 42;
/// More tokens would not fit in a ConfigMap.
pub(super) const MAX_TOKENS: i32 = 40_000;
/// Those of Redis's `notify-keyspace-events`.
pub(super) const KEYSPACE_EVENT_LETTERS: &str = "KEAg$lshzxetdn";
/// Admission adds up a duration in nanoseconds, and we round each of its parts up to a millisecond.
const ROUNDING_MS: u64 = 8;

/// A field that is wrong, and why.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct SpecError {
    pub field: String,
    pub problem: String,
}

pub(super) fn refuse<T>(field: &str, problem: impl ToString) -> Result<T, SpecError> {
    Err(SpecError { field: format!("spec.{field}"), problem: problem.to_string() })
}

pub fn check_name(name: &str) -> Result<(), SpecError> {
    let plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if plain && name.len() <= MAX_NAME_CHARS && name.starts_with(char::is_alphabetic) && !name.ends_with('-') {
        return Ok(());
    }
    let problem = format!(
        "must be at most {MAX_NAME_CHARS} lower-case letters, digits and dashes, from a letter to a letter or digit"
    );
    Err(SpecError { field: "metadata.name".into(), problem })
}

fn count(field: &str, value: i32, range: RangeInclusive<u16>) -> Result<u16, SpecError> {
    match u16::try_from(value) {
        Ok(value) if range.contains(&value) => Ok(value),
        _ => refuse(field, format!("must be from {} to {}, not {value}", range.start(), range.end())),
    }
}

pub(super) fn bytes(field: &str, quantity: &Quantity, least: u64, least_text: &str) -> Result<u64, SpecError> {
    match units::quantity_bytes(&quantity.to_string()) {
        Ok(bytes) if (least..=1 << 50).contains(&bytes) => Ok(bytes),
        Ok(_) => refuse(field, format!("must be from {least_text} to 1Pi, not {quantity}")),
        Err(error) => refuse(field, error),
    }
}

pub(super) fn duration(
    field: &str,
    text: &str,
    range_ms: RangeInclusive<u64>,
    range_text: &str,
) -> Result<u64, SpecError> {
    match units::duration_ms(text) {
        Ok(ms) if (*range_ms.start()..=range_ms.end() + ROUNDING_MS).contains(&ms) => Ok(ms.min(*range_ms.end())),
        Ok(_) => refuse(field, format!("must be {range_text}, not {text}")),
        Err(error) => refuse(field, error),
    }
}

impl CacheClusterSpec {
    pub fn desired(&self) -> Result<Desired, SpecError> {
        let shards = count("shards", self.shards, 1..=MAX_SHARDS)?;
        let virtual_nodes = count("virtualNodes", self.virtual_nodes, 1..=1000)?;
        if self.shards * self.virtual_nodes > MAX_TOKENS {
            return refuse("shards", format!("shards times virtualNodes must be at most {MAX_TOKENS}"));
        }
        if self.write_concern == WriteConcern::Quorum && self.replicas_per_shard < 2 {
            return refuse("writeConcern", "Quorum needs replicasPerShard of at least 2");
        }
        if self.max_entries.is_some_and(|entries| entries < 1) {
            return refuse("maxEntries", "must be at least 1");
        }
        self.startup()?;
        let keyspace_events = self.keyspace_events.clone().unwrap_or_default();
        if let Some(letter) = keyspace_events.chars().find(|&letter| !KEYSPACE_EVENT_LETTERS.contains(letter)) {
            return refuse("keyspaceEvents", format!("{letter:?} is not one of the letters {KEYSPACE_EVENT_LETTERS}"));
        }
        let bandwidth = self.rebalance.as_ref().and_then(|rebalance| rebalance.max_bandwidth.as_ref());
        let default_ttl = |text: &String| duration("defaultTTL", text, 1..=1 << 53, "at least 1ms");
        let read_timeout = self.memcached.as_ref().and_then(|memcached| memcached.read_timeout.as_ref());
        let settings = Settings {
            replicas_per_shard: count("replicasPerShard", self.replicas_per_shard, 0..=5)? as u8,
            max_memory_bytes: bytes("maxMemory", &self.max_memory, 1 << 20, "1Mi")?,
            max_entries: self.max_entries.map(i64::unsigned_abs),
            default_ttl_ms: self.default_ttl.as_ref().map(default_ttl).transpose()?,
            eviction: self.eviction,
            compression: self.compression.unwrap_or_default(),
            evict_only: self.evict_only.unwrap_or_default(),
            keyspace_events,
            reads: self.reads.unwrap_or_default(),
            memcached_read_timeout_ms: read_timeout
                .map(|text| duration("memcached.readTimeout", text, 10..=5000, "from 10ms to 5s"))
                .transpose()?,
            users: self.user_settings()?,
            write_concern: self.write_concern,
            failover_timeout_ms: duration(
                "failoverTimeout",
                &self.failover_timeout,
                500..=300_000,
                "from 500ms to 5m",
            )?,
            move_bytes_per_second: bandwidth
                .map(|it| bytes("rebalance.maxBandwidth", it, 64 << 10, "64Ki"))
                .transpose()?,
            ..Settings::default()
        };
        Ok(Desired {
            shards,
            virtual_nodes,
            settings,
            paused: self.paused == Some(true),
            switchover: None,
            hibernate: self.hibernate == Some(true),
            spread_primaries: self.spread_primaries != Some(false),
        })
    }
}
