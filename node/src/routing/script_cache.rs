//! `SCRIPT`, and finding a script by its digest.
//!
//! The cache of scripts is the union of the primaries' caches. A loaded script goes to all of them, and one that lacks
//! a script gets it from another when a client asks for it.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use ringcache_script::{Digest, Script};

use super::{
    RequestDeadline, Requester, Router,
    primary::{self, Response},
};
use crate::{
    budget::Claim,
    commands::{Action, Batch, CommandError, Origin, Outcome, Request, Whole, script_cache},
    limits::MAX_REQUEST_BYTES,
    resp::{Reply, Value},
    scripting::{self, NO_SCRIPT, Source},
};

const UNREACHABLE: CommandError = CommandError::fixed("CLUSTERDOWN A shard has no primary that can be reached");
const HELP: [&str; 6] = [
    "SCRIPT <subcommand> [<arg> ...]. Subcommands are:",
    "LOAD <script>: checks a script, keeps it in every shard, and gives its SHA-1.",
    "EXISTS <sha1> [<sha1> ...]: says for each script whether the cache knows it.",
    "FLUSH [ASYNC|SYNC]: forgets every script.",
    "KILL: has nothing to do, since a script is stopped when it passes its time limit.",
    "HELP: gives this text.",
];

/// Whose answer is needed. The others are given one chance, so that a silent shard does not hold up the rest.
#[derive(Clone, Copy, PartialEq)]
enum Needed {
    AnyPrimary,
    EveryPrimary,
}

/// Gives the primaries' replies. It ends early with a reply for which `suffices` is true.
async fn ask_primaries(
    router: &Router,
    words: &[&[u8]],
    needed: Needed,
    suffices: fn(&[u8]) -> bool,
    deadline: &mut RequestDeadline,
) -> Result<Vec<Bytes>, CommandError> {
    loop {
        let view = router.node.snapshot();
        let deadline_ms = router.host.clock_ms() + view.settings().failover_timeout_ms;
        let shards = || view.topology.shards.iter().filter(|shard| !shard.slots.is_empty() || shard.primary.is_some());
        let mut asked: FuturesUnordered<_> =
            shards().map(|shard| primary::ask(router, shard, 0, words.iter().copied(), deadline_ms)).collect();
        let (count, mut replies) = (asked.len(), Vec::new());
        while let Some(response) = asked.next().await {
            match response {
                Response::Replied(reply, _) if suffices(&reply) => return Ok(vec![reply]),
                Response::Replied(reply, _) => replies.push(reply),
                Response::Refused(_) | Response::Lost => {}
            }
        }
        if !replies.is_empty() && (needed == Needed::AnyPrimary || replies.len() == count) {
            return Ok(replies);
        }
        if !deadline.wait(router).await {
            return Err(UNREACHABLE);
        }
    }
}

fn bulk(reply: &[u8]) -> Option<&[u8]> {
    if let Value::Bulk(bytes) = Value::of(reply)? { Some(bytes) } else { None }
}

async fn find(router: &Router, digest: Digest, deadline: &mut RequestDeadline) -> Result<Arc<Script>, CommandError> {
    let (node, leads) = (&router.node, router.node.view().led_shard().is_some());
    if let Some(script) = node.scripts.get(digest).filter(|_| leads) {
        return Ok(script);
    }
    let words = [script_cache::GET.as_bytes(), digest.as_bytes()];
    let replies = ask_primaries(router, &words, Needed::AnyPrimary, |reply| bulk(reply).is_some(), deadline).await?;
    let script = node.scripts.add(replies.iter().find_map(|reply| bulk(reply)).ok_or(NO_SCRIPT)?, false)?;
    scripting::note_confinement(node, &script);
    Ok(script)
}

/// Adds to `batch` the `EVAL` that an `EVALSHA` stands for, and gives its index.
pub async fn spell_out(
    router: &Router,
    request: Request<'_>,
    batch: &mut Batch,
    deadline: &mut RequestDeadline,
) -> Result<usize, CommandError> {
    let script = find(router, Source::of(request).digest().ok_or(NO_SCRIPT)?, deadline).await?;
    let name: &[u8] = if request.command.writes() { b"eval" } else { b"eval_ro" };
    batch.database = request.database;
    Ok(batch.push([name, script.source()].into_iter().chain(request.args_from(2)), &router.node.store, Origin::Node))
}

/// Gets ready for scripts to run on this node. Those that are named are fetched, and those that come with their text
/// are made known to the cache, as running them on a primary would.
pub async fn fetch_all(router: &Router, requests: &[Request<'_>], deadline: &mut RequestDeadline) -> Outcome {
    let (view, mut seen) = (router.node.snapshot(), HashSet::new());
    for source in requests
        .iter()
        .filter(|request| matches!(request.command.action, Action::Script(_)))
        .map(|&request| Source::of(request))
    {
        match (source, view.own_shard(), view.led_shard()) {
            _ if !seen.insert(source.digest()) => {}
            (Source::Named(digest), ..) => _ = find(router, digest.ok_or(NO_SCRIPT)?, deadline).await?,
            (Source::Text(text), Some(shard), None) => {
                let deadline_ms = router.host.clock_ms() + view.settings().heartbeat_ms();
                primary::ask(router, shard, 0, [script_cache::PUT.as_bytes(), text, b"0"], deadline_ms).await;
            }
            (Source::Text(_), ..) => {}
        }
    }
    Ok(())
}

/// What a transaction's uses of the script cache have come to, before the transaction runs.
#[derive(Default)]
pub struct Prepared {
    spelled: Batch,
    /// By the place of a request in the transaction, the index of what stands for it in `spelled`.
    replaced: HashMap<usize, usize>,
    answered: HashMap<usize, Vec<u8>>,
}

impl Prepared {
    /// Runs each `SCRIPT`, and gives each script's first `EVALSHA` its text, so that no shard can find it missing
    /// halfway. `claim` grows by what that takes.
    pub async fn of(
        router: &Router,
        queued: &Batch,
        who: Requester,
        claim: &mut Claim,
        deadline: &mut RequestDeadline,
    ) -> Result<Self, CommandError> {
        let (mut prepared, mut seen) = (Self::default(), HashSet::new());
        for (at, request) in queued.iter().enumerate() {
            let mut out = Vec::new();
            let reply = &mut Reply::new(&mut out, who.protocol);
            let outcome = match request.command.action {
                Action::Whole(Whole::Scripts) => command(router, request, deadline, reply).await,
                Action::Script(_) => match Source::of(request) {
                    source if seen.contains(&source.digest()) => Ok(()),
                    source @ Source::Text(_) => Ok(_ = seen.insert(source.digest())),
                    source => spell_out(router, request, &mut prepared.spelled, deadline).await.map(|index| {
                        seen.insert(source.digest());
                        prepared.replaced.insert(at, index);
                    }),
                },
                _ => continue,
            };
            if !request.command.is_script() && request.has_subcommand(b"FLUSH") {
                seen.clear();
            }
            if let Err(error) = outcome {
                reply.error(&error.0);
            }
            if !out.is_empty() {
                prepared.answered.insert(at, out);
            }
            if prepared.spelled.bytes.len() > MAX_REQUEST_BYTES.min(router.node.budget.client_limit_bytes()) {
                return Err(CommandError::fixed("ERR the transaction is too large with the text of its scripts"));
            }
            deadline.grow(router, claim, prepared.spelled.bytes.len()).await;
        }
        Ok(prepared)
    }

    /// The reply to the request at this place, if it has one already.
    pub fn answer(&self, at: usize) -> Option<&[u8]> {
        self.answered.get(&at).map(Vec::as_slice)
    }

    /// What is to run in the place of the request there, if not the request itself.
    pub fn replacement(&self, at: usize) -> Option<Request<'_>> {
        self.replaced.get(&at).map(|&index| self.spelled.get(index))
    }
}

/// Runs `SCRIPT`.
pub async fn command(
    router: &Router,
    request: Request<'_>,
    deadline: &mut RequestDeadline,
    reply: &mut Reply<'_>,
) -> Outcome {
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"LOAD", 3) => {
            let script = router.node.scripts.add(request.arg(2), true)?;
            let words = [script_cache::PUT.as_bytes(), script.source(), b"1"];
            ask_primaries(router, &words, Needed::AnyPrimary, |_| false, deadline).await?;
            reply.bulk(script.digest().as_bytes());
        }
        (b"EXISTS", 3..) => {
            let words: Vec<_> = [script_cache::HAS.as_bytes()].into_iter().chain(request.args_from(2)).collect();
            let has_all = |reply: &[u8]| bulk(reply).is_some_and(|flags| !flags.contains(&0));
            let replies = ask_primaries(router, &words, Needed::AnyPrimary, has_all, deadline).await?;
            let flags: Vec<_> = replies.iter().filter_map(|reply| bulk(reply)).collect();
            let known = (0..request.words() - 2).map(|at| flags.iter().any(|flags| flags.get(at) == Some(&1)));
            known.fold(reply.array(request.words() - 2), Reply::flag);
        }
        (b"FLUSH", words) => {
            if words > 3 || words == 3 && !matches!(request.keyword(2).as_bytes(), b"SYNC" | b"ASYNC") {
                return Err(CommandError::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
            }
            router.node.scripts.clear();
            ask_primaries(router, &[script_cache::CLEAR.as_bytes()], Needed::EveryPrimary, |_| false, deadline).await?;
            reply.ok();
        }
        (b"KILL", 2) => return Err(CommandError::fixed("NOTBUSY No scripts in execution right now.")),
        (b"HELP", 2) => _ = HELP.into_iter().fold(reply.array(HELP.len()), Reply::status),
        _ => return Err(CommandError::subcommand("SCRIPT", request.arg(1))),
    }
    Ok(())
}
