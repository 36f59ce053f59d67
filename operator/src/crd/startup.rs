//! The settings that a node takes as flags, so that a change of one replaces it.

use std::num::NonZero;

use super::{
    CacheClusterSpec, SpecError,
    validate::{bytes, duration, refuse},
};

const HOUR_MS: u64 = 3_600_000;
const DEFAULT_SNAPSHOT_INTERVAL_MS: u64 = 300_000;

/// `None` leaves a setting to the server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Startup {
    pub max_clients: Option<NonZero<u32>>,
    pub commands_per_second: Option<NonZero<u32>>,
    pub password_overlap_ms: Option<u64>,
    pub snapshots: Option<Snapshots>,
    pub has_memcached: bool,
}

/// The settings for snapshots that a node is started with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Snapshots {
    pub interval_ms: u64,
    pub max_age_ms: Option<u64>,
}

impl Startup {
    /// For cache-server. The platform adds the ports, `--data-dir` if there are snapshots, and what goes with a password.
    pub fn flags(&self) -> Vec<String> {
        let flags = [
            self.max_clients.map(|count| format!("--max-clients={count}")),
            self.commands_per_second.map(|rate| format!("--rate-limit={rate}")),
            self.snapshots.map(|it| format!("--snapshot-interval={}ms", it.interval_ms)),
            self.snapshots.and_then(|it| it.max_age_ms).map(|ms| format!("--snapshot-max-age={ms}ms")),
        ];
        flags.into_iter().flatten().collect()
    }
}

fn positive(field: &str, value: Option<i32>) -> Result<Option<NonZero<u32>>, SpecError> {
    let Some(value) = value else { return Ok(None) };
    match u32::try_from(value).ok().and_then(NonZero::new) {
        None => refuse(field, "must be at least 1"),
        positive => Ok(positive),
    }
}

impl CacheClusterSpec {
    pub fn startup(&self) -> Result<Startup, SpecError> {
        let limits = self.limits.clone().unwrap_or_default();
        let overlap = self.auth.as_ref().and_then(|auth| auth.overlap.as_ref());
        Ok(Startup {
            max_clients: positive("limits.maxClients", limits.max_clients)?,
            commands_per_second: positive("limits.commandsPerSecond", limits.commands_per_second)?,
            password_overlap_ms: overlap
                .map(|text| duration("auth.overlap", text, 0..=720 * HOUR_MS, "from 0s to 720h"))
                .transpose()?,
            snapshots: self.snapshots()?,
            has_memcached: self.has_memcached(),
        })
    }

    pub fn has_memcached(&self) -> bool {
        self.memcached.as_ref().is_some_and(|memcached| memcached.enabled == Some(true))
    }

    pub fn has_anonymous_memcached(&self) -> bool {
        self.has_memcached() && self.memcached.as_ref().is_some_and(|memcached| memcached.anonymous == Some(true))
    }

    fn snapshots(&self) -> Result<Option<Snapshots>, SpecError> {
        let Some(persistence) = &self.persistence else { return Ok(None) };
        persistence.size.as_ref().map(|size| bytes("persistence.size", size, 1 << 20, "1Mi")).transpose()?;
        let period = |field, text: &Option<String>| {
            text.as_ref().map(|text| duration(field, text, 1000..=8760 * HOUR_MS, "from 1s to 8760h")).transpose()
        };
        Ok(Some(Snapshots {
            interval_ms: period("persistence.interval", &persistence.interval)?.unwrap_or(DEFAULT_SNAPSHOT_INTERVAL_MS),
            max_age_ms: period("persistence.maxAge", &persistence.max_age)?,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(spec: &str) -> Result<String, String> {
        let spec: CacheClusterSpec = serde_saphyr::from_str(&format!("{{{spec}}}")).unwrap();
        spec.startup().map(|startup| startup.flags().join(" ")).map_err(|error| error.to_string())
    }

    #[test]
    fn only_what_is_set_becomes_a_flag() {
        assert_eq!(flags("limits: {}").unwrap(), "");
        assert_eq!(flags("persistence: {}").unwrap(), "--snapshot-interval=300000ms");
        assert_eq!(
            flags("limits: {maxClients: 5, commandsPerSecond: 7}, persistence: {interval: 1m, maxAge: 1h}").unwrap(),
            "--max-clients=5 --rate-limit=7 --snapshot-interval=60000ms --snapshot-max-age=3600000ms"
        );
    }

    #[test]
    fn names_the_field_and_the_cause() {
        for (spec, message) in [
            ("limits: {maxClients: 0}", "spec.limits.maxClients: must be at least 1"),
            ("limits: {commandsPerSecond: -1}", "spec.limits.commandsPerSecond: must be at least 1"),
            ("persistence: {interval: 5ms}", "spec.persistence.interval: must be from 1s to 8760h, not 5ms"),
            ("persistence: {size: 10}", "spec.persistence.size: must be from 1Mi to 1Pi, not 10"),
            ("auth: {overlap: 721h}", "spec.auth.overlap: must be from 0s to 720h, not 721h"),
        ] {
            assert_eq!(flags(spec).unwrap_err(), message);
        }
    }
}
