//! What the whole-cluster tests, the demo and the benchmarks share.

pub mod certificates;
pub mod checker;
pub mod data;
pub mod kind;
pub mod local;
pub mod manual;
pub mod memcached;
pub mod process;
pub mod proxy;
pub mod soak;
pub mod wait;

/// A CacheCluster. `spec` is the inside of a YAML flow mapping, such as `shards: 2, maxMemory: 8Mi`.
pub fn manifest(name: &str, spec: &str) -> String {
    format!("apiVersion: ringcache.dev/v1alpha1\nkind: CacheCluster\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n")
}
