//! Runs scripts, and the transactions that contain them, on a locked store.
//!
//! The store is the node's own, or during an upgrade from release 0.2 a scratch copy of held keys. A [`Reach`] says which
//! keys it has. Work that is [interrupted](Interruption) must be undone by its caller, who may then start it again.

mod calls;
mod keyspace;
mod sort;
mod source;

use std::{sync::Arc, time::Duration};

pub use calls::{Callee, NOT_ALLOWED, ScriptLog, callee};
pub use keyspace::parse as parse_listing;
use ringcache_script::{Invocation, Limits, Script, Stop};
use ringcache_store::{Entry, Key, OverCapacity};
use smallvec::SmallVec;
pub use source::{NO_SCRIPT, NON_LOCAL_KEY, Source, may_stray, note_confinement};

use crate::{
    budget::Claim,
    commands::{Access, Action, CommandError, Context, Outcome, Request, Subject, Whole, capacity, holds::Depth},
    limits::MAX_REQUEST_BYTES,
    resp::Protocol,
    state::{Blocked, LargeTurn, Node, View},
    tracking::ScriptReads,
    users::Limited,
};

/// After scripts have run for this long, their thread lets the node's other tasks have a turn.
pub const SLOW: Duration = Duration::from_millis(5);
/// What a script without a [`LargeTurn`] may be given, may hold in Lua, and may write.
const SMALL_BYTES: usize = 1 << 20;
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
    /// It needs a [`LargeTurn`].
    Outgrown,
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
    /// It is a transaction, or has written, so a full cache may refuse it only whole.
    pub must_run_whole: bool,
    /// What large work holds of the node's budget. Small work is too little to count.
    claim: Option<Claim>,
    /// For a client that keeps copies.
    pub reads: Option<ScriptReads>,
    /// Whose rights hold for the commands of its scripts.
    pub user: Limited,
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
    pub fn new(node: &'n Node, view: &View, seed: u32, turn: Option<&LargeTurn<'_>>) -> Self {
        let most_bytes = (node.store.limits().max_bytes / 8).clamp(MIN_MEMORY_BYTES, MAX_MEMORY_BYTES) as usize;
        let mut claim = turn.map(|_| node.budget.client_account().claim());
        claim.iter_mut().for_each(|claim| claim.set(most_bytes));
        // A primary whose thread is busy for a whole timeout would lose its lease.
        let half_timeout = Duration::from_millis(view.settings().failover_timeout_ms / 2);
        let limits = Limits {
            time: if node.clustered { half_timeout.min(MAX_TIME) } else { MAX_TIME },
            memory_bytes: if turn.is_some() { most_bytes } else { SMALL_BYTES },
            on_long_run: node.scripts.on_long_run.get().copied(),
        };
        Self {
            node,
            limits,
            time_used: Duration::ZERO,
            added_bytes: 0,
            must_run_whole: false,
            claim,
            reads: None,
            user: None,
            seed,
            unix_micros: None,
        }
    }

    pub fn time_used(&self) -> Duration {
        self.time_used
    }

    /// Runs a script, a data command or a command about all keys, and appends its reply.
    pub fn run(&mut self, cx: &mut Context, reach: &mut dyn Reach, request: Request<'_>) -> Result<(), Interruption> {
        let outcome = match request.command.action {
            Action::Script(_) => self.run_script(cx, reach, request)?,
            Action::SortByKeys => sort::run(self, cx, reach, request)?,
            Action::Whole(Whole::Scripts) => Err(calls::NOT_ALLOWED),
            Action::Whole(what) => keyspace::run(what, cx, reach, &self.user, request)?,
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
        let (before, start) = (size(cx), cx.reply.out.len());
        self.note_reads(request);
        cx.run(request);
        self.check_reply(request, &cx.reply.out[start..])?;
        // Nothing is evicted until the work ends.
        self.added_bytes += size(cx).saturating_sub(before);
        self.check_written(cx.txn.journal().pending_bytes().max(self.added_bytes as usize))
    }

    /// Stops the work if a full cache has refused this data command, and the work would otherwise be half done.
    pub fn check_reply(&mut self, request: Request<'_>, reply: &[u8]) -> Result<(), Interruption> {
        if self.must_run_whole && capacity::is_refusal(reply) {
            return Err(Interruption::Stopped(OverCapacity.into()));
        }
        self.must_run_whole |= request.command.writes();
        Ok(())
    }

    pub fn note_reads(&mut self, request: Request<'_>) {
        if let Some(reads) = self.reads.as_mut().filter(|_| request.command.access == Access::Read) {
            request.keys().for_each(|key| reads.add(key.bytes));
        }
    }

    /// For work that has written this much so far.
    pub fn check_written(&mut self, bytes: usize) -> Result<(), Interruption> {
        match &mut self.claim {
            None if bytes > SMALL_BYTES => return Err(Interruption::Outgrown),
            None => {}
            Some(_) if bytes > MAX_REQUEST_BYTES => return Err(stopped("it has written more than 96 MiB")),
            Some(claim) => claim.set(self.limits.memory_bytes + bytes),
        }
        Ok(())
    }

    /// Holds back a script that began at this time, until what it calls can be answered.
    pub fn check_ready(&self, request: Request<'_>, began_ms: u64) -> Result<(), Interruption> {
        let must_wait = request.command.subject == Subject::Statistics && !self.node.scripts.info.is_ready(began_ms);
        if must_wait { Err(Interruption::Held(Blocked(None))) } else { Ok(()) }
    }

    /// Finds a request's script, and gives it what is left of the limits. The inner error is the request's reply.
    pub fn launch(&mut self, request: Request<'_>) -> Result<Result<Launch, CommandError>, Interruption> {
        let (key_count, script) = match (source::key_count(request), Source::of(request).resolve(self.node)) {
            (Ok(count), Ok(script)) => (count, script.ok_or(Interruption::NoScript)?),
            (Err(error), _) | (_, Err(error)) => return Ok(Err(error)),
        };
        if self.claim.is_none() && request.args_from(3).map(<[u8]>::len).sum::<usize>() > SMALL_BYTES {
            return Err(Interruption::Outgrown);
        }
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
        if script.allows_oom() {
            cx.txn.open_reserve();
        }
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
        if stop == Stop::Memory && self.claim.is_none() {
            return Interruption::Outgrown;
        }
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
