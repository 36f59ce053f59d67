//! Where a driver's findings go: to the platform, the metrics and the log.

use std::sync::Arc;

use ringcache_topology::Topology;
use tokio::sync::watch;

use super::{Inputs, Outputs, Progress, RecordError, Surroundings, readings};
use crate::{
    metrics::CacheMetrics,
    plan::{Assessment, Notice, Observed},
};

pub(super) struct Outlet {
    pub surroundings: Surroundings,
    pub metrics: CacheMetrics,
    progress: watch::Sender<Progress>,
    record_error: Option<RecordError>,
}

impl Outlet {
    pub fn new(surroundings: Surroundings, progress: watch::Sender<Progress>) -> Self {
        let metrics = CacheMetrics::new(surroundings.metrics.clone(), &surroundings.name);
        metrics.show_ring_unwritable(false);
        Self { surroundings, metrics, progress, record_error: None }
    }

    /// Wakes the platform only if there is something new.
    pub fn show(&self, inputs: &Arc<Inputs>, topology: &Arc<Topology>, observed: &Observed, assessment: Assessment) {
        self.metrics.show(readings::gauges(topology, observed, &assessment));
        let (inputs, topology, record_error) = (inputs.clone(), topology.clone(), self.record_error.clone());
        let new = Outputs { inputs, topology, assessment, record_error };
        self.progress.send_if_modified(|progress| {
            let same = |old: &Outputs| {
                Arc::ptr_eq(&old.inputs, &new.inputs)
                    && (&old.assessment, &old.record_error) == (&new.assessment, &new.record_error)
            };
            let news = !matches!(progress, Some(Ok(old)) if same(old));
            *progress = Some(Ok(new));
            news
        });
    }

    /// For when there is no topology to say more about.
    pub fn show_only_the_error(&self) {
        self.metrics.withdraw();
        let Some(error) = &self.record_error else { return };
        self.progress.send_if_modified(
            |progress| !matches!(progress.replace(Err(error.clone())), Some(Err(old)) if old == *error),
        );
    }

    pub fn set_record_error(&mut self, error: Option<RecordError>) {
        if error != self.record_error {
            if let Some(error) = error.as_ref().filter(|error| !crate::tells_of_terminating_namespace(&error.0)) {
                tracing::warn!(cluster = self.surroundings.name, %error, "cannot keep the ring");
            }
            self.metrics.show_ring_unwritable(error.is_some());
            self.record_error = error;
        }
    }

    pub fn announce(&self, notices: Vec<Notice>) {
        for notice in notices {
            self.surroundings.metrics.count(&notice);
            let (cluster, reason) = (&self.surroundings.name, notice.reason);
            if notice.warning {
                tracing::warn!(cluster, reason, "{}", notice.message);
            } else {
                tracing::info!(cluster, reason, "{}", notice.message);
            }
            self.surroundings.notices.try_send(notice).ok();
        }
    }
}
