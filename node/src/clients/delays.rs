//! How long a connection's requests have waited behind earlier ones that ran out of time. The bound on a request's wait
//! counts that too, or a long pipeline to a shard that is down would take one timeout for each of its windows.

use std::collections::VecDeque;

/// Shorter delays are the time that work takes.
const LEAST_COUNTED_MS: u64 = 500;

/// The recent delays of one connection, each with how much of the client's stream had arrived when it ended.
#[derive(Default)]
pub struct Delays(VecDeque<(u64, u64)>);

impl Delays {
    /// Notes that some requests took this long.
    #[inline]
    pub fn note(&mut self, took_ms: u64, arrived_bytes: impl FnOnce() -> u64) {
        if took_ms >= LEAST_COUNTED_MS {
            self.0.push_back((arrived_bytes(), took_ms));
        }
    }

    /// The time that the request at this place in the stream has waited. Places must be asked about in their order.
    #[inline]
    pub fn before_ms(&mut self, position_bytes: u64) -> u64 {
        while self.0.pop_front_if(|(arrived_bytes, _)| *arrived_bytes <= position_bytes).is_some() {}
        self.0.iter().map(|(_, took_ms)| took_ms).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delay_counts_for_the_requests_that_had_arrived_by_its_end() {
        let mut delays = Delays::default();
        [(2000, 100), (10, 150), (3000, 200)].into_iter().for_each(|(ms, arrived)| delays.note(ms, || arrived));
        assert_eq!([50, 100, 199, 200].map(|position| delays.before_ms(position)), [5000, 3000, 3000, 0]);
    }
}
