//! What this node's own clients have asked for: how often each command ran, how long it took, and which errors it gave.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use ringcache_topology::LATENCY_BUCKETS_MICROS;
use serde::{Deserialize, Serialize};

use crate::per_worker::PerWorker;

/// Scripts can make up codes.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;

/// A command, and its place in the table.
#[derive(Clone, Copy)]
pub struct Row {
    pub index: usize,
    pub name: &'static str,
}

/// How many requests waited how long, from when they were parsed until their replies were ready.
#[derive(Clone, Copy, Default)]
pub struct Histogram {
    /// One for each of [`LATENCY_BUCKETS_MICROS`], and one for what is slower.
    pub counts: [u64; LATENCY_BUCKETS_MICROS.len() + 1],
    pub nanos: u64,
}

impl Histogram {
    fn add(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(sum, count)| *sum += count);
        self.nanos = self.nanos.wrapping_add(other.nanos);
    }

    /// The microseconds within which this share of the requests was answered, interpolated in its bucket.
    pub fn quantile_micros(&self, share: f64) -> f64 {
        let (mut rank, mut lower) = (share * self.counts.iter().sum::<u64>() as f64, 0.0);
        for (&count, upper) in self.counts.iter().zip(LATENCY_BUCKETS_MICROS.map(|micros| micros as f64)) {
            if count > 0 && rank <= count as f64 {
                return lower + (upper - lower) * rank / count as f64;
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        lower
    }
}

/// One command's line of `INFO commandstats`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CommandCounts {
    pub calls: u64,
    /// Requests that ran together share their time.
    pub nanos: u64,
    /// Errors before the command began, and from the command itself.
    pub rejected: u64,
    pub failed: u64,
}

impl CommandCounts {
    pub fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.nanos = self.nanos.saturating_add(other.nanos);
        self.rejected += other.rejected;
        self.failed += other.failed;
    }
}

#[derive(Clone, Copy, Default)]
struct Line {
    name: &'static str,
    counts: CommandCounts,
    waits: Histogram,
}

/// The counts of one node.
#[derive(Default)]
pub struct Usage {
    parts: PerWorker<Mutex<Vec<Line>>>,
    errors: Mutex<BTreeMap<String, u64>>,
}

#[inline]
fn line_of(part: &mut Vec<Line>, Row { index, name }: Row) -> &mut Line {
    if part.len() <= index {
        part.resize(index + 1, Line::default());
    }
    part[index].name = name;
    &mut part[index]
}

impl Usage {
    /// For `total` requests that ran together. All were answered at the end, so each has waited the whole time.
    #[inline]
    pub fn record(&self, runs: impl Iterator<Item = (Row, usize)>, total: usize, took: Duration) {
        let nanos = took.as_nanos() as u64;
        let bucket = LATENCY_BUCKETS_MICROS.iter().take_while(|&&micros| micros * 1000 < nanos).count();
        let mut part = self.parts.own().lock();
        for (row, count) in runs {
            let (Line { counts, waits, .. }, count) = (line_of(&mut part, row), count as u64);
            let waited_nanos = nanos.wrapping_mul(count);
            counts.calls += count;
            counts.nanos = counts.nanos.wrapping_add(waited_nanos / total as u64);
            waits.counts[bucket] += count;
            waits.nanos = waits.nanos.wrapping_add(waited_nanos);
        }
    }

    /// For a request whose time says nothing about the node, such as one that is queued or asks to wait.
    pub fn count(&self, row: Row) {
        line_of(&mut self.parts.own().lock(), row).counts.calls += 1;
    }

    /// Does nothing unless the reply is an error.
    #[inline]
    pub fn note_error(&self, row: Option<Row>, reply: &[u8], has_run: bool) {
        let Some(text) = reply.strip_prefix(b"-") else { return };
        if let Some(row) = row {
            let mut part = self.parts.own().lock();
            let counts = &mut line_of(&mut part, row).counts;
            *(if has_run { &mut counts.failed } else { &mut counts.rejected }) += 1;
        }
        let code = text.iter().take(MAX_CODE_BYTES).take_while(|byte| byte.is_ascii_alphanumeric());
        let (code, mut errors) = (code.map(|&byte| char::from(byte)).collect::<String>(), self.errors.lock());
        let has_room = !code.is_empty() && (errors.len() < MAX_ERROR_CODES || errors.contains_key(&code));
        *errors.entry(if has_room { code } else { "ERR".into() }).or_default() += 1;
    }

    fn lines(&self) -> impl Iterator<Item = Line> {
        let mut sums = BTreeMap::<_, Line>::new();
        for part in self.parts.all() {
            for line in part.lock().iter().filter(|line| !line.name.is_empty()) {
                let sum = sums.entry(line.name).or_insert(Line { name: line.name, ..Line::default() });
                sum.counts.add(&line.counts);
                sum.waits.add(&line.waits);
            }
        }
        sums.into_values()
    }

    /// The commands that have been timed.
    pub fn waits(&self) -> impl Iterator<Item = (&'static str, Histogram)> {
        self.lines().filter(|line| line.waits.nanos > 0).map(|line| (line.name, line.waits))
    }

    pub fn overall(&self) -> Histogram {
        let mut all = Histogram::default();
        self.parts.all().iter().for_each(|part| part.lock().iter().for_each(|line| all.add(&line.waits)));
        all
    }

    pub fn commands(&self) -> BTreeMap<String, CommandCounts> {
        let used = self.lines().filter(|line| line.counts.calls + line.counts.rejected > 0);
        used.map(|line| (line.name.into(), line.counts)).collect()
    }

    pub fn errors(&self) -> BTreeMap<String, u64> {
        self.errors.lock().clone()
    }

    /// Starts the counts again. The histograms are also metrics, and go on.
    pub fn reset(&self) {
        self.parts
            .all()
            .iter()
            .for_each(|part| part.lock().iter_mut().for_each(|line| line.counts = CommandCounts::default()));
        self.errors.lock().clear();
    }
}
