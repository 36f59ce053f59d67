//! Descriptions for the OpenAPI document, of what has no type of its own in this crate.

#![expect(dead_code, reason = "they are described, and never made")]

use utoipa::{IntoParams, ToSchema};

/// The key at the end of a route's path.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct KeyInPath {
    /// Percent-encoded bytes
    #[param(min_length = 1)]
    key: String,
}

/// Any bytes
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct Octets(Vec<u8>);

/// The kind of a value
#[derive(ToSchema)]
#[schema(rename_all = "lowercase")]
pub enum Type {
    String,
    Hash,
    Set,
    Zset,
    List,
    Stream,
}

/// A node's part in its shard
#[derive(ToSchema)]
#[schema(rename_all = "lowercase")]
pub enum Role {
    Primary,
    Replica,
    None,
}

/// The ports that a node listens on
#[derive(ToSchema)]
pub struct Ports {
    plain: u16,
    cluster: u16,
    http: u16,
    metrics: u16,
    peer: u16,
}

/// Inclusive ranges of slots
#[derive(ToSchema)]
pub struct Slots(Vec<[u16; 2]>);

/// Slots on their way to another shard
#[derive(ToSchema)]
pub struct Move {
    from: u32,
    to: u32,
    slots: Slots,
}
