//! Keeps the process inside its container's memory limit, by holding less data than `maxMemory` allows if it must.
//!
//! The store counts what it holds, and the budget what is in transit, but the kernel kills by what is resident. So
//! that is measured, and the data is given whatever is left.

use std::sync::atomic::Ordering::Relaxed;

use ringcache_topology::MemoryReport;

use super::Node;

/// Memory that was freed stays resident for a moment, so the same excess is not evicted for twice within this time.
const SETTLE_MS: u64 = 1000;

/// One reading of the memory that the process is charged for.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub resident_bytes: u64,
    pub limit_bytes: u64,
}

/// Works out from each [`Reading`] how much data the node may hold.
#[derive(Default)]
pub struct Governor {
    /// While the process is too near its limit: the data that it held, and since when.
    excess_since: Option<(u64, u64)>,
}

impl Governor {
    pub fn step(&mut self, node: &Node, reading: Reading, clock_ms: u64) {
        // What waits to be freed is about to go anyway, so no key is evicted for it.
        let staying_bytes = reading.resident_bytes.saturating_sub(node.store.garbage_bytes());
        let staying = Reading { resident_bytes: staying_bytes, ..reading };
        let ceiling_bytes = self.data_ceiling_bytes(staying, node.store.stats().bytes, clock_ms);
        *node.reading.lock() = Some(reading);
        let before = node.withheld_bytes();
        node.own_ceiling_bytes.store(ceiling_bytes, Relaxed);
        node.apply_limits(&node.view());
        let withheld_bytes = node.withheld_bytes();
        if (before == 0) != (withheld_bytes == 0) {
            let Reading { resident_bytes, limit_bytes } = reading;
            match withheld_bytes {
                0 => tracing::info!(resident_bytes, limit_bytes, "the data may grow back to its full size"),
                _ => tracing::warn!(resident_bytes, limit_bytes, "holding less data, to stay inside the memory limit"),
            }
            node.signals.changed();
        }
    }

    fn data_ceiling_bytes(
        &mut self,
        Reading { resident_bytes, limit_bytes }: Reading,
        data_bytes: u64,
        clock_ms: u64,
    ) -> u64 {
        // The rest is for what arrives between two readings.
        let high_bytes = limit_bytes - limit_bytes / 12;
        let Some(excess_bytes) = resident_bytes.checked_sub(high_bytes) else {
            self.excess_since = None;
            // New data takes somewhat more than it counts for.
            return data_bytes + (high_bytes - resident_bytes) / 8 * 7;
        };
        self.excess_since.take_if(|(_, since_ms)| clock_ms >= *since_ms + SETTLE_MS);
        let (held_bytes, _) = *self.excess_since.get_or_insert((data_bytes, clock_ms));
        held_bytes.saturating_sub(excess_bytes).min(data_bytes).max(limit_bytes / 64)
    }
}

impl Node {
    /// How far below `maxMemory` the data must stay for the sake of this process.
    pub fn withheld_bytes(&self) -> u64 {
        self.wanted_bytes.load(Relaxed).saturating_sub(self.own_ceiling_bytes.load(Relaxed))
    }

    /// The most data that this process has memory for now.
    pub fn own_ceiling_bytes(&self) -> u64 {
        self.own_ceiling_bytes.load(Relaxed)
    }

    pub fn memory_report(&self) -> MemoryReport {
        let Reading { resident_bytes, limit_bytes } =
            self.reading.lock().unwrap_or(Reading { resident_bytes: 0, limit_bytes: 0 });
        // A node with no limit is given the largest number.
        let limit_bytes = if limit_bytes == u64::MAX { 0 } else { limit_bytes };
        MemoryReport { resident_bytes, limit_bytes, withheld_bytes: self.withheld_bytes() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_data_gives_way_once_for_each_excess_and_grows_back() {
        let mut governor = Governor::default();
        let mut ceiling = |resident_bytes, data_bytes, clock_ms| {
            governor.data_ceiling_bytes(Reading { resident_bytes, limit_bytes: 1200 }, data_bytes, clock_ms)
        };
        assert_eq!(ceiling(700, 500, 0), 850);
        assert_eq!(ceiling(1150, 500, 100), 450);
        assert_eq!(ceiling(1150, 450, 200), 450, "what was evicted is still resident");
        assert_eq!(ceiling(1190, 450, 300), 410);
        assert_eq!(ceiling(1110, 410, 1100), 400);
        assert_eq!(ceiling(620, 400, 1200), 820);
    }
}
