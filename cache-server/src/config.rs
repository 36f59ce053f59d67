//! The command line.

use std::{net::IpAddr, num::NonZero, path::PathBuf};

use clap::{Parser, ValueEnum};
use ringcache_node::messages::EventFlags;
use ringcache_topology::{Compression, EvictOnly, Eviction, units};

const MIN_MEMORY_BYTES: u64 = 1 << 10;

/// A cache that speaks the protocols of Redis and memcached. Alone, it is a complete one-node cache; cache-operator runs many as a
/// sharded, replicated cluster.
#[derive(Debug, Parser)]
#[command(name = "cache-server", version)]
pub struct Config {
    /// The address to listen on; `::` is every address of both families
    #[arg(long, env = "RINGCACHE_BIND", default_value = "127.0.0.1")]
    pub bind: IpAddr,

    /// RESP as one standalone Redis; 0 picks a free port, as for the others
    #[arg(long, env = "RINGCACHE_PORT", default_value_t = 6379)]
    pub port: u16,

    /// RESP as Redis Cluster [default: closed]
    #[arg(long, env = "RINGCACHE_CLUSTER_PORT")]
    pub cluster_port: Option<u16>,

    /// The HTTP API
    #[arg(long, env = "RINGCACHE_HTTP_PORT", default_value_t = 8080)]
    pub http_port: u16,

    /// /metrics, /livez and /readyz [default: closed]
    #[arg(long, env = "RINGCACHE_METRICS_PORT")]
    pub metrics_port: Option<u16>,

    /// memcached's text, meta and binary protocols [default: closed]
    #[arg(long, env = "RINGCACHE_MEMCACHED_PORT")]
    pub memcached_port: Option<u16>,

    /// Let the memcached port be used without the password
    #[arg(long, env = "RINGCACHE_MEMCACHED_ANONYMOUS", requires = "memcached_port")]
    pub memcached_anonymous: bool,

    /// Threads that serve clients [default: the CPU limit, or with none one for each 64Mi of --max-memory, from 2
    /// to 16 and at most one for each CPU]
    #[arg(long, env = "RINGCACHE_THREADS")]
    pub threads: Option<NonZero<usize>>,

    /// Cached data and its overhead, such as 256Mi or 256mb
    #[arg(long, env = "RINGCACHE_MAX_MEMORY", default_value = "256Mi", value_parser = memory)]
    pub max_memory: u64,

    /// The most memory for the whole process, if its cgroup allows more; near it the node evicts [default: no limit]
    #[arg(long, env = "RINGCACHE_MEMORY_LIMIT", value_parser = memory)]
    pub memory_limit: Option<u64>,

    /// The most keys to hold [default: no limit]
    #[arg(long, env = "RINGCACHE_MAX_ENTRIES", conflicts_with = "cluster_uid")]
    pub max_entries: Option<NonZero<u64>>,

    /// What goes when the cache is full: LRU, LFU, ARC, S3FIFO or Adaptive [default: LRU]
    #[arg(long, env = "RINGCACHE_EVICTION", conflicts_with = "cluster_uid")]
    pub eviction: Option<Eviction>,

    /// Which keys may be evicted: Any, Expiring to keep those with no TTL, or Nothing. With the last two, writes that
    /// cannot fit are refused [default: Any]
    #[arg(long, env = "RINGCACHE_EVICT_ONLY", value_parser = evict_only, conflicts_with = "cluster_uid")]
    pub evict_only: Option<EvictOnly>,

    /// Auto holds strings that look alike compressed, against a dictionary that the node trains [default: Off]
    #[arg(long, env = "RINGCACHE_COMPRESSION", value_parser = compression, conflicts_with = "cluster_uid")]
    pub compression: Option<Compression>,

    /// The time to live of values that are stored without one, such as 90s or 1h [default: none]
    #[arg(long, env = "RINGCACHE_DEFAULT_TTL", value_parser = positive_duration, conflicts_with = "cluster_uid")]
    pub default_ttl: Option<u64>,

    /// Which keyspace notifications to publish, in the letters of Redis's notify-keyspace-events, such as Ex
    /// [default: none]
    #[arg(long, env = "RINGCACHE_KEYSPACE_EVENTS", value_name = "LETTERS", conflicts_with = "cluster_uid")]
    pub keyspace_events: Option<EventFlags>,

    /// Connections to the RESP and memcached ports together, and to the HTTP port
    #[arg(long, env = "RINGCACHE_MAX_CLIENTS", default_value = "10000")]
    pub max_clients: NonZero<usize>,

    /// A file with the clients' password; it is read again when it changes [default: no password]
    #[arg(long, env = "RINGCACHE_PASSWORD_FILE")]
    pub password_file: Option<PathBuf>,

    /// A file of users and their rights, in the syntax of Redis's ACL file; it is read again when it changes [default:
    /// only the default user]
    #[arg(long, env = "RINGCACHE_USERS_FILE", conflicts_with = "cluster_uid")]
    pub users_file: Option<PathBuf>,

    /// How long a previous password works after it has been replaced
    #[arg(long, env = "RINGCACHE_PASSWORD_OVERLAP", default_value = "10m", value_parser = units::duration_ms)]
    pub password_overlap: u64,

    /// A folder with tls.crt and tls.key, and in a cluster ca.crt; they are read again when they change [default: no TLS]
    #[arg(long, env = "RINGCACHE_TLS_DIR")]
    pub tls_dir: Option<PathBuf>,

    /// Commands a second for each client address [default: no limit]
    #[arg(long, env = "RINGCACHE_RATE_LIMIT")]
    pub rate_limit: Option<NonZero<u64>>,

    /// A folder for a snapshot of the keys, from which the next start is warm [default: no snapshots]
    #[arg(long, env = "RINGCACHE_DATA_DIR")]
    pub data_dir: Option<PathBuf>,

    /// The time between snapshots; one is also written on a clean stop [default: 5m]
    #[arg(long, env = "RINGCACHE_SNAPSHOT_INTERVAL", value_parser = positive_duration, requires = "data_dir")]
    pub snapshot_interval: Option<u64>,

    /// Start empty and not from a snapshot that is older than this [default: no limit]
    #[arg(long, env = "RINGCACHE_SNAPSHOT_MAX_AGE", value_parser = positive_duration, requires = "data_dir")]
    pub snapshot_max_age: Option<u64>,

    /// error, warn, info, debug or trace
    #[arg(long, env = "RINGCACHE_LOG_LEVEL", default_value = "info")]
    pub log_level: tracing::Level,

    #[arg(long, env = "RINGCACHE_LOG_FORMAT", default_value = "text")]
    pub log_format: LogFormat,

    /// Join this cluster, and wait for its operator to give this node a role
    #[arg(long, env = "RINGCACHE_CLUSTER_UID", help_heading = "Set by the operator")]
    #[arg(requires_all = ["node_name", "peer_port", "peer_secret_file", "cluster_port"])]
    pub cluster_uid: Option<String>,

    /// This node's name in the cluster
    #[arg(long, env = "RINGCACHE_NODE_NAME", requires = "cluster_uid", help_heading = "Set by the operator")]
    pub node_name: Option<String>,

    /// Replication, forwarding, migration and control
    #[arg(long, env = "RINGCACHE_PEER_PORT", requires = "cluster_uid", help_heading = "Set by the operator")]
    pub peer_port: Option<u16>,

    /// A file with the secret that opens the peer port
    #[arg(long, env = "RINGCACHE_PEER_SECRET_FILE", requires = "cluster_uid", help_heading = "Set by the operator")]
    pub peer_secret_file: Option<PathBuf>,

    /// Tell cluster clients to reach each node as NAME.DOMAIN, which a certificate can name, and not by its address
    #[arg(long, env = "RINGCACHE_ANNOUNCE_DOMAIN", requires = "cluster_uid", help_heading = "Set by the operator")]
    pub announce_domain: Option<String>,

    /// How long to go on serving after SIGTERM and any hand-over, while clients are steered away
    #[arg(long, env = "RINGCACHE_SHUTDOWN_DELAY", default_value = "0s", value_parser = units::duration_ms)]
    #[arg(help_heading = "Set by the operator")]
    pub shutdown_delay: u64,

    /// Exit when standard input ends, as it does when the parent process dies
    #[arg(long, env = "RINGCACHE_EXIT_WITH_STDIN", help_heading = "Set by the operator")]
    pub exit_with_stdin: bool,
}

/// Whether a log line is text or JSON.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

fn memory(text: &str) -> Result<u64, String> {
    let bytes = units::flag_bytes(text).map_err(|error| error.to_string())?;
    if bytes < MIN_MEMORY_BYTES {
        Err(format!("{bytes} bytes hold next to nothing; did you mean {bytes}Mi?"))
    } else {
        Ok(bytes)
    }
}

fn evict_only(text: &str) -> Result<EvictOnly, String> {
    match text.to_ascii_lowercase().as_str() {
        "any" => Ok(EvictOnly::Any),
        "expiring" => Ok(EvictOnly::Expiring),
        "nothing" => Ok(EvictOnly::Nothing),
        _ => Err("use Any, Expiring or Nothing".into()),
    }
}

fn compression(text: &str) -> Result<Compression, String> {
    match text.to_ascii_lowercase().as_str() {
        "off" => Ok(Compression::Off),
        "auto" => Ok(Compression::Auto),
        _ => Err("use Off or Auto".into()),
    }
}

fn positive_duration(text: &str) -> Result<u64, String> {
    let ms = units::duration_ms(text).map_err(|error| error.to_string())?;
    if (1..1 << 53).contains(&ms) { Ok(ms) } else { Err("it must be above zero and under 285,000 years".into()) }
}
