//! One thread of the checker.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use redis::{Cmd, ConnectionLike, FromRedisValue, RedisResult, cmd};

use super::{
    LONGEST_RUN, Route, Shared, Tally,
    model::{Expectation, State, Wrong},
};
use crate::wait;

/// A value's deadline is this plus its version, so that a changed deadline shows. It is in the year 2100.
const DEADLINE_BASE_MS: u64 = 4_102_444_800_000;
/// One key in this many is a counter.
const COUNTER_EVERY: usize = 16;
const PIPELINE: usize = 500;

/// One thread of the checker, with keys of its own.
pub struct Worker {
    id: usize,
    route: Route,
    shared: Arc<Shared>,
    keys: Vec<Expectation>,
    version: u64,
    connection: Option<Box<dyn ConnectionLike + Send>>,
}

fn is_counter(index: usize) -> bool {
    index.is_multiple_of(COUNTER_EVERY)
}

impl Worker {
    pub fn load(id: usize, route: &Route, keys: usize, shared: Arc<Shared>) -> Self {
        let keys = vec![Expectation::new(Some(0)); keys];
        let worker = Self { id, route: route.clone(), shared, keys, version: 0, connection: None };
        let mut connection = wait::until_ok("a connection", || route.connect());
        for indices in worker.chunks() {
            let mut pipeline = redis::pipe();
            indices.for_each(|index| _ = pipeline.add_command(worker.set(index, 0)));
            pipeline.exec(&mut connection).expect("the keys can be stored");
        }
        worker
    }

    fn chunks(&self) -> impl Iterator<Item = std::ops::Range<usize>> + use<> {
        let count = self.keys.len();
        (0..count).step_by(PIPELINE).map(move |start| start..count.min(start + PIPELINE))
    }

    fn key(&self, index: usize) -> String {
        format!("key:{}:{index:010}", self.id)
    }

    fn value(&self, index: usize, version: u64) -> String {
        if is_counter(index) { version.to_string() } else { format!("{}={version:047}", self.key(index)) }
    }

    fn set(&self, index: usize, version: u64) -> Cmd {
        cmd("SET")
            .arg(self.key(index))
            .arg(self.value(index, version))
            .arg("PXAT")
            .arg(DEADLINE_BASE_MS + version)
            .clone()
    }

    /// A value that was never written under this key reads as a version that was never used.
    fn state_of(&self, index: usize, value: Option<String>) -> State {
        let version = |value: &str| value.rsplit('=').next()?.parse().ok().filter(|&it| self.value(index, it) == value);
        value.map(|value| version(&value).unwrap_or(u64::MAX))
    }

    fn uses_cluster_port(&self) -> Option<u16> {
        self.route.target.cluster_port.filter(|_| self.id % 2 == 1)
    }

    fn record(&self, example: String, field: impl FnOnce(&mut Tally) -> &mut u64) {
        let mut tally = self.shared.tally.lock().unwrap();
        *field(&mut tally) += 1;
        if tally.examples.len() < 10 {
            tally.examples.push(example);
        }
    }

    fn observe(&mut self, index: usize, seen: State) {
        let expected = self.keys[index].clone();
        if let Err(wrong) = self.keys[index].observe(seen) {
            self.record(format!("{} is {seen:?}, not {expected:?}", self.key(index)), |tally| match wrong {
                _ if is_counter(index) => &mut tally.wrong_counters,
                Wrong::Miss => &mut tally.misses,
                Wrong::Stale => &mut tally.stale,
                Wrong::Resurrected => &mut tally.resurrected,
            });
        }
    }

    fn connect(&self) -> RedisResult<Box<dyn ConnectionLike + Send>> {
        let Some(port) = self.uses_cluster_port() else { return Ok(Box::new(self.route.connect()?)) };
        Ok(Box::new(self.route.cluster_client(port)?.get_connection()?))
    }

    /// `None` if there was no clear answer.
    fn request<T: FromRedisValue>(&mut self, command: &Cmd) -> Option<T> {
        let started = Instant::now();
        let outcome = self.connection.take().map_or_else(|| self.connect(), Ok);
        let outcome = outcome.and_then(|connection| command.query(&mut **self.connection.insert(connection)));
        if self.uses_cluster_port().is_none() {
            let longest = &mut self.shared.tally.lock().unwrap().longest_wait_micros;
            *longest = (*longest).max(started.elapsed().as_micros() as u64);
        }
        let error = match outcome {
            Ok(reply) => return Some(reply),
            Err(error) => error,
        };
        match error.code() {
            None => {
                self.record(error.to_string(), |tally| &mut tally.disconnects);
                self.connection = None;
                thread::sleep(Duration::from_millis(20));
            }
            Some("UNCERTAIN") => self.record(error.to_string(), |tally| &mut tally.uncertain),
            Some(_) => self.record(error.to_string(), |tally| &mut tally.errors),
        }
        None
    }

    fn write(&mut self, index: usize, command: &Cmd, state: State) {
        match self.request::<()>(command) {
            Some(()) => self.keys[index] = Expectation::new(state),
            None => self.keys[index].doubt(state),
        }
    }

    fn step(&mut self) {
        let index = rand::random_range(0..self.keys.len());
        let key = self.key(index);
        match rand::random_range(0..10) {
            // A cluster client sends a request again when its connection breaks, which would count twice.
            _ if is_counter(index) && self.uses_cluster_port().is_none() => {
                match self.request::<u64>(cmd("INCR").arg(key)) {
                    Some(count) => {
                        self.observe(index, count.checked_sub(1));
                        self.keys[index] = Expectation::new(Some(count));
                    }
                    None => self.keys[index].doubt_increment(),
                }
            }
            0..4 if !is_counter(index) => {
                self.version += 1;
                self.write(index, &self.set(index, self.version), Some(self.version));
            }
            4 if !is_counter(index) => self.write(index, cmd("DEL").arg(key), None),
            5 if !is_counter(index) => {
                if let Some(deadline) = self.request::<i64>(cmd("PEXPIRETIME").arg(key)) {
                    self.observe(index, (deadline != -2).then(|| (deadline as u64).wrapping_sub(DEADLINE_BASE_MS)));
                }
            }
            _ => {
                if let Some(value) = self.request(cmd("GET").arg(key)) {
                    self.observe(index, self.state_of(index, value));
                }
            }
        }
        self.shared.progress.lock().unwrap()[self.id] += 1;
        self.shared.tally.lock().unwrap().operations += 1;
    }

    pub fn run(mut self, pace: Duration) {
        let started = Instant::now();
        while !self.shared.finishing.load(Relaxed) && started.elapsed() < LONGEST_RUN {
            let paused = self.shared.paused.lock().unwrap()[self.id].as_mut().map(|seen| *seen = true).is_some();
            if !paused {
                self.step();
            }
            thread::sleep(if paused { Duration::from_millis(1) } else { pace });
        }
        self.connection = None;
        let mut connection = None;
        for indices in self.chunks() {
            let mut pipeline = redis::pipe();
            indices.clone().for_each(|index| _ = pipeline.get(self.key(index)));
            let values: Vec<Option<String>> = wait::until_ok("every key to be read", || {
                let mut open = connection.take().map_or_else(|| self.route.connect(), Ok)?;
                pipeline.query(&mut open).inspect(|_| connection = Some(open))
            });
            indices.zip(values).for_each(|(index, value)| self.observe(index, self.state_of(index, value)));
        }
    }
}
