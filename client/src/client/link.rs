//! The pool of cluster connections, behind a timeout and a circuit breaker.
//!
//! An open breaker is a link with no pool. Connections are dropped rather than kept, because the `redis` crate's
//! retry without a pause while no node answers, and may not go back to the seeds when every address has changed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::try_join_all;
use parking_lot::RwLock;
use redis::{
    Cmd, ErrorKind, FromRedisValue, RedisError, Value,
    cluster_async::ClusterConnection,
    cluster_routing::{MultipleNodeRoutingInfo, Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
};
use tokio::sync::{Notify, Semaphore};

use super::dialer::Dialer;
use crate::error::{Error, cause};

/// Further requests wait for a turn before their timeout starts, so that a burst does not look like an outage.
const MAX_REQUESTS_IN_FLIGHT: usize = 1024;

#[derive(Debug)]
pub(crate) struct Limits {
    pub connections: usize,
    pub failures: u32,
    pub pause: Duration,
}

/// Commands that go to one node, one after the other.
pub(crate) struct Request {
    commands: redis::Pipeline,
    route: SingleNodeRoutingInfo,
}

impl Request {
    pub fn to_primary(key: &str, commands: impl IntoIterator<Item = Cmd>) -> Self {
        Self::new(SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master)), commands)
    }

    /// To the primary unless replica reads are on.
    pub fn to_any_copy(key: &str, commands: impl IntoIterator<Item = Cmd>) -> Self {
        Self::new(SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::ReplicaOptional)), commands)
    }

    pub fn to_any_node(command: Cmd) -> Self {
        Self::new(SingleNodeRoutingInfo::Random, [command])
    }

    fn new(route: SingleNodeRoutingInfo, commands: impl IntoIterator<Item = Cmd>) -> Self {
        let mut pipeline = redis::pipe();
        commands.into_iter().for_each(|command| _ = pipeline.add_command(command));
        Self { commands: pipeline, route }
    }

    /// Makes it a transaction.
    pub fn atomic(mut self) -> Self {
        self.commands.atomic();
        self
    }

    /// Gives an array with a reply for each command.
    async fn send(self, mut connection: ClusterConnection) -> Result<Value, RedisError> {
        let (count, atomic) = (self.commands.len(), self.commands.is_transaction());
        let (skipped, kept) = if atomic { (count + 1, 1) } else { (0, count) };
        let mut replies = connection.route_pipeline(self.commands, skipped, kept, self.route).await?;
        if atomic { replies.pop().unwrap_or(Value::Nil) } else { Value::Array(replies) }.extract_error()
    }
}

pub(crate) fn parse<T: FromRedisValue>(reply: Value) -> Result<T, Error> {
    redis::from_redis_value(reply).map_err(|error| Error::Refused(cause(error)))
}

fn classify(error: RedisError) -> Error {
    const PASSING: [&str; 6] = ["CLUSTERDOWN", "MOVED", "NOAUTH", "NOREPLICAS", "TRYAGAIN", "UNCERTAIN"];
    let answered = matches!(error.kind(), ErrorKind::Server(_) | ErrorKind::Extension);
    match answered && !error.code().is_some_and(|code| PASSING.contains(&code)) {
        true => Error::Refused(cause(error)),
        false => Error::Unavailable(cause(error)),
    }
}

pub(crate) struct Link {
    pub dialer: Dialer,
    pub limits: Limits,
    pool: RwLock<Vec<ClusterConnection>>,
    turns: Semaphore,
    failures_in_a_row: AtomicU32,
    trouble: Notify,
}

impl Link {
    pub(super) fn new(dialer: Dialer, limits: Limits) -> Self {
        Self {
            dialer,
            limits,
            pool: RwLock::default(),
            turns: Semaphore::new(MAX_REQUESTS_IN_FLIGHT),
            failures_in_a_row: AtomicU32::new(0),
            trouble: Notify::new(),
        }
    }

    /// Whether the breaker is.
    pub fn is_open(&self) -> bool {
        self.pool.read().is_empty()
    }

    pub async fn run(&self, request: Request) -> Result<Vec<Value>, Error> {
        self.run_on(None, request).await
    }

    /// Gives the reply to the last command.
    pub async fn query<T: FromRedisValue>(&self, request: Request) -> Result<T, Error> {
        parse(self.run(request).await?.pop().unwrap_or(Value::Nil))
    }

    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        self.query(Request::to_primary(name, [Cmd::del(name)])).await
    }

    /// Uses `chosen` in place of a pooled connection. Gives as many replies as there are commands.
    pub async fn run_on(&self, chosen: Option<ClusterConnection>, request: Request) -> Result<Vec<Value>, Error> {
        let _turn = self.turns.acquire().await;
        let connection = {
            let pool = self.pool.read();
            if pool.is_empty() {
                return Err(Error::Unavailable(cause("the circuit breaker is open")));
            }
            chosen.unwrap_or_else(|| pool[rand::random_range(0..pool.len())].clone())
        };
        let outcome = self.send(connection, request).await;
        if let Err(Error::Unavailable(error)) = &outcome {
            if self.failures_in_a_row.fetch_add(1, Relaxed) + 1 >= self.limits.failures {
                self.open(error);
            }
            self.trouble.notify_one();
        } else {
            self.failures_in_a_row.store(0, Relaxed);
        }
        outcome
    }

    async fn send(&self, connection: ClusterConnection, request: Request) -> Result<Vec<Value>, Error> {
        let count = request.commands.len();
        match tokio::time::timeout(self.dialer.timeout, request.send(connection)).await {
            Ok(Ok(Value::Array(replies))) if replies.len() == count => Ok(replies),
            Ok(Ok(_)) => Err(Error::Refused(cause("the replies do not match the commands"))),
            Ok(Err(error)) => Err(classify(error)),
            Err(_) => Err(Error::Unavailable(cause(format!("no answer in {:?}", self.dialer.timeout)))),
        }
    }

    /// Asks each node that reads can go to for its id of our connection. They are sorted by address.
    pub(super) async fn connection_ids(&self, mut connection: ClusterConnection) -> Result<Vec<(String, i64)>, Error> {
        let nodes = match self.dialer.replica_reads {
            true => MultipleNodeRoutingInfo::AllNodes,
            false => MultipleNodeRoutingInfo::AllMasters,
        };
        let asking = connection.route_command(Cmd::client_id(), RoutingInfo::MultiNode((nodes, None)));
        let reply = tokio::time::timeout(self.dialer.timeout, asking).await.map_err(cause);
        let mut ids: Vec<(String, i64)> = parse(reply.and_then(|it| it.map_err(cause)).map_err(Error::Unavailable)?)?;
        ids.sort_unstable();
        Ok(ids)
    }

    fn open(&self, error: &dyn std::fmt::Display) {
        if !std::mem::take(&mut *self.pool.write()).is_empty() {
            tracing::warn!(%error, "the cache is down; reads go to the source");
        }
    }

    pub(super) async fn reconnect(&self) -> Result<(), Error> {
        let pool = try_join_all((0..self.limits.connections).map(|_| self.dialer.dial(self.dialer.options()))).await?;
        self.failures_in_a_row.store(0, Relaxed);
        *self.pool.write() = pool;
        Ok(())
    }

    /// After each failure, replaces connections that no longer work, and closes the breaker when it can.
    pub(super) async fn supervise(self: Arc<Self>) {
        loop {
            while self.is_open() {
                tokio::time::sleep(self.limits.pause).await;
                match self.reconnect().await {
                    Ok(()) => tracing::info!("the cache is back"),
                    Err(error) => tracing::debug!(%error, "the cache is still down"),
                }
            }
            self.trouble.notified().await;
            let pool = self.pool.read().clone();
            // A silent primary sends no MOVED, so only a new connection learns of its successor.
            if try_join_all(pool.iter().cloned().map(|connection| self.connection_ids(connection))).await.is_err()
                && let Err(error) = self.reconnect().await
                // It may be only the seed that is down.
                && let Some(connection) = pool.into_iter().next()
                && self.send(connection, Request::to_any_node(Cmd::ping())).await.is_err()
            {
                self.open(&error);
            }
        }
    }
}
