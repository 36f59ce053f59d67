//! How many threads serve clients, unless `--threads` says.

use std::{num::NonZero, thread::available_parallelism};

/// Each worker keeps memory of its own in the allocator, and the container's limit follows `maxMemory` alone.
const MEMORY_BYTES_PER_WORKER: u64 = 64 << 20;
/// The second goes on serving while a slow script occupies the first.
const FEWEST: usize = 2;
/// Workers share the store's 64 locks and the log. A cache that needs more CPU than this is better served by more shards.
const MOST: usize = 16;

/// The default for this process.
pub fn count(max_memory_bytes: u64) -> usize {
    let usable = available_parallelism().map_or(1, NonZero::get);
    let visible = rustix::thread::sched_getaffinity(None).map_or(usable, |cpus| cpus.count() as usize);
    choose(usable, usable < visible, max_memory_bytes)
}

/// A CPU limit is what somebody has asked for. Without one, the CPUs are only those that the machine happens to have.
fn choose(cpus: usize, has_cpu_limit: bool, max_memory_bytes: u64) -> usize {
    let for_memory = (max_memory_bytes / MEMORY_BYTES_PER_WORKER).clamp(FEWEST as u64, MOST as u64) as usize;
    if has_cpu_limit { cpus } else { cpus.min(for_memory) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_follow_a_cpu_limit_or_else_the_size_of_the_cache() {
        let on_96_cores = [16, 256, 1024, 65_536].map(|mib: u64| choose(96, false, mib << 20));
        assert_eq!(on_96_cores, [2, 4, 16, 16]);
        assert_eq!([choose(1, false, 1 << 30), choose(3, false, 1 << 30), choose(24, true, 256 << 20)], [1, 3, 24]);
    }
}
