//! ringcache's operator: a pure [planner](plan), a [driver](drive) that runs it against real nodes, and two
//! platforms under them, [Kubernetes](kubernetes) and [local processes](local).

mod api;
pub mod crd;
pub mod drive;
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
pub mod local;
pub mod metrics;
#[cfg(feature = "kubernetes")]
pub mod status;

pub use ringcache_planner as plan;

/// The name of a shard's StatefulSet. Its pods add `-0`, `-1` and so on.
pub fn shard_name(cluster: &str, shard: ringcache_topology::ShardId) -> String {
    format!("{cluster}-shard-{shard}")
}

/// 256 random bits as text.
fn new_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

/// Whether a refusal of the API server says that nothing more can be made in the namespace.
fn tells_of_terminating_namespace(refusal: &str) -> bool {
    refusal.contains("because it is being terminated")
}
