//! What one ringcache node decides: how a request is parsed, routed, executed, committed and answered, and how data is
//! replicated and moved. It has no socket, runtime or clock. `cache-server` supplies the real ones, and the simulation
//! supplies its own, so both run this same code.
//!
//! Each module uses only those below it:
//!
//! ```text
//! transaction    MULTI, EXEC and WATCH
//! routing        gets a request to the node that may run it, runs it there, and waits for its commit
//! scripting      runs scripts, and the transactions that contain them, on locked keys
//! commands       the table of commands, and what each does
//! replication    the two ends of a stream, to a replica or to the target of a move
//! state          the Node: its store, log, view and lease
//! insights       what fills the memory, who is busiest, and whether the size is right
//! clients        who is connected, and what each connection has chosen
//! users          who may use which keys, channels and databases
//! messages       pub/sub, keyspace notifications and MONITOR, for the whole cache
//! tracking       invalidations for clients that keep copies
//! view, log      the topology as this node sees it; the replication log and its encoding
//! memcached      memcached's wire protocols
//! resp           the Redis wire protocol
//! budget         the memory of all that is in transit
//! per_worker     state of which each worker has its own
//! chance         the source of every random number, which the caller supplies
//! ```
//!
//! Code that has to wait is `async`, and asks a [`routing::Host`] for the time, for timers and for other nodes.

pub mod budget;
pub mod chance;
pub mod clients;
pub mod clock;
pub mod commands;
pub mod hot_keys;
pub mod insights;
pub mod limits;
pub mod log;
pub mod memcached;
pub mod messages;
pub mod per_worker;
mod prefixes;
pub mod replication;
pub mod resp;
pub mod routing;
mod scripting;
pub mod signal;
pub mod spanning_keys;
pub mod state;
pub mod tracking;
pub mod transaction;
pub mod users;
pub mod view;

use ringcache_topology::glob;
