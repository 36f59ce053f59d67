//! The code that ships, under faults that a seed draws: the planner and the operator's link, and the nodes' routing,
//! retries, commits, leases, replication and migration. Only the network, the clocks and Kubernetes are made up.
//!
//! ```text
//! world        the clock that drives one run, and the checks at its end
//! faults       what happens to the cluster;  fault_profile: which kinds of fault a seed allows
//! clients      send requests to any node, and judge the replies
//! bank         transfers and queues across shards, whose totals are checked;  medley: every command of the table
//! items        memcached's clients, and their CAS ids
//! sessions     clients that read from replicas and copies, and what they are promised
//! operator     the planner and its links;  pods: what Kubernetes would keep running
//! process      a node, with drivers for its streams and for forwarding, on its own host
//! ledger       every value that each key has had, which the promises are checked against
//! network      connections and partitions
//! ```
//!
//! Safety is checked at every step, and convergence once the faults stop.

mod bank;
mod clients;
mod connection;
mod fault_profile;
mod faults;
mod forwarding;
mod host;
mod items;
mod ledger;
mod medley;
mod network;
mod operator;
mod outcomes;
mod pairs;
mod pods;
mod process;
mod sessions;
mod streams;
pub mod templates;
mod values;
mod world;

pub use fault_profile::{Defect, FaultProfile, TIMEOUT_MS};
pub use ledger::Ledger;
pub use outcomes::{Outcome, Outcomes};
pub use world::World;
