//! A client that knows what every key should hold, and checks each reply against that.
//!
//! Each worker owns its keys, so it needs no clock to tell right from wrong. It reads, overwrites, deletes and
//! increments them without pause until it is told to finish, and then reads them all.

mod model;
mod rivals;
mod route;
mod transfers;
mod worker;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
pub use rivals::{Rivals, Succession};
pub use route::Route;
use serde::{Deserialize, Serialize};
pub use transfers::Transfers;
use worker::Worker;

use crate::wait;

const WORKERS: usize = 4;
/// A checker that nobody finishes stops by itself.
const LONGEST_RUN: Duration = Duration::from_secs(20 * 60);

/// Where a cache is, and how to log in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// If set, half of the workers use a cluster client.
    pub cluster_port: Option<u16>,
    pub password: Option<String>,
}

impl Target {
    pub fn at(&self, port: u16) -> ConnectionInfo {
        let settings = self.password.iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_password);
        let address = ConnectionAddr::Tcp(self.host.clone(), port).into_connection_info().expect("an address is valid");
        address.set_redis_settings(settings)
    }
}

/// What the checker did, and what it found wrong.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub operations: u64,
    /// A key that should be there was not.
    pub misses: u64,
    /// A key had another value or deadline than it was last given.
    pub stale: u64,
    /// A deleted key was there.
    pub resurrected: u64,
    pub wrong_counters: u64,
    /// Error replies that the server does not have to give.
    pub errors: u64,
    /// Writes that the server said it could not vouch for.
    pub uncertain: u64,
    pub disconnects: u64,
    /// The longest wait for a reply on the plain port.
    pub longest_wait_micros: u64,
    pub examples: Vec<String>,
}

impl Tally {
    /// Replies that contradict an acknowledged write.
    pub fn lost(&self) -> u64 {
        self.misses + self.stale + self.resurrected + self.wrong_counters
    }

    /// Connections may have broken, but every reply was a result, and a true one.
    #[track_caller]
    pub fn assert_nothing_lost(&self) {
        assert!(self.operations > 0 && self.lost() == 0 && self.errors == 0 && self.uncertain == 0, "{self:#?}");
    }

    /// The clients noticed nothing at all.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_nothing_lost();
        assert!(self.disconnects == 0, "{self:#?}");
    }
}

#[derive(Default)]
struct Shared {
    tally: Mutex<Tally>,
    /// Operations of each worker.
    progress: Mutex<[u64; WORKERS]>,
    paused: Mutex<[Option<bool>; WORKERS]>,
    finishing: AtomicBool,
}

/// The running workers. They stop when this is dropped.
pub struct Checker {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

impl Checker {
    /// Stores `keys` keys, and then begins. Each worker rests for `pace` between requests.
    pub fn start(target: &Target, keys: usize, pace: Duration) -> Self {
        Self::start_on(&Route { target: target.clone(), authority: None }, keys, pace)
    }

    pub fn start_on(route: &Route, keys: usize, pace: Duration) -> Self {
        let shared = Arc::new(Shared::default());
        let loaded: Vec<_> = (0..WORKERS).map(|id| Worker::load(id, route, keys / WORKERS, shared.clone())).collect();
        let checker =
            Self { workers: loaded.into_iter().map(|it| thread::spawn(move || it.run(pace))).collect(), shared };
        checker.wait_for_traffic();
        checker
    }

    /// Returns when every worker has made a good number of requests more, and so has used every shard.
    pub fn wait_for_traffic(&self) {
        let progress = || *self.shared.progress.lock().unwrap();
        let before = progress();
        wait::until("the checker to make requests", || {
            progress().iter().zip(before).all(|(&now, then)| now >= then + 100)
        });
    }

    /// Runs `action` while no request is under way.
    pub fn while_idle<T>(&self, action: impl FnOnce() -> T) -> T {
        *self.shared.paused.lock().unwrap() = [Some(false); WORKERS];
        wait::until("the checker to pause", || *self.shared.paused.lock().unwrap() == [Some(true); WORKERS]);
        let outcome = action();
        *self.shared.paused.lock().unwrap() = [None; WORKERS];
        outcome
    }

    /// The longest wait since the last call.
    pub fn take_longest_wait(&self) -> Duration {
        Duration::from_micros(std::mem::take(&mut self.shared.tally.lock().unwrap().longest_wait_micros))
    }

    pub fn finish(mut self) -> Tally {
        self.wait_for_traffic();
        self.shared.finishing.store(true, Relaxed);
        self.workers.drain(..).for_each(|worker| worker.join().expect("the checker read every key"));
        self.shared.tally.lock().unwrap().clone()
    }
}

impl Drop for Checker {
    fn drop(&mut self) {
        self.shared.finishing.store(true, Relaxed);
    }
}
