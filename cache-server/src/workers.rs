//! The workers that serve connections, and how many there are unless `--threads` says.
//!
//! Each is a runtime of its own, with its own sockets and timers. A connection stays with one worker, so serving it wakes
//! no other.

use std::{io, num::NonZero, sync::Arc, thread::available_parallelism, time::Duration};

use futures::FutureExt;
use ringcache_node::per_worker;
use tokio::{
    net::TcpStream,
    runtime::{Builder, Handle, Runtime},
};

use crate::threads;

/// Each worker keeps memory of its own in the allocator, and the container's limit follows `maxMemory` alone.
const MEMORY_BYTES_PER_WORKER: u64 = 64 << 20;
const FEWEST: usize = 2;
/// Workers share the store's 64 locks and the log. A cache that needs more CPU than this is better served by more shards.
const MOST: usize = 16;
/// A spare thread ends after this long without work, which frees its interpreter and its share of the allocator.
const SPARE_THREAD_LIFE: Duration = Duration::from_millis(50);

/// Starts this many workers. The first is also meant for the node's background tasks.
pub fn start(count: usize) -> io::Result<Vec<Runtime>> {
    threads::allow_slow_scripts(count);
    let start = |number| {
        // Only this kind of runtime can pass its tasks to a spare thread.
        let mut runtime = Builder::new_multi_thread();
        runtime.worker_threads(1).thread_keep_alive(SPARE_THREAD_LIFE);
        runtime.on_thread_start(move || per_worker::set_worker(number)).enable_all().build()
    };
    (0..count).map(start).collect()
}

/// Deals the connections of one port out to the workers.
pub(crate) struct Dealer {
    /// Each has a count that is shared with its connections' tasks.
    workers: Vec<(Handle, Arc<()>)>,
    dealt: usize,
}

impl Dealer {
    pub fn new(workers: &[Handle]) -> Self {
        Self { workers: workers.iter().map(|worker| (worker.clone(), Arc::new(()))).collect(), dealt: 0 }
    }

    /// Has the worker with the fewest connections serve this one. Those with equally few take turns.
    pub fn deal<F>(&mut self, stream: TcpStream, serve: impl FnOnce(TcpStream) -> F) -> io::Result<()>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.dealt += 1;
        let (count, first) = (self.workers.len(), self.dealt);
        let in_turn = self.workers.iter().cycle().skip(first % count).take(count);
        let (worker, load) = in_turn.min_by_key(|(_, load)| Arc::strong_count(load)).expect("one worker at least");
        let (stream, load, _entered) = (stream.into_std()?, load.clone(), worker.enter());
        let served = serve(TcpStream::from_std(stream)?);
        threads::spawn(served.map(move |()| drop(load)));
        Ok(())
    }
}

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
