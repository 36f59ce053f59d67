//! Runs scripts, and the transactions that contain them, on a locked store.
//!
//! The store is the node's own, or during an upgrade from release 0.2 a scratch copy of held keys. A [`Reach`] says which keys it has. Work that is
//! [interrupted](Interruption) must be undone by its caller, who may then start it again with more keys.

mod calls;
mod keyspace;
mod source;

use std::{sync::Arc, time::Duration};

pub use calls::{Callee, NOT_ALLOWED, ScriptLog, callee};
pub use keyspace::parse as parse_listing;
use ringcache_script::{Invocation, Limits, Script, Stop};
use ringcache_store::{Entry, Key};
use smallvec::SmallVec;
pub use source::{NO_SCRIPT, NON_LOCAL_KEY, Source, may_stray, note_confinement};

use crate::{
    commands::{Action, CommandError, Context, Outcome, Request, Whole, holds::Depth},
    limits::MAX_REQUEST_BYTES,
    resp::Protocol,
    state::{Blocked, Node, View},
};

/// After scripts have run for this long, their thread lets the node's other tasks have a turn.
pub const SLOW: Duration = Duration::from_millis(5);
const MAX_TIME: Duration = Duration::from_secs(5);
const MIN_MEMORY_BYTES: u64 = 16 << 20;
const MAX_MEMORY_BYTES: u64 = 256 << 20;

/// Why work did not come to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interruption {
    /// It needs a stripe that another thread has locked.
    Unlocked,
    /// It needs a key that work across shards is holding.
    Held(Blocked),
    /// It needs a key that the store does not have.
    OtherShard,
    /// This node does not know the script.
    NoScript,
    /// It has passed a limit. This one is final.
    Stopped(CommandError),
}

/// The keys that some work may use.
pub trait Reach {
    /// Makes a key ready for use.
    fn key(&mut self, cx: &mut Context, key: Key<'_>, depth: Depth) -> Result<(), Interruption>;

    /// Makes ready the keys that a listing would find, and gives the slot before which it has done so.
    fn listing(&mut self, cx: &mut Context, listing: &Listing) -> Result<usize, Interruption>;

    /// Whether the keys of a slot belong in a listing.
    fn lists(&self, _slot: u16) -> bool {
        true
    }

    /// Refuses a command that cannot run on this store.
    fn admit(&self, _request: Request<'_>) -> Outcome {
        Ok(())
    }
}

/// A search for the keys of a database that match a pattern.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub database: u8,
    pub pattern: Vec<u8>,
    pub first_slot: usize,
    /// Whether it must go on to the last slot. Otherwise any progress will do.
    pub complete: bool,
}

/// One attempt at a script or a transaction. Its scripts share one limit on time.
pub struct Work<'n> {
    node: &'n Node,
    limits: Limits,
    time_used: Duration,
    added_bytes: u64,
    seed: u32,
    /// What `TIME` says, once a script has asked.
    pub unix_micros: Option<u64>,
}

/// A script that is ready to run.
pub struct Launch {
    pub script: Arc<Script>,
    pub key_count: usize,
    pub seed: u32,
    pub limits: Limits,
    pub read_only: bool,
}

impl<'n> Work<'n> {
    pub fn new(node: &'n Node, view: &View, seed: u32) -> Self {
        // A primary whose thread is busy for a whole timeout would lose its lease.
        let half_timeout = Duration::from_millis(view.settings().failover_timeout_ms / 2);
        let limits = Limits {
            time: if node.clustered { half_timeout.min(MAX_TIME) } else { MAX_TIME },
            memory_bytes: (node.store.limits().max_bytes / 8).clamp(MIN_MEMORY_BYTES, MAX_MEMORY_BYTES) as usize,
            on_long_run: node.scripts.on_long_run.get().copied(),
        };
        Self { node, limits, time_used: Duration::ZERO, added_bytes: 0, seed, unix_micros: None }
    }

    pub fn time_used(&self) -> Duration {
        self.time_used
    }

    /// Runs a script, a data command or a command about all keys, and appends its reply.
    pub fn run(&mut self, cx: &mut Context, reach: &mut dyn Reach, request: Request<'_>) -> Result<(), Interruption> {
        let outcome = match request.command.action {
            Action::Script(_) => self.run_script(cx, reach, request)?,
            Action::Whole(Whole::Scripts) => Err(calls::NOT_ALLOWED),
            Action::Whole(what) => keyspace::run(what, cx, reach, request)?,
            _ => match reach.admit(request) {
                Ok(()) => self.run_data(cx, reach, request).map(Ok)?,
                refusal => refusal,
            },
        };
        if let Err(error) = outcome {
            cx.reply.error(&error.0);
        }
        Ok(())
    }

    fn run_data(&mut self, cx: &mut Context, reach: &mut dyn Reach, request: Request<'_>) -> Result<(), Interruption> {
        Depth::of_keys(request).try_for_each(|(key, depth)| reach.key(cx, key, depth))?;
        let size = |cx: &mut Context| -> u64 {
            let keys = request.keys().filter(|_| request.command.grows());
            keys.map(|key| cx.txn.peek(key).map_or(0, Entry::footprint_bytes)).sum()
        };
        let before = size(cx);
        cx.run(request);
        // Nothing is evicted until the work ends.
        self.added_bytes += size(cx).saturating_sub(before);
        if cx.txn.journal().pending_bytes().max(self.added_bytes as usize) > MAX_REQUEST_BYTES {
            return Err(stopped("it has written more than 96 MiB"));
        }
        Ok(())
    }

    /// Finds a request's script, and gives it what is left of the limits. The inner error is the request's reply.
    pub fn launch(&mut self, request: Request<'_>) -> Result<Result<Launch, CommandError>, Interruption> {
        let (key_count, script) = match (source::key_count(request), Source::of(request).resolve(self.node)) {
            (Ok(count), Ok(script)) => (count, script.ok_or(Interruption::NoScript)?),
            (Err(error), _) | (_, Err(error)) => return Ok(Err(error)),
        };
        let time = self.limits.time.checked_sub(self.time_used).ok_or_else(|| self.describe(Stop::Time))?;
        self.seed = self.seed.wrapping_add(1);
        let read_only = script.is_read_only() || !request.command.writes();
        Ok(Ok(Launch { script, key_count, seed: self.seed, limits: Limits { time, ..self.limits }, read_only }))
    }

    pub fn add_time(&mut self, time: Duration) {
        self.time_used += time;
    }

    fn run_script(
        &mut self,
        cx: &mut Context,
        reach: &mut dyn Reach,
        request: Request<'_>,
    ) -> Result<Outcome, Interruption> {
        let Launch { script, key_count, seed, limits, read_only } = match self.launch(request)? {
            Ok(launch) => launch,
            Err(error) => return Ok(Err(error)),
        };
        let words: SmallVec<[&[u8]; 8]> = request.args_from(3).collect();
        let (keys, arguments) = words.split_at(key_count);
        let invocation = Invocation { keys, arguments, resp3: cx.reply.protocol == Protocol::Resp3, seed, limits };

        let mut out = std::mem::take(cx.reply.out);
        let mut host = calls::Calls::new(self, cx, reach, request.database, read_only);
        let result = ringcache_script::run(&script, invocation, &mut host, &mut out);
        let interruption = host.finish();
        *cx.reply.out = out;
        match result {
            Ok(time) => self.time_used += time,
            Err(stop) => return Err(interruption.unwrap_or_else(|| self.describe(stop))),
        }
        Ok(Ok(()))
    }

    pub fn describe(&mut self, stop: Stop) -> Interruption {
        self.time_used = self.limits.time;
        stopped(&match stop {
            Stop::Time => format!("it has used its {} ms of processor time", self.limits.time.as_millis()),
            Stop::Memory => format!("it has used its {} MiB of memory", self.limits.memory_bytes >> 20),
            Stop::Halted | Stop::Fault => stop.to_string(),
        })
    }
}

pub fn stopped(why: &str) -> Interruption {
    Interruption::Stopped(CommandError::new(format!("ERR the script was stopped, and nothing was written: {why}")))
}
