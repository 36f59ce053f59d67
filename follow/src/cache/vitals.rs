//! What the `INFO` of a cache's primaries says of the copy.

use crate::wire::Info;

/// A primary pings its replicas every ten seconds.
const MAX_SILENT_SECONDS: u64 = 15;

/// A cache at one moment, but for its keys.
#[derive(Debug, Default, PartialEq)]
pub struct Vitals {
    /// Changes with every restart, failover and move, which are the ways to lose data unannounced.
    pub identity: String,
    /// ringcache's. It can gain commands and databases with a new epoch, when its last node has started or been upgraded.
    pub epoch: Option<u64>,
    pub evicted_keys: u64,
    /// Changes with every write. `None` where the servers do not count them.
    pub writes: Option<String>,
    pub is_replica: bool,
    /// Whether it is a replica that does not hear its primary.
    pub is_cut_off: bool,
}

impl Vitals {
    /// `nonce` stands for the identity of a server that gives none.
    pub fn of(infos: &[Info], layout: u64, nonce: u64) -> Self {
        let identity = |info: &Info| match info.get("run_id") {
            Some(_) => {
                ["run_id", "role", "master_replid"].map(|field| info.get(field).unwrap_or_default()).concat()
                    + info.get("ring_lineage").or(info.get("ring_epoch")).unwrap_or_default()
            }
            None => nonce.to_string(),
        };
        // A server that always says zero cannot be told from one that has only just saved.
        let writes = |info: &Info| {
            let changes = info.number("rdb_changes_since_last_save").filter(|&changes| changes > 0)?;
            Some(format!("{changes} since {};", info.get("rdb_last_save_time")?))
        };
        let is_cut_off = |info: &Info| {
            info.get("master_link_status") == Some("down")
                || info.number("master_last_io_seconds_ago") > Some(MAX_SILENT_SECONDS)
        };
        Self {
            identity: infos.iter().map(identity).chain([layout.to_string()]).collect(),
            epoch: infos.first().and_then(|info| info.number("ring_epoch")),
            evicted_keys: infos.iter().filter_map(|info| info.number("evicted_keys")).sum(),
            writes: infos.iter().map(writes).collect(),
            is_replica: infos.iter().any(Info::is_replica),
            is_cut_off: infos.iter().any(is_cut_off),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_cut_off_when_its_link_is_down_or_silent() {
        let is_cut_off = |link: &str| Vitals::of(&[Info(format!("role:slave\r\n{link}\r\n"))], 0, 0).is_cut_off;
        assert!(is_cut_off("master_link_status:down") && is_cut_off("master_last_io_seconds_ago:30"));
        assert!(!is_cut_off("master_link_status:up\r\nmaster_last_io_seconds_ago:9"));
    }
}
