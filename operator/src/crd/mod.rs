//! The `CacheCluster` resource.

mod access;
mod follow;
mod pods;
mod quantity;
mod rules;
mod schema;
mod spec;
mod startup;
mod status;
mod users;
mod validate;

pub use access::{Monitoring, NetworkPolicy, Service, Tls, TrafficDistribution};
pub use follow::{Follow, FollowStatus, Following};
pub use pods::PodTemplate;
pub use quantity::Quantity;
pub use schema::definition;
pub use spec::{CacheCluster, CacheClusterSpec, Persistence};
pub use startup::{Snapshots, Startup};
pub use status::CacheClusterStatus;
pub use users::User;
pub use validate::{MAX_NAME_CHARS, SpecError, check_name};

/// Set to a replica's pod name to make it the primary of its shard.
pub const SWITCHOVER_ANNOTATION: &str = "ringcache.dev/switchover";
pub use status::READY_TO_SWITCH;
