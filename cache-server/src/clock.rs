//! The only place that reads the time. Everything that decides takes a [`Now`].

use std::time::{Instant, SystemTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// Since the process started. Leases and timeouts use this, so setting the system's time cannot stretch them.
    pub clock_ms: u64,
    /// Keys' deadlines use this, because they travel between nodes.
    pub unix_ms: u64,
}

pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn clock_ms(&self) -> u64 {
        self.0.elapsed().as_millis() as u64
    }

    #[inline]
    pub fn now(&self) -> Now {
        Now { clock_ms: self.clock_ms(), unix_ms: self.unix_micros() / 1000 }
    }

    #[inline]
    pub fn unix_micros(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
    }
}
