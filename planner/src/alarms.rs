//! Trouble that nodes report for as long as it lasts, as one notice each.

use std::collections::BTreeMap;

use ringcache_topology::{Incarnation, Report};

use crate::{Notice, Observed};

/// A node that goes on refusing writes is mentioned again after this long.
const REFUSALS_PAUSE_MS: u64 = 600_000;

/// What has been said of each node.
#[derive(Default)]
pub struct Alarms(BTreeMap<Incarnation, Known>);

#[derive(Default)]
struct Known {
    snapshot_problem: Option<String>,
    set_aside: Option<String>,
    is_limited: bool,
    refusals: u64,
    /// By the node's clock.
    next_refusals_ms: u64,
}

impl Alarms {
    pub fn update(&mut self, observed: &Observed) -> Vec<Notice> {
        let (mut before, mut notices) = (std::mem::take(&mut self.0), Vec::new());
        for report in observed.contacts.values().filter_map(|contact| contact.report.as_ref()) {
            // An earlier operator has told of what a node refused before this one first saw it.
            let new = || Known { refusals: report.counters.refusals, ..Known::default() };
            let mut known = before.remove(&report.incarnation).unwrap_or_else(new);
            notices.extend(
                known.snapshots(report).into_iter().chain([known.memory(report), known.refusals(report)]).flatten(),
            );
            self.0.insert(report.incarnation, known);
        }
        notices
    }
}

impl Known {
    fn snapshots(&mut self, report: &Report) -> [Option<Notice>; 2] {
        let folder = report.snapshots.clone().unwrap_or_default();
        let news = |reason, known: &mut Option<String>, now: Option<String>| {
            let text = now.clone().filter(|_| *known != now);
            *known = now;
            text.map(|text| Notice::warning(reason, format!("{} {text}", report.name)))
        };
        [
            news("SnapshotFailed", &mut self.snapshot_problem, folder.problem),
            news("SnapshotSetAside", &mut self.set_aside, folder.set_aside),
        ]
    }

    /// Tells when a node begins to hold less than `maxMemory` to stay inside its container's limit, and when it stops.
    fn memory(&mut self, Report { name, memory, .. }: &Report) -> Option<Notice> {
        let is_limited = memory.withheld_bytes > 0;
        match (std::mem::replace(&mut self.is_limited, is_limited), is_limited) {
            (false, true) => {
                let (withheld, limit) = (memory.withheld_bytes.div_ceil(1 << 20), memory.limit_bytes >> 20);
                let message = format!(
                    "{name} keeps its data {withheld} MiB below maxMemory to stay inside its container's limit of {limit} MiB; raise resources.limits.memory or lower maxMemory"
                );
                Some(Notice::warning("MemoryLimited", message))
            }
            (true, false) => Some(Notice::normal("MemoryRecovered", format!("{name} can use all of maxMemory again"))),
            _ => None,
        }
    }

    fn refusals(&mut self, Report { name, counters, clock_ms, .. }: &Report) -> Option<Notice> {
        let count = counters
            .refusals
            .checked_sub(self.refusals)
            .filter(|&count| count > 0 && *clock_ms >= self.next_refusals_ms)?;
        (self.refusals, self.next_refusals_ms) = (counters.refusals, clock_ms + REFUSALS_PAUSE_MS);
        let advice = "raise maxMemory, maxEntries or shards, or give keys a time to live";
        Some(Notice::warning(
            "WritesRefused",
            format!("{name} is full of keys that may not be evicted, and has refused {count} writes; {advice}"),
        ))
    }
}
