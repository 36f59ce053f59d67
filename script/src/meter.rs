//! Keeps a running script within its limits.
//!
//! Lua code is interrupted every few instructions. A library function that can run for long reports its work with
//! [`Meter::spend`], and one that builds a result outside Lua's heap asks [`Meter::admit`] first.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use mlua::{Error, Lua, Result};
use rustix::time::{ClockId, clock_gettime};

use crate::{Limits, Stop};

/// A unit of work takes a few nanoseconds.
const UNITS_BETWEEN_CHECKS: usize = 8192;
/// Reading the processor time is a system call, which scripts shorter than this never make.
const UNMEASURED: Duration = Duration::from_millis(1);

/// The account of the script that is running.
pub struct Meter {
    limits: Cell<Limits>,
    started: Cell<Instant>,
    /// The thread's processor time when it was first read in this run.
    processor_start: Cell<Option<Duration>>,
    /// The script cannot be out of time before this much has passed on the wall clock.
    next_reading: Cell<Duration>,
    units: Cell<usize>,
    /// What Lua may hold once its garbage is collected, and what it may hold with that.
    live_limit: Cell<usize>,
    heap_limit: Cell<usize>,
    collect_above: Cell<usize>,
    stopped: Cell<Option<Stop>>,
}

impl Meter {
    pub fn new() -> Self {
        Self {
            limits: Cell::new(Limits { time: Duration::MAX, memory_bytes: usize::MAX, on_long_run: None }),
            started: Cell::new(Instant::now()),
            processor_start: Cell::new(None),
            next_reading: Cell::new(Duration::MAX),
            units: Cell::new(0),
            live_limit: Cell::new(usize::MAX),
            heap_limit: Cell::new(usize::MAX),
            collect_above: Cell::new(usize::MAX),
            stopped: Cell::new(None),
        }
    }

    /// Opens the account of a run whose keys and arguments will take `input_bytes`.
    pub fn start(&self, lua: &Lua, limits: Limits, input_bytes: usize) -> Result<()> {
        let memory_bytes = limits.memory_bytes.saturating_add(input_bytes);
        self.limits.set(Limits { memory_bytes, ..limits });
        self.started.set(Instant::now());
        self.processor_start.set(None);
        self.next_reading.set(UNMEASURED);
        self.stopped.set(None);
        self.live_limit.set(lua.used_memory().saturating_add(memory_bytes));
        self.heap_limit.set(self.live_limit.get().saturating_add(limits.memory_bytes));
        self.collect_above.set(self.live_limit.get() - limits.memory_bytes / 4);
        lua.set_memory_limit(self.heap_limit.get()).map(drop)
    }

    pub fn elapsed(&self) -> Duration {
        self.started.get().elapsed()
    }

    /// About how much processor time the run has taken.
    pub fn used(&self) -> Duration {
        let measured = self.processor_start.get().map(|start| self.processor_time().saturating_sub(start));
        self.elapsed().min(UNMEASURED) + measured.unwrap_or_default()
    }

    fn processor_time(&self) -> Duration {
        Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_else(|_| self.elapsed())
    }

    pub fn stopped(&self) -> Option<Stop> {
        self.stopped.get()
    }

    /// Ends the script. Whatever catches the error finds the meter stopped, and raises it again.
    pub fn stop(&self, reason: Stop) -> Error {
        self.stopped.set(self.stopped.get().or(Some(reason)));
        Error::runtime("the script was stopped")
    }

    /// Fails if the script has been stopped or is out of time. Time that the thread spent waiting for a processor
    /// does not count, so a busy machine stops no script that an idle one would let finish.
    pub fn check(&self) -> Result<()> {
        if let Some(reason) = self.stopped() {
            return Err(self.stop(reason));
        }
        let elapsed = self.elapsed();
        if elapsed < self.next_reading.get() {
            return Ok(());
        }
        let now = self.processor_time();
        let start = self.processor_start.get().unwrap_or(now);
        if self.processor_start.replace(Some(start)).is_none() {
            self.limits.get().on_long_run.inspect(|notify| notify());
        }
        let left =
            self.limits.get().time.checked_sub(now.saturating_sub(start)).ok_or_else(|| self.stop(Stop::Time))?;
        self.next_reading.set(elapsed.saturating_add(left));
        Ok(())
    }

    #[inline]
    pub fn spend(&self, units: usize) -> Result<()> {
        let spent = self.units.get().saturating_add(units);
        self.units.set(if spent < UNITS_BETWEEN_CHECKS { spent } else { 0 });
        if spent < UNITS_BETWEEN_CHECKS { Ok(()) } else { self.check() }
    }

    /// Stops the script unless it may have a buffer of this size.
    #[inline]
    pub fn admit(&self, bytes: usize) -> Result<()> {
        if bytes <= self.limits.get().memory_bytes { Ok(()) } else { Err(self.stop(Stop::Memory)) }
    }

    /// Appends to a buffer that the script is filling.
    #[inline]
    pub fn append(&self, buffer: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
        self.admit(buffer.len() + bytes.len())?;
        buffer.extend_from_slice(bytes);
        self.spend(8 + bytes.len() / 8)
    }

    /// Runs Rust code that makes at most `most_bytes` of Lua values. If they are sure to fit, the limit is lifted
    /// meanwhile, because mlua makes a protected call of every step that could meet a limit.
    pub fn allocating<T>(&self, lua: &Lua, most_bytes: usize, make: impl FnOnce() -> Result<T>) -> Result<T> {
        if lua.used_memory().saturating_add(most_bytes) > self.heap_limit.get() {
            return make();
        }
        lua.set_memory_limit(0)?;
        let made = make();
        lua.set_memory_limit(self.heap_limit.get()).and(made)
    }

    /// Stops a script that holds too much, garbage aside. Lua 5.1 does not collect when an allocation fails, so this
    /// keeps about as much free as one step may take.
    #[inline]
    pub fn relieve(&self, lua: &Lua) -> Result<()> {
        if lua.used_memory() <= self.collect_above.get() {
            return Ok(());
        }
        lua.gc_collect().ok();
        let (live, limit, share) = (lua.used_memory(), self.live_limit.get(), self.limits.get().memory_bytes / 4);
        self.collect_above.set(limit.saturating_sub(share).max(live + share / 2));
        if live > limit { Err(self.stop(Stop::Memory)) } else { Ok(()) }
    }
}
