//! When each tick of the store's clock passed. Entries carry only the tick of their last use, which takes fewer bits.

/// A mark is kept if the time since the one before it is at least its age divided by this.
const PRECISION: u64 = 32;
const MAX_MARKS: usize = 1024;

/// Ticks, each with the first moment at which it had passed, oldest first.
#[derive(Default)]
pub(crate) struct Timeline(Vec<(u64, u64)>);

impl Timeline {
    pub fn note(&mut self, tick: u64, now_ms: u64) {
        if self.0.last().is_none_or(|&(last, _)| last < tick) {
            self.0.push((tick, now_ms));
        }
        if self.0.len() > MAX_MARKS {
            let age = |at_ms| now_ms.saturating_sub(at_ms);
            self.0.dedup_by(|later, kept| later.1.saturating_sub(kept.1) < age(later.1) / PRECISION);
        }
    }

    /// The latest tick that is known to have passed by then.
    pub fn tick_at(&self, at_ms: u64) -> Option<u64> {
        self.0[..self.0.partition_point(|&(_, passed_ms)| passed_ms <= at_ms)].last().map(|&(tick, _)| tick)
    }

    /// About how long ago the tick was, and never more.
    pub fn age_ms(&self, tick: u64, now_ms: u64) -> u64 {
        let mark = self.0.get(self.0.partition_point(|&(passed, _)| passed < tick));
        mark.map_or(0, |&(_, at_ms)| now_ms.saturating_sub(at_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_month_of_ticks_keeps_its_ages_within_a_tenth() {
        let (mut timeline, seconds) = (Timeline::default(), 30 * 86_400);
        (0..=seconds).for_each(|second| timeline.note(second, second * 1000));
        assert!(timeline.0.len() <= MAX_MARKS);
        for age in [5, 100, 3600, 86_400, 20 * 86_400] {
            let told = timeline.age_ms(seconds - age, seconds * 1000) / 1000;
            assert!((age * 9 / 10..=age).contains(&told), "{told} for {age}");
        }
    }
}
