//! How long values live, and when they are reloaded. Each `draw` is uniform in `0..1`.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifetimes {
    pub ttl: Duration,
    pub not_found_ttl: Option<Duration>,
    pub jitter: f64,
    pub eagerness: f64,
    pub lease: Duration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self { ttl: seconds(300), not_found_ttl: Some(seconds(30)), jitter: 0.1, eagerness: 1.0, lease: seconds(10) }
    }
}

impl Lifetimes {
    /// `None` if it is not to be cached.
    pub fn ttl(&self, found: bool, draw: f64) -> Option<Duration> {
        let full = if found { self.ttl } else { self.not_found_ttl?.min(self.ttl) };
        Some(full.mul_f64(1.0 - self.jitter * draw).max(Duration::from_millis(1)))
    }

    /// This read reloads a value that has no more than this left to live. It is the rule known as XFetch.
    pub fn refresh_within(&self, load_time: Duration, draw: f64) -> Duration {
        // Whether the key holds "not found" is unknown until it is read, so the shorter TTL sets the bound.
        let shortest = self.ttl(false, 1.0).or(self.ttl(true, 1.0)).unwrap_or_default();
        let seconds = load_time.as_secs_f64() * self.eagerness * -(1.0 - draw).ln();
        Duration::from_secs_f64(seconds.abs().min(shortest.as_secs_f64() / 2.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn jitter_only_shortens_and_not_found_never_outlives_a_value() {
        let usual = Lifetimes::default();
        assert_eq!([usual.ttl(true, 0.0), usual.ttl(true, 1.0)], [Some(300 * SECOND), Some(270 * SECOND)]);
        assert_eq!(usual.ttl(false, 0.0), Some(30 * SECOND));
        assert_eq!(Lifetimes { ttl: SECOND, ..usual }.ttl(false, 0.0), Some(SECOND));
        assert_eq!(Lifetimes { not_found_ttl: None, ..usual }.ttl(false, 0.0), None);
    }

    #[test]
    fn the_chance_of_a_refresh_falls_exponentially_with_the_time_left() {
        let chance = |lifetimes: Lifetimes, left| {
            let refreshes = |draw: &u32| lifetimes.refresh_within(SECOND, f64::from(*draw) / 1000.0) >= left;
            (0..1000).filter(refreshes).count()
        };
        let usual = Lifetimes::default();
        assert_eq!([1, 2, 3].map(|left| chance(usual, left * SECOND)), [367, 135, 49]);
        assert_eq!(chance(Lifetimes { eagerness: 0.0, ..usual }, SECOND), 0);
        assert_eq!(chance(Lifetimes { eagerness: f64::MAX, ..usual }, 14 * SECOND), 0);
    }
}
