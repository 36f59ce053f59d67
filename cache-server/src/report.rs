//! What the node tells the operator and its peers about itself.

use std::sync::Arc;

use ringcache_node::state::Node;
use ringcache_topology::Report;

use crate::{clock::Clock, latency::Latencies, memory, snapshot::Snapshots};

/// Completes the node's own report with what only its connections and files tell.
#[derive(Clone)]
pub struct Reporter {
    pub node: Arc<Node>,
    pub clock: Clock,
    pub snapshots: Option<Arc<Snapshots>>,
    pub latencies: Arc<Latencies>,
}

impl Reporter {
    /// Tells the node how much memory the process has, for `INFO`. Only Linux says.
    pub fn note_resident_bytes(&self) {
        self.node.statistics.set_resident_bytes(memory::own_resident_bytes(), memory::peak_resident_bytes());
    }

    pub fn report(&self) -> Report {
        let now = self.clock.now();
        let snapshots = self.snapshots.as_ref().map(|snapshots| snapshots.report(now.unix_ms));
        Report { snapshots, latency: self.latencies.overall().counts.into(), ..self.node.report(now) }
    }
}
