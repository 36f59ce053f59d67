//! The operator's own metrics.

use prometheus_client::{encoding::text, metrics::counter::Counter, registry::Registry};

use crate::plan::Notice;

pub struct Metrics {
    pub passes: Counter,
    pub errors: Counter,
    failovers: Counter,
    handovers: Counter,
    registry: Registry,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("cache_operator");
        let mut counter = |name, help| {
            let counter = Counter::default();
            registry.register(name, help, counter.clone());
            counter
        };
        Self {
            passes: counter("passes", "Runs of the planner"),
            errors: counter("errors", "Failed attempts to keep a ring or a cluster's objects"),
            failovers: counter("failovers", "Primaries replaced after they were lost"),
            handovers: counter("handovers", "Primaries replaced in a planned hand-over"),
            registry,
        }
    }
}

impl Metrics {
    pub fn count(&self, notice: &Notice) {
        match notice.reason {
            "Promoted" | "DataLost" => self.failovers.inc(),
            "HandedOver" => self.handovers.inc(),
            _ => 0,
        };
    }

    pub fn render(&self) -> String {
        let mut body = String::new();
        text::encode(&mut body, &self.registry).expect("writing to a string cannot fail");
        body
    }
}
