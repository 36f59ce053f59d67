//! Running the commands that a request stands for.

use std::{sync::Arc, time::Instant};

use axum::body::Bytes;
use ringcache_node::budget::{Claim, SHARED_BYTES};
use ringcache_store::PutError;

use super::{
    ApiError,
    database::Database,
    input::millis_argument,
    visitor::{self, Visitor},
};
use crate::{
    client::Frontend,
    commands::{CommandError, Request},
    limits::MAX_KEY_BYTES,
    resp::Value,
    routing::{Requester, Scatter},
};

/// Commands on one key each, which run atomically in each shard.
pub struct Commands {
    scatter: Scatter<'static>,
    /// For the request's body, if it had one, and for the response.
    claim: Option<Claim>,
    who: Requester,
}

impl Commands {
    pub async fn in_database(frontend: &Frontend, db: Database) -> Result<Self, ApiError> {
        let mut scatter = Scatter::default();
        scatter.select(db.open(frontend).await?);
        Ok(Self { scatter, claim: None, who: Requester::INTERNAL })
    }

    /// For commands that are made of a body, which this claim is for.
    pub fn with_body(self, claim: Claim) -> Self {
        Self { claim: Some(claim), ..self }
    }

    /// Lets reads be answered by a replica or a copy, if the cache allows that.
    pub fn nearby(self) -> Self {
        Self { who: Requester { reads_nearby: true, ..self.who }, ..self }
    }

    pub fn add(&mut self, frontend: &Frontend, name: &str, key: &[u8], arguments: &[&[u8]]) -> Result<(), ApiError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(CommandError::from(PutError::KeyTooLong).into());
        }
        self.scatter.add(&frontend.router, [name.as_bytes(), key].into_iter().chain(arguments.iter().copied()));
        visitor::require_request(frontend, self.request(self.scatter.requests() - 1))
    }

    pub fn add_set(
        &mut self,
        frontend: &Frontend,
        key: &[u8],
        value: &[u8],
        ttl: Option<&str>,
    ) -> Result<(), ApiError> {
        match ttl.map(|ttl| millis_argument("ttl", ttl)).transpose()? {
            Some(ms) => self.add(frontend, "set", key, &[value, b"PX", ms.as_bytes()]),
            None => self.add(frontend, "set", key, &[value]),
        }
    }

    pub async fn run(&mut self, frontend: &Arc<Frontend>) {
        let (started, count) = (Instant::now(), self.scatter.requests());
        frontend.router.node.totals.commands.add(count);
        let claim = self.claim.get_or_insert_with(|| frontend.router.node.budget.client_account().claim());
        // The body itself has been dropped, and its copy is left.
        claim.set(claim.bytes() / 2);
        self.scatter.charge_to(claim.account());
        let visitor = Visitor::current();
        let mut written = visitor.written.lock().clone();
        // Only commands on several keys, or after a WATCH, can halt.
        self.scatter.run(&frontend.router, self.who, &mut written).await.ok();
        *visitor.written.lock() = written;
        let rows = (0..count).filter_map(|at| Some((self.request(at).command.row()?, 1)));
        frontend.router.node.usage.record(rows, count, started.elapsed());
    }

    pub fn request(&self, index: usize) -> Request<'_> {
        self.scatter.request(index)
    }

    pub fn raw_reply(&self, index: usize) -> &[u8] {
        self.scatter.replies(index..index + 1).next().unwrap_or_default()
    }

    /// Part of a reply, which stays inside the budget for as long as it is being sent.
    pub fn share(&self, frontend: &Frontend, index: usize, part: &[u8]) -> Bytes {
        let (Some(reply), Some(claim)) = (self.scatter.shared_replies(index..index + 1).next(), &self.claim) else {
            return Bytes::new();
        };
        match reply.len() {
            SHARED_BYTES.. => reply.slice_ref(part),
            _ => frontend.router.node.budget.share(reply.slice_ref(part), &mut claim.account().claim()),
        }
    }

    pub fn reply(&self, index: usize) -> Result<Value<'_>, ApiError> {
        match Value::of(self.raw_reply(index)) {
            Some(Value::Error(text)) => Err(ApiError::from_reply(text)),
            other => other.ok_or_else(|| CommandError::UNKNOWN_OUTCOME.into()),
        }
    }
}

/// Runs a command that replies with an integer.
pub async fn count(
    frontend: &Arc<Frontend>,
    db: Database,
    name: &str,
    key: &[u8],
    arguments: &[&[u8]],
) -> Result<i64, ApiError> {
    let mut commands = Commands::in_database(frontend, db).await?;
    commands.add(frontend, name, key, arguments)?;
    commands.run(frontend).await;
    Ok(commands.reply(0)?.integer().unwrap_or_default())
}
