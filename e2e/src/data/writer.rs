//! Keeps a cache's keys changing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use redis::ConnectionLike;

use super::DEADLINE;
use crate::wait;

/// Changes 200 keys at random, a few hundred times a second, until it is dropped. It carries on past errors.
pub struct Writer {
    stop: Arc<AtomicBool>,
    writes: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    pub fn start(mut connection: impl ConnectionLike + Send + 'static, databases: u8) -> Self {
        let (stop, writes) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let (stopped, written, mut random) = (stop.clone(), writes.clone(), StdRng::seed_from_u64(1));
        let thread = thread::spawn(move || {
            while !stopped.load(Relaxed) {
                let (key, n) = (format!("key:{}", random.random_range(0..200)), random.random_range(0..50u64));
                let line = match random.random_range(0..12) {
                    0 => format!("SET {key} {n}"),
                    1 => format!("SET {key} {n} PX {}", 1 + n),
                    2 => format!("HSET {key} f{n} {n}"),
                    3 => format!("SADD {key} {n}"),
                    4 => format!("ZINCRBY {key} 0.1 m{n}"),
                    5 => format!("LPUSH {key} {n}"),
                    6 => format!("PEXPIREAT {key} {}", DEADLINE + n),
                    7 => format!("PERSIST {key}"),
                    8 if databases > 1 => format!("SELECT {}", n % u64::from(databases)),
                    _ => format!("DEL {key}"),
                };
                let words: Vec<_> = line.split(' ').collect();
                let done = redis::cmd(words[0]).arg(&words[1..]).exec(&mut connection).is_ok();
                written.fetch_add(done.into(), Relaxed);
                thread::sleep(Duration::from_millis(2));
            }
        });
        Self { stop, writes, thread: Some(thread) }
    }

    pub fn wait_for_more(&self) {
        let enough = self.writes.load(Relaxed) + 300;
        wait::until("more writes", || self.writes.load(Relaxed) >= enough);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
