//! What a seed decides before a run begins.

use rand::{RngExt, rngs::StdRng};
use ringcache_planner::Desired;
use ringcache_topology::{EvictOnly, Reads, Settings, ShardId, WriteConcern, users::UserSetting};

/// The user of the clients that stay connected.
pub const USER: &str = "counter";
/// The failover timeout of every simulated cluster.
pub const TIMEOUT_MS: u64 = 500;
/// Somewhat more than the clients have keys with no deadline.
const MAX_ENTRIES: u64 = 150;

/// A safeguard that is taken out, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Every node renews its own lease.
    NoFencing,
    /// A forwarded `SET` whose outcome is unknown runs again, as a new call and not as a repeat.
    RepeatedSets,
    /// Work across shards goes as in release 0.2, with no two-phase commit.
    NoTwoPhaseCommit,
}

/// Whom the faults of a run hit.
#[derive(Clone, Copy, Debug)]
pub enum Aim {
    Anyone,
    /// One shard at a time gets several in a row, while slots keep moving. Faults that are spread out seldom meet like that.
    Shard(ShardId),
}

impl Aim {
    /// A third of each profile's seeds aim at shards.
    pub fn of(seed: u64) -> Self {
        if seed / 3 % 3 == 2 { Self::Shard(ShardId(0)) } else { Self::Anyone }
    }
}

/// The kind of faults that a run draws, and with it the promise that must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultProfile {
    /// Quorum, and any fault that leaves a majority of each shard with its data.
    WithinQuorum,
    /// Async, with scaling, updates, switchovers and operators that die, but no node that fails.
    Planned,
    /// Anything.
    Wild,
}

impl FaultProfile {
    pub fn of(seed: u64) -> Self {
        [Self::WithinQuorum, Self::Planned, Self::Wild][(seed % 3) as usize]
    }

    pub(crate) fn first_spec(self, rng: &mut StdRng) -> Desired {
        let replicas_per_shard = self.draw_replicas(rng);
        let quorum = self == Self::WithinQuorum || self == Self::Wild && replicas_per_shard >= 2 && rng.random();
        let write_concern = if quorum { WriteConcern::Quorum } else { WriteConcern::Async };
        // In half of the runs the shards are full. They then evict only keys that no promise is checked on, or none at all.
        let evict_only =
            [EvictOnly::Any, EvictOnly::Any, EvictOnly::Expiring, EvictOnly::Nothing][rng.random_range(0..4)];
        let settings = Settings {
            max_entries: Some(MAX_ENTRIES).filter(|_| evict_only != EvictOnly::Any),
            evict_only,
            replicas_per_shard,
            write_concern,
            reads: if rng.random() { Reads::Nearest } else { Reads::Primary },
            users: vec![UserSetting { name: USER.into(), rules: "on ~count:* +@all".into(), password_digest: None }],
            failover_timeout_ms: TIMEOUT_MS,
            max_memory_bytes: 16 << 20,
            ..Settings::default()
        };
        Desired { shards: rng.random_range(1..=2), virtual_nodes: 8, settings, ..Desired::default() }
    }

    pub(crate) fn draw_replicas(self, rng: &mut StdRng) -> u8 {
        if self == Self::WithinQuorum { [2, 2, 2, 3, 4][rng.random_range(0..5)] } else { rng.random_range(0..=3) }
    }
}
