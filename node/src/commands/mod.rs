//! The commands. Each is a row of one [table](table::COMMANDS), which dispatch, routing and `COMMAND` all read.

mod acl;
mod algebra;
mod arguments;
mod batch;
mod bits;
pub mod blocking;
pub(crate) mod capacity;
mod client;
mod client_list;
mod cluster;
mod columns;
mod conditions;
mod config;
mod connection;
pub mod databases;
mod editing;
mod error;
mod events;
mod expiry;
mod facilities;
mod float;
mod geo;
mod hashes;
pub mod holds;
mod hyperloglog;
pub(crate) mod in_script;
mod info;
pub mod internal;
mod introspection;
pub(crate) mod items;
mod key_positions;
mod keyed_sort;
mod keys;
mod keyspace;
mod lcs;
mod leases;
mod lists;
pub mod monitor;
pub(crate) mod nearby;
mod numbers;
mod object;
mod permission;
mod preview;
pub mod pubsub;
pub(crate) mod replies;
mod run;
mod sampling;
mod scan_options;
mod score;
pub mod script_cache;
mod sets;
mod sort;
mod sorted_sets;
pub(crate) mod streams;
mod strings;
pub mod table;
mod tracking;
pub mod transfer;

pub use batch::{Arg, Batch, Keyword, Origin, Request};
pub use client_list::describe as describe_client;
pub use columns::{
    Access, Action, AllNodes, Allowed, Command, Flow, Group, KeyUse, ReplySize, ScriptBy, ScriptHandler, Secrets,
    Stores, Subject, Whole,
};
pub use error::{CommandError, quoted};
pub use events::EventClass;
pub use facilities::Facilities;
pub use info::{Viewpoint, info_sections, needs_cache_statistics};
pub use items::{MemcachedPort, memcached_stats};
pub use key_positions::{Keys, Merge};
pub use keyed_sort::KeyedSort;
pub use keyspace::{FLUSH_STEP_KEYS, KeyCursor};
pub use leases::{Waiting, void_after_write};
use ringcache_store::{Deadline, Txn};
pub use scan_options::{ScanOptions, Scanned};
pub use strings::Pairs;

use crate::{
    clients::{ClientState, Clients},
    clock::Now,
    glob,
    resp::Reply,
    state::{Journal, Node},
    users::Limited,
};

/// What a handler returns. After an error, whatever it wrote is discarded.
pub type Outcome = Result<(), CommandError>;

/// The store, with a command's keys locked.
type Locked<'t, 'n> = Txn<'t, 'n, Journal<'n>>;

/// What a command works with on the node that owns its keys, which are locked.
pub struct Context<'a, 't, 'n> {
    pub node: Facilities<'n>,
    pub txn: &'a mut Txn<'t, 'n, Journal<'n>>,
    pub reply: Reply<'a>,
    /// For a new value that is given no deadline.
    pub default_deadline: Deadline,
    pub clock_ms: u64,
}

/// What a command works with on the node that the client is connected to.
pub struct Caller<'a> {
    pub node: &'a Node,
    pub clients: &'a Clients,
    pub logins: &'a dyn Logins,
    pub now: Now,
    pub unix_micros: u64,
    pub client: &'a mut ClientState,
    pub reply: Reply<'a>,
}

/// The users' passwords, which may be replaced while the node runs.
pub trait Logins: Sync {
    /// Whether the default user needs no password.
    fn is_open(&self) -> bool;

    /// The user's rights, if that is its password.
    fn log_in(&self, name: &[u8], password: &[u8]) -> Option<Limited>;
}
