//! Runs one command as a part of work across shards.
//!
//! A command whose keys are in one shard runs there. One that moves a single member, or treats its keys one by one, is
//! made of simpler commands. Any other is run by [bringing its keys together](super::transfer).

use std::collections::BTreeMap;

use bytes::Bytes;
use ringcache_store::{Authority, OverCapacity};
use ringcache_topology::{ShardId, Slot};

use super::{Attempt, Setback};
use crate::{
    commands::{
        Action, Batch, CommandError, Context, KeyUse, KeyedSort, Keys, Merge, Origin, Outcome, Pairs, Request,
        capacity::is_refusal,
        streams::reading::{self, Reading},
        transfer,
    },
    resp::{Protocol, Reply, Value},
    routing::{Task, retry::error_reply},
    scripting::NOT_ALLOWED,
    state::Journal,
};

/// Builds one reply.
pub fn reply(protocol: Protocol, write: impl for<'r, 'a> FnOnce(&'r mut Reply<'a>) -> &'r mut Reply<'a>) -> Bytes {
    let mut out = Vec::new();
    write(&mut Reply::new(&mut out, protocol));
    out.into()
}

pub fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

pub fn integer_of(reply: &[u8]) -> Option<i64> {
    Value::of(reply)?.integer()
}

impl Attempt<'_> {
    /// Runs any command but a script, and gives its reply, which may be an error.
    pub async fn run_command(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let command = request.command;
        self.uses_reserve |= command.may_remove();
        match (command.action, command.keys, command.key_use) {
            (Action::Whole(what), ..) => Box::pin(self.run_listing(what, request, protocol)).await,
            (Action::Script(_), ..) => Ok(error_reply(&NOT_ALLOWED)),
            (Action::SortByKeys, ..) => Box::pin(self.sort_by_keys(request, protocol)).await,
            _ if request.slots().next().is_none() => Ok(self.run_without_keys(protocol, |cx| {
                cx.run(request);
                Ok(())
            })),
            _ if self.is_in_one_shard(request) => Ok(self.run_each(&[request], protocol).await?.remove(0)),
            (_, Keys::Many { step: 2, .. } | Keys::CountedPairs, _) => self.store_pairs(request, protocol).await,
            (_, Keys::Many { merge: Some(merge), .. }, _) => self.run_for_each_key(request, merge, protocol).await,
            (.., KeyUse::MoveElement) => self.move_element(request, protocol).await,
            (.., KeyUse::MoveMember) => self.move_member(request).await,
            (.., KeyUse::FirstFound) => self.run_on_first_found(request, protocol).await,
            (.., KeyUse::ReadStreams) => Box::pin(self.read_streams(request, protocol)).await,
            _ => Box::pin(self.run_on_borrowed_keys(request, protocol)).await,
        }
    }

    /// For a handler that uses no key. What it publishes goes out when the work commits.
    pub fn run_without_keys(&mut self, protocol: Protocol, run: impl FnOnce(&mut Context) -> Outcome) -> Bytes {
        let (node, now, mut out) = (&*self.router.node, self.router.host.now(), Vec::new());
        let mut session = node.store.session(now.unix_ms, Authority::Borrowed, Journal::scratch(node));
        let (txn, reply) = (&mut session.lock([]), Reply::new(&mut out, protocol));
        // The limit on what a script publishes counts its earlier messages.
        txn.journal_mut().count_message_bytes(self.message_bytes);
        let (default_deadline, clock_ms) = (self.view.default_deadline(now), now.clock_ms);
        let outcome = run(&mut Context { node: node.into(), txn, reply, default_deadline, clock_ms });
        self.message_bytes = txn.journal().message_bytes();
        self.messages.extend(txn.journal_mut().take_messages());
        outcome.map_or_else(|error| error_reply(&error), |()| out.into())
    }

    /// `MGET`, `DEL` and the like.
    async fn run_for_each_key(
        &mut self,
        request: Request<'_>,
        merge: Merge,
        protocol: Protocol,
    ) -> Result<Bytes, Setback> {
        let batch = self.batch(request.database, request.args_from(1).map(|key| [request.arg(0), key]));
        let replies = self.run_each(&batch.iter().collect::<Vec<_>>(), protocol).await?;
        if let Some(error) = replies.iter().find(|reply| is_error(reply)) {
            return Ok(error.clone());
        }
        Ok(reply(protocol, |reply| match merge {
            Merge::Ok => reply.ok(),
            Merge::Sum => reply.integer(replies.iter().filter_map(|it| integer_of(it)).sum::<i64>()),
            Merge::List => {
                replies.iter().filter_map(|it| it.strip_prefix(b"*1\r\n")).fold(reply.array(replies.len()), Reply::raw)
            }
        }))
    }

    /// `MSET`, `MSETNX` and `MSETEX`. Every shard is asked first, so that a refusal leaves nothing written.
    async fn store_pairs(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let store = &self.router.node.store;
        let pairs = match Pairs::of(request, store, self.router.host.now().unix_ms) {
            Ok(pairs) => pairs,
            Err(error) => return Ok(error_reply(&error)),
        };
        let mut shares = BTreeMap::<ShardId, Vec<&[u8]>>::new();
        for at in request.key_positions() {
            let share = shares.entry(self.owner(Slot::of(request.arg(at)))?).or_default();
            share.extend([request.arg(at), request.arg(at + 1)]);
        }
        let counts: Vec<_> = shares.values().map(|share| (share.len() / 2).to_string()).collect();
        let words = shares.values().zip(&counts).map(|(share, count)| {
            [&b"msetex"[..], count.as_bytes()].into_iter().chain(share.iter().chain(&pairs.lifetime_words).copied())
        });
        let batch = self.batch(request.database, words);
        let shares: Vec<_> = batch.iter().collect();
        if store.evicts_only_expiring() {
            let verdicts = self.at_owners(Task::CheckCapacity, &shares, protocol).await?;
            if let Some(refusal) = verdicts.into_iter().find(|reply| is_error(reply)) {
                return Ok(refusal);
            }
        }
        if let Some(must_exist) = pairs.must_exist
            && self.sizes(request).await?.iter().any(|size| size.is_some() != must_exist)
        {
            return Ok(reply(protocol, |reply| reply.flag(false)));
        }
        if self.run_each(&shares, protocol).await?.iter().any(|reply| is_error(reply)) {
            // Other clients have taken the room since it was asked for.
            return Err(CommandError::from(OverCapacity).into());
        }
        Ok(reply(protocol, |reply| if pairs.answers_ok { reply.ok() } else { reply.flag(true) }))
    }

    async fn sort_by_keys(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let (mut sort, mut replies) = (KeyedSort::new(request, protocol), Vec::new());
        loop {
            match sort.advance(&self.router.node.store, &replies) {
                Ok(batch) => replies = self.run_each(&batch.iter().collect::<Vec<_>>(), Protocol::Resp2).await?,
                Err(reply) => return Ok(reply),
            }
        }
    }

    /// Locks a request's keys, and gives the memory that each takes if it is there.
    pub async fn sizes(&mut self, request: Request<'_>) -> Result<Vec<Option<u64>>, Setback> {
        let mut batch = Batch::default();
        for key in request.keys() {
            batch.database = key.db();
            batch.push([transfer::SIZE.as_bytes(), key.bytes], &self.router.node.store, Origin::Node);
        }
        let replies = self.run_each(&batch.iter().collect::<Vec<_>>(), Protocol::Resp2).await?;
        Ok(replies.iter().map(|reply| integer_of(reply).map(i64::unsigned_abs)).collect())
    }

    /// `LMOVE`, `RPOPLPUSH` and their blocking forms. Pushing comes first, since only that can be refused.
    async fn move_element(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let is_right =
            |at, unnamed| if request.words() > 4 { request.either(at, [b"LEFT", b"RIGHT"]) } else { Ok(unnamed) };
        let (Ok(from_right), Ok(to_right)) = (is_right(3, true), is_right(4, false)) else {
            return Ok(error_reply(&CommandError::SYNTAX));
        };
        if let Err(error) = request.check_pop_timeout() {
            return Ok(error_reply(&error));
        }
        let (database, from, to) = (request.database, request.arg(1), request.arg(2));
        let found = self.ask(database, &[b"lindex", from, if from_right { b"-1" } else { b"0" }]).await?;
        let Some(Value::Bulk(element)) = Value::of(&found) else {
            return Ok(if is_error(&found) { found } else { reply(protocol, |reply| reply.null()) });
        };
        let pushed = self.ask(database, &[if to_right { b"rpush" } else { b"lpush" }, to, element]).await?;
        if is_error(&pushed) {
            return Ok(pushed);
        }
        self.ask(database, &[if from_right { b"rpop" } else { b"lpop" }, from]).await
    }

    /// `SMOVE`.
    async fn move_member(&mut self, request: Request<'_>) -> Result<Bytes, Setback> {
        let (database, from, to, member) = (request.database, request.arg(1), request.arg(2), request.arg(3));
        let count = self.ask(database, &[b"scard", from]).await?;
        if integer_of(&count).is_none_or(|count| count == 0) {
            return Ok(count);
        }
        let is_member = self.ask(database, &[b"sismember", from, member]).await?;
        let moves = integer_of(&is_member) == Some(1);
        // A destination of the wrong kind is an error even if there is nothing to move.
        let added = self.ask(database, &[if moves { b"sadd" } else { b"sismember" }, to, member]).await?;
        match moves {
            _ if is_error(&added) => Ok(added),
            true => self.ask(database, &[b"srem", from, member]).await,
            false => Ok(is_member),
        }
    }

    /// `LMPOP`, `BLPOP` and the like.
    async fn run_on_first_found(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let (sizes, first) = (self.sizes(request).await?, request.key_positions().next().unwrap_or_default());
        // With its options missing, the command would be refused for its number of words and not for its syntax.
        if request.words() == first + sizes.len() {
            return Ok(error_reply(&CommandError::SYNTAX));
        }
        let mut words: Vec<_> = request.args_from(0).collect();
        let key = words[first + sizes.iter().position(Option::is_some).unwrap_or(0)];
        words.splice(first..first + sizes.len(), [key]);
        if let Keys::Counted { at } = request.command.keys {
            words[usize::from(at)] = b"1";
        }
        let batch = self.batch(request.database, [words]);
        Ok(self.run_each(&[batch.get(0)], protocol).await?.remove(0))
    }

    /// `XREAD` and `XREADGROUP`. Every stream is checked first, so that an error leaves nothing handed out.
    async fn read_streams(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let asked = match Reading::parse(request) {
            Ok(asked) => asked,
            Err(error) => return Ok(error_reply(&error)),
        };
        let (mut checks, mut reads) = (Batch::default(), Batch::default());
        for (key, id) in asked.sources(request) {
            let (store, options) = (&self.router.node.store, request.args_from(0).take(asked.first_key));
            (checks.database, reads.database) = (request.database, request.database);
            checks.push(
                [reading::CHECK.as_bytes(), key.bytes, id].into_iter().chain(asked.group()),
                store,
                Origin::Node,
            );
            reads.push(options.chain([key.bytes, id]), store, Origin::Node);
        }
        let verdicts = self.run_each(&checks.iter().collect::<Vec<_>>(), protocol).await?;
        if let Some(refusal) = verdicts.into_iter().find(|reply| is_error(reply)) {
            return Ok(refusal);
        }
        let replies = self.run_each(&reads.iter().collect::<Vec<_>>(), protocol).await?;
        if let Some(error) = replies.iter().find(|reply| is_error(reply)) {
            return Err(if is_refusal(error) { OverCapacity.into() } else { CommandError::REPLY_TOO_BIG }.into());
        }
        let found: Vec<_> = replies.iter().filter_map(|reply| reply[1..].strip_prefix(b"1\r\n")).collect();
        Ok(reply(protocol, |reply| match (found.len(), protocol) {
            (0, _) => reply.null_array(),
            (count, Protocol::Resp2) => found.into_iter().fold(reply.array(count), Reply::raw),
            (count, _) => found.into_iter().fold(reply.map(count), Reply::raw),
        }))
    }
}
