//! Keys whose final number moves at a steady step.

use std::{
    cmp::Reverse,
    collections::{HashMap, VecDeque},
};

use super::is_reliable;

/// How many other reads may come between two of a run.
const WINDOW: usize = 16;
const MAX_STEP: u64 = 1024;
const MAX_STEPS_PER_STEM: usize = 4;
const STEPS_AHEAD: i64 = 2;

/// A key's stem, and the digits that it ends in with their value.
fn split(key: &str) -> Option<(&str, &str, i64)> {
    let (stem, digits) = key.split_at(key.trim_end_matches(|it: char| it.is_ascii_digit()).len());
    Some((stem, digits, digits.parse().ok()?))
}

#[derive(Clone, Default)]
pub(super) struct Sequences(HashMap<String, Stem>);

#[derive(Clone)]
struct Stem {
    /// The most often right first.
    steps: Vec<i64>,
    recent: VecDeque<i64>,
}

impl Sequences {
    pub fn learn(log: &[String]) -> Self {
        let mut stems: HashMap<&str, Vec<i64>> = HashMap::new();
        for (stem, _, number) in log.iter().filter_map(|key| split(key)) {
            stems.entry(stem).or_default().push(number);
        }
        let learn = |(stem, numbers): (&str, Vec<i64>)| {
            let steps = reliable_steps(&numbers);
            (!steps.is_empty()).then(|| (stem.to_owned(), Stem { steps, recent: VecDeque::new() }))
        };
        Self(stems.into_iter().filter_map(learn).collect())
    }

    pub fn observe(&mut self, key: &str) -> Vec<String> {
        let Some((stem, digits, number)) = split(key) else { return Vec::new() };
        let Some(Stem { steps, recent }) = self.0.get_mut(stem) else { return Vec::new() };
        let step = steps.iter().find(|step| recent.iter().any(|earlier| number - earlier == **step));
        recent.push_front(number);
        recent.truncate(WINDOW);
        let width = if digits.starts_with('0') { digits.len() } else { 0 };
        let ahead = (1..=STEPS_AHEAD).filter_map(|times| number.checked_add(step? * times).filter(|next| *next >= 0));
        ahead.map(|next| format!("{stem}{next:0width$}")).collect()
    }
}

/// The steps that, once taken, were usually taken again.
fn reliable_steps(numbers: &[i64]) -> Vec<i64> {
    let mut record: HashMap<i64, (usize, usize)> = HashMap::new();
    for (place, number) in numbers.iter().enumerate() {
        let before = &numbers[place.saturating_sub(WINDOW)..place];
        let after = &numbers[place + 1..numbers.len().min(place + 1 + WINDOW)];
        for step in before.iter().map(|earlier| number - earlier) {
            if (1..=MAX_STEP).contains(&step.unsigned_abs()) {
                let (right, tried) = record.entry(step).or_default();
                *right += usize::from(after.iter().any(|later| later - number == step));
                *tried += 1;
            }
        }
    }
    let mut steps: Vec<_> = record.into_iter().filter(|(_, (right, tried))| is_reliable(*right, *tried)).collect();
    steps.sort_unstable_by_key(|(step, (right, _))| (Reverse(*right), *step));
    // Every multiple of a step looks like one too.
    let mut kept: Vec<i64> = Vec::new();
    for (step, _) in steps {
        if kept.len() < MAX_STEPS_PER_STEM && !kept.iter().any(|it| step % it == 0 && step / it > 0) {
            kept.push(step);
        }
    }
    kept
}
