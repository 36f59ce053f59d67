//! Keys that are read at a steady interval. Times are since the Unix epoch.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use super::is_reliable;

/// A read may be this part of the period early or late, and its key is due that much before it is expected.
const TOLERANCE: u32 = 10;
/// A key is left alone after this many loads with no read, until it is read again.
const MAX_UNUSED_LOADS: u32 = 2;

#[derive(Clone, Default)]
pub(super) struct Periods {
    keys: HashMap<String, Rhythm>,
    schedule: BTreeSet<(Duration, String)>,
}

#[derive(Clone)]
struct Rhythm {
    period: Duration,
    due: Duration,
    unused_loads: u32,
}

impl Periods {
    pub fn learn(times: &[Duration], keys: &[String]) -> Self {
        let mut reads: HashMap<&String, Vec<Duration>> = HashMap::new();
        keys.iter().zip(times).for_each(|(key, time)| reads.entry(key).or_default().push(*time));
        let mut periods = Self::default();
        for (key, times) in reads {
            if let (Some(period), Some(last)) = (period(&times), times.last()) {
                periods.keys.insert(key.clone(), Rhythm { period, due: Duration::ZERO, unused_loads: 0 });
                periods.observe(key, *last);
            }
        }
        periods
    }

    pub fn observe(&mut self, key: &str, now: Duration) {
        let Some(rhythm) = self.keys.get_mut(key) else { return };
        self.schedule.remove(&(rhythm.due, key.into()));
        (rhythm.due, rhythm.unused_loads) = (now.saturating_add(rhythm.period - rhythm.period / TOLERANCE), 0);
        self.schedule.insert((rhythm.due, key.into()));
    }

    pub fn due(&mut self, now: Duration) -> Vec<String> {
        let mut keys = Vec::new();
        while self.schedule.first().is_some_and(|(due, _)| *due <= now)
            && let Some((due, key)) = self.schedule.pop_first()
            && let Some(rhythm) = self.keys.get_mut(&key)
        {
            // The log may have ended many periods ago.
            let late = Duration::from_nanos(((now - due).as_nanos() % rhythm.period.as_nanos()) as u64);
            if late <= rhythm.period / TOLERANCE * 2 {
                rhythm.unused_loads += 1;
                keys.push(key.clone());
            }
            rhythm.due = (now - late).saturating_add(rhythm.period);
            if rhythm.unused_loads < MAX_UNUSED_LOADS {
                self.schedule.insert((rhythm.due, key));
            }
        }
        keys
    }
}

/// The usual gap between a key's reads, if most are close to it. A burst of reads counts as one.
fn period(times: &[Duration]) -> Option<Duration> {
    let mut gaps: Vec<_> = times.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect();
    gaps.sort_unstable();
    // Half of all the time lies in gaps up to this one, however many short gaps the bursts add.
    let (half, mut sum) = (gaps.iter().fold(Duration::ZERO, |sum, gap| sum.saturating_add(*gap)) / 2, Duration::ZERO);
    let usual = *gaps.iter().find(|gap| {
        sum = sum.saturating_add(**gap);
        sum > half
    })?;
    let tried = gaps.iter().filter(|gap| **gap > usual / TOLERANCE).count();
    is_reliable(gaps.iter().filter(|gap| gap.abs_diff(usual) <= usual / TOLERANCE).count(), tried).then_some(usual)
}
