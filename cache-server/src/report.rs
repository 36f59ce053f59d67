//! What the node tells the operator and its peers about itself.

use std::{sync::Arc, time::Duration};

use ringcache_node::state::{Node, Process};
use ringcache_topology::Report;

use crate::{
    clock::Clock,
    memory,
    snapshot::{Schedule, Snapshots},
};

/// Completes the node's own report with what only its process and files tell.
#[derive(Clone)]
pub struct Reporter {
    pub node: Arc<Node>,
    pub clock: Clock,
    pub snapshots: Option<Arc<Snapshots>>,
}

impl Reporter {
    /// Tells the node about its process, for `INFO`. Only Linux says.
    pub fn note_process(&self) {
        let ((user_time, system_time), now) = (processor_times().unwrap_or_default(), self.clock.now());
        let saved_ms = self.snapshots.as_ref().and_then(|snapshots| snapshots.latest_unix_ms());
        self.node.statistics.set_process(Process {
            resident_bytes: memory::own_resident_bytes(),
            peak_resident_bytes: memory::peak_resident_bytes(),
            machine_bytes: memory::machine_bytes(),
            user_time,
            system_time,
            has_save_failed: self.snapshots.as_ref().is_some_and(|it| it.report(now.unix_ms).problem.is_some()),
            saved_at: saved_ms.unwrap_or(now.unix_ms.saturating_sub(now.clock_ms)) / 1000,
        });
    }

    /// Writes a snapshot now. Gives what went wrong, if anything did.
    pub async fn save(&self) -> Option<String> {
        let Some(snapshots) = self.snapshots.clone() else { return Some("keeps no snapshots".into()) };
        let saved = Schedule { snapshots, node: self.node.clone(), clock: self.clock }.save_now().await;
        saved.err().map(|problem| problem.to_string())
    }

    pub fn report(&self) -> Report {
        let now = self.clock.now();
        let snapshots = self.snapshots.as_ref().map(|snapshots| snapshots.report(now.unix_ms));
        Report { snapshots, ..self.node.report(now) }
    }
}

/// The time that the process has spent in its own code, and in the kernel.
fn processor_times() -> Option<(Duration, Duration)> {
    let text = std::fs::read_to_string("/proc/self/stat").ok()?;
    // These are the 14th and 15th fields. The second is a name in brackets, which may have spaces.
    let mut ticks = text.rsplit(") ").next()?.split(' ').skip(11).map(str::parse::<f64>);
    let mut next =
        || Some(Duration::from_secs_f64(ticks.next()?.ok()? / rustix::param::clock_ticks_per_second() as f64));
    next().zip(next())
}
