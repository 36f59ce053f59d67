//! Runs one command, or the commands of a transaction, by the quickest way that keeps their meaning.
//!
//! The quick way is a [`Scatter`], in which each shard runs its share. Work that has to be atomic, and that turns out
//! not to be in one shard, goes whole to one primary, which leads it [across](super::across) the shards.

use ringcache_topology::FeatureLevel;

use super::{
    Gather, Halt, RequestDeadline, Requester, Router, Scatter, Written,
    copying::{self, Plan, Replies},
    paging, script_cache,
    torn::TearCheck,
};
use crate::{
    budget::Account,
    clients::Port,
    commands::{CommandError, Keys, Request, capacity, internal},
    resp::Reply,
    scripting::{self, NON_LOCAL_KEY},
};

/// A key that must be as it was when `WATCH` got the token.
#[derive(Clone, Copy)]
pub struct Watched<'a> {
    pub database: u8,
    pub key: &'a [u8],
    pub token: i64,
}

/// Data commands, scripts and commands about all keys, which one client sent to be run as one.
pub struct AtomicWork<'a> {
    pub requests: &'a [Request<'a>],
    pub watched: &'a [Watched<'a>],
    pub who: Requester,
    pub account: &'a Account,
}

/// Why work has no replies.
#[derive(Debug)]
pub enum Failure {
    WatchBroken,
    /// The keys' primary does not know a script. Nothing has run.
    NoScript,
    Error(CommandError),
}

/// The replies to the requests of a [`AtomicWork`].
pub enum Results<'a> {
    Gathered(Box<Scatter<'a>>, Vec<Result<Gather, CommandError>>),
    /// One reply for each request, after those to this many watched keys.
    Led(Box<Scatter<'a>>, usize),
    Copied(Replies),
}

impl Results<'_> {
    /// About the size of all the replies.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Gathered(scatter, _) | Self::Led(scatter, _) => {
                scatter.replies(0..scatter.requests()).map(<[u8]>::len).sum()
            }
            Self::Copied(all) => all.replies.iter().map(|reply| reply.len()).sum(),
        }
    }

    /// Appends the reply to the request at `index`.
    pub fn write(&self, index: usize, reply: &mut Reply<'_>) {
        match self {
            Self::Gathered(scatter, gathers) => match &gathers[index] {
                Ok(gather) => gather.finish(scatter, reply),
                Err(error) => _ = reply.error(&error.0),
            },
            Self::Led(scatter, first) => _ = scatter.replies(first + index..first + index + 1).fold(reply, Reply::raw),
            Self::Copied(all) => _ = reply.raw(&all.replies[index]),
        }
    }
}

impl<'a> AtomicWork<'a> {
    pub async fn run(
        &self,
        router: &Router,
        written: &mut Written,
        deadline: &mut RequestDeadline,
    ) -> Result<Results<'a>, Failure> {
        let (can_lead, mut reads_are_counted) = (self.can_be_led(router), false);
        let needs_leader = || self.is_all_or_nothing() || self.could_be_parted() || self.could_be_half_refused(router);
        if !(if can_lead { needs_leader() } else { self.has_one_try(router) }) {
            let (mut scatter, gathers) = self.plan(router, *deadline);
            let tear_check = self.is_plain().then(|| TearCheck::add(router, self.requests, &mut scatter)).flatten();
            let outcome = scatter.run(router, self.who, written).await;
            *deadline = scatter.deadline;
            match outcome {
                Ok(()) if tear_check.is_some_and(|check| check.has_failed(router, &scatter)) => {
                    reads_are_counted = true
                }
                Ok(()) => return Ok(Results::Gathered(scatter, gathers)),
                Err(Halt::WatchBroken) => return Err(Failure::WatchBroken),
                Err(Halt::NoScript) => return Err(Failure::NoScript),
                Err(Halt::OtherShard) if !self.is_plain() => return Err(Failure::Error(NON_LOCAL_KEY)),
                Err(_) if !self.is_plain() || !paging::has_collections(router) => {
                    return Err(Failure::Error(CommandError::CROSS_SHARD));
                }
                Err(Halt::CrossShard | Halt::OtherShard) => {}
            }
        }
        // The view may have changed since.
        if can_lead || self.can_be_led(router) {
            return self.run_led(router, written, deadline).await;
        }
        let mut plan = Plan::new(router.node.chance.draw());
        plan.reads_are_counted = reads_are_counted;
        self.watched.iter().for_each(|watched| plan.watch(watched.database, watched.key, watched.token as u64));
        let slow_path = async {
            script_cache::fetch_all(router, self.requests, deadline).await.map_err(Failure::Error)?;
            copying::run(router, self.requests, plan, self.who, written, deadline, self.account).await
        };
        Box::pin(slow_path).await.map(Results::Copied)
    }

    async fn run_led(
        &self,
        router: &Router,
        written: &mut Written,
        deadline: &mut RequestDeadline,
    ) -> Result<Results<'a>, Failure> {
        let mut scatter = self.scatter_with_watches(router, *deadline);
        scatter.has_leader = true;
        self.requests.iter().for_each(|&request| scatter.add_request(request));
        let outcome = scatter.run(router, self.who, written).await;
        *deadline = scatter.deadline;
        match outcome {
            Ok(()) => Ok(Results::Led(scatter, self.watched.len())),
            Err(Halt::WatchBroken) => Err(Failure::WatchBroken),
            Err(Halt::NoScript) => Err(Failure::NoScript),
            Err(Halt::CrossShard | Halt::OtherShard) => Err(Failure::Error(CommandError::CROSS_SHARD)),
        }
    }

    fn can_be_led(&self, router: &Router) -> bool {
        let node = &router.node;
        self.is_plain() && node.clustered && node.view().settings().features >= FeatureLevel::TRANSACTIONS
    }

    /// Whether the shards may not each run their share by themselves, whatever the commands.
    fn is_all_or_nothing(&self) -> bool {
        !self.watched.is_empty() || self.requests.iter().any(|request| request.command.is_script())
    }

    /// Whether a move could part the keys of one command after other shards have run their shares.
    fn could_be_parted(&self) -> bool {
        let joins_slots = |request: &Request| {
            let first = request.slots().next();
            !matches!(request.command.keys, Keys::Many { merge: Some(_), .. })
                && request.slots().any(|slot| Some(slot) != first)
        };
        self.requests.len() > 1 && self.requests.iter().any(joins_slots)
    }

    /// Whether one shard of a cache that holds jobs could be full, and refuse its share while the others run theirs.
    fn could_be_half_refused(&self, router: &Router) -> bool {
        let (store, requests) = (&router.node.store, self.requests);
        store.evicts_nothing()
            && (requests.iter().any(|request| request.command.grows()) || capacity::may_refuse_part(store, requests))
            && router.node.view().topology.shards.len() > 1
    }

    fn scatter_with_watches(&self, router: &Router, deadline: RequestDeadline) -> Box<Scatter<'a>> {
        let mut scatter = Box::new(Scatter::charged_to(self.account, deadline));
        for Watched { database, key, token } in self.watched {
            scatter.select(*database);
            scatter.add(router, [internal::CHECK.as_bytes(), key, token.to_string().as_bytes()]);
        }
        scatter
    }

    fn is_plain(&self) -> bool {
        self.who.port == Port::Plain
    }

    /// Undoing a script does not mend a watch that it broke, so a watched one must not find out halfway that it needs
    /// another shard.
    fn has_one_try(&self, router: &Router) -> bool {
        !self.watched.is_empty()
            && self.is_plain()
            && router.node.view().topology.shards.len() > 1
            && self.requests.iter().any(|&request| scripting::may_stray(&router.node, request))
    }

    fn plan(
        &self,
        router: &Router,
        deadline: RequestDeadline,
    ) -> (Box<Scatter<'a>>, Vec<Result<Gather, CommandError>>) {
        let mut scatter = self.scatter_with_watches(router, deadline);
        scatter.single_shard = self.is_all_or_nothing();
        let gathers = self.requests.iter().map(|&it| Gather::plan(router, it, self.who, &mut scatter)).collect();
        (scatter, gathers)
    }
}
