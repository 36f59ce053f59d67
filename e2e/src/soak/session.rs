//! One client's way to the cache, which tells a failure that is promised from one that is a fault.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use rand::rngs::StdRng;
use redis::{Client, Connection, RedisError, RedisResult};

use super::{Findings, history::History};
use crate::checker::Target;

/// A run that nobody finishes stops by itself.
const LONGEST_RUN: Duration = Duration::from_secs(2 * 60 * 60);
/// Far longer than a node lets a request wait, since a client may also have to wait its turn for memory.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
/// The errors that say that a request did not run.
const REFUSALS: [&str; 3] = ["CLUSTERDOWN", "NOREPLICAS", "TRYAGAIN"];

/// What the clients of a run share.
#[derive(Default)]
pub struct Shared {
    pub findings: Mutex<Findings>,
    pub history: Mutex<History>,
    /// Orders the sending and answering of requests across clients.
    pub moments: AtomicU64,
    pub finishing: AtomicBool,
}

/// Why a request has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    NotRun,
    InDoubt,
}

/// A client of one node.
pub struct Session {
    pub name: String,
    pub random: StdRng,
    pub target: Target,
    pub http_port: u16,
    pub memcached_port: u16,
    /// No fault is aimed at its node, so nothing excuses a broken connection.
    pub is_spared: bool,
    pub shared: Arc<Shared>,
    pub connection: Option<Connection>,
}

impl Session {
    /// Does `round` until the run ends, and counts the rounds that succeed.
    pub fn repeat(&mut self, rest: Duration, round: fn(&mut Self) -> Result<(), Failure>) {
        let started = Instant::now();
        while !self.shared.finishing.load(Relaxed) && started.elapsed() < LONGEST_RUN {
            if round(self).is_ok() {
                *self.shared.findings.lock().unwrap().rounds.entry(self.name.clone()).or_default() += 1;
            }
            thread::sleep(rest);
        }
    }

    pub fn complain(&self, problem: impl std::fmt::Display) {
        self.shared.findings.lock().unwrap().add_problem(format!("{}: {problem}", self.name));
    }

    pub fn connect(&self) -> Result<Connection, Failure> {
        let connect = || {
            let connection =
                Client::open(self.target.at(self.target.port))?.get_connection_with_timeout(REPLY_TIMEOUT)?;
            connection.set_read_timeout(Some(REPLY_TIMEOUT)).map(|()| connection)
        };
        connect().map_err(|error| {
            self.judge(&error);
            Failure::NotRun
        })
    }

    /// Runs `request` on the session's own connection.
    pub fn request<T>(&mut self, request: impl FnOnce(&mut Connection) -> RedisResult<T>) -> Result<T, Failure> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = request(&mut connection).map_err(|error| self.judge(&error));
        // After a failure it might be in the middle of a transaction.
        self.connection = outcome.is_ok().then_some(connection);
        outcome
    }

    pub fn judge(&self, error: &RedisError) -> Failure {
        let Some(replies) = error.clone().into_server_errors() else { return self.cut_off(error) };
        let failures: Vec<_> = replies.iter().map(|(_, reply)| self.judge_reply(reply.code(), reply)).collect();
        if failures.contains(&Failure::InDoubt) { Failure::InDoubt } else { Failure::NotRun }
    }

    pub fn judge_reply(&self, code: &str, reply: impl std::fmt::Display) -> Failure {
        if REFUSALS.contains(&code) {
            self.shared.findings.lock().unwrap().refused += 1;
            return Failure::NotRun;
        }
        match code {
            "UNCERTAIN" => self.shared.findings.lock().unwrap().uncertain += 1,
            _ => self.complain(format_args!("an error that nothing explains: {reply}")),
        }
        Failure::InDoubt
    }

    pub fn cut_off(&self, error: impl std::fmt::Display) -> Failure {
        if self.is_spared {
            self.complain(format_args!("cut off: {error}"));
        }
        thread::sleep(Duration::from_millis(100));
        Failure::InDoubt
    }
}
