//! `MULTI`, `EXEC` and `WATCH`.

use std::collections::BTreeMap;

use ringcache_topology::{FeatureLevel, ShardId, Slot};

use crate::{
    budget::{Account, Claim},
    clients::Port,
    commands::{Action, Batch, Caller, CommandError, Flow, Origin, Outcome, Request, Subject, internal},
    limits::{DATABASES, MAX_ARGUMENTS, MAX_REQUEST_BYTES},
    resp::{Reply, Value},
    routing::{AtomicWork, Failure, Prepared, RequestDeadline, Requester, Router, Scatter, Watched, Written, redirect},
    scripting::NO_SCRIPT,
    tracking::ScriptReads,
};

const MAX_WATCHED_KEYS: usize = 1024;
/// About what a word takes beside its bytes, while it is queued and while it runs.
const WORD_BYTES: usize = 64;
const MAX_MOVED_BYTES: usize = 4 << 20;

struct Watch {
    token: i64,
    shard: Option<ShardId>,
}

/// One connection's queued commands and watched keys.
pub struct Transaction {
    /// `None` outside `MULTI`.
    queued: Option<Batch>,
    /// A command was refused while queueing, so none will run.
    spoiled: bool,
    /// By database and key.
    watched: BTreeMap<(u8, Vec<u8>), Watch>,
    claim: Claim,
}

impl Transaction {
    pub fn new(account: &Account) -> Self {
        Self { queued: None, spoiled: false, watched: BTreeMap::new(), claim: account.claim() }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.queued.is_some()
    }

    pub fn clear(&mut self) {
        (self.queued, self.spoiled) = (None, false);
        self.watched.clear();
        self.claim.set(0);
    }

    /// How many commands are queued if it is open, how many keys are watched, and the memory of both.
    pub fn size(&self) -> (Option<usize>, usize, usize) {
        (self.queued.as_ref().map(Batch::len), self.watched.len(), self.claim.bytes())
    }

    #[inline]
    /// The database of the next command that is queued, if it is open.
    pub fn database(&self) -> Option<u8> {
        self.queued.as_ref().map(|queued| queued.database)
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Passes on the error of a command that could not be queued.
    pub fn spoil(&mut self, error: CommandError) -> CommandError {
        self.spoiled |= self.is_open();
        error
    }

    pub fn begin(&mut self, database: u8, reply: &mut Reply<'_>) -> Outcome {
        if self.is_open() {
            return Err(CommandError::fixed("ERR MULTI calls can not be nested"));
        }
        self.queued.insert(Batch::default()).database = database;
        reply.ok();
        Ok(())
    }

    pub fn discard(&mut self, reply: &mut Reply<'_>) -> Outcome {
        self.queued.as_ref().ok_or(CommandError::fixed("ERR DISCARD without MULTI"))?;
        self.clear();
        reply.ok();
        Ok(())
    }

    /// Waits until `bytes` and `words` more may be held.
    async fn reserve(&mut self, router: &Router, bytes: usize, words: usize) -> Outcome {
        let (held_bytes, held_words) = self.queued.as_ref().map_or((0, 0), |it| (it.bytes.len(), it.args.len()));
        if held_bytes + bytes > MAX_REQUEST_BYTES || held_words + words > MAX_ARGUMENTS {
            return Err(CommandError::fixed("ERR a transaction is limited to 96 MiB and 1048576 arguments"));
        }
        let watched: usize = self.watched.keys().map(|(_, key)| key.len()).sum();
        let (needed, limit) =
            (watched + held_bytes + bytes + WORD_BYTES * (held_words + words), router.node.budget.client_limit_bytes());
        if needed > limit + WORD_BYTES * MAX_ARGUMENTS / 2 {
            let text =
                format!("OOM the transaction needs more than the {limit} bytes that one client may hold on this node");
            return Err(CommandError::new(text));
        }
        self.claim.grow(needed).await;
        if let Some(queued) = self.queued.as_mut().filter(|_| held_bytes + bytes > MAX_MOVED_BYTES) {
            // Moving a large buffer would hold its bytes twice, and pages that are never touched cost nothing.
            queued.bytes.reserve_exact(MAX_REQUEST_BYTES - held_bytes);
        }
        Ok(())
    }

    pub async fn queue(
        &mut self,
        router: &Router,
        request: Request<'_>,
        who: Requester,
        reply: &mut Reply<'_>,
    ) -> Outcome {
        // The transaction's reply would lack an item.
        if request.is_subcommand(Subject::Client, b"REPLY") {
            return Err(self.spoil(CommandError::NOT_IN_TRANSACTION));
        }
        // The shards write their replies beforehand, all in one protocol.
        if request.command.subject == Subject::Protocol
            && request.words() > 1
            && request.integer(1).is_ok_and(|version| matches!(version, 2 | 3) && version != who.protocol as i64)
        {
            return Err(self.spoil(CommandError::fixed("ERR HELLO cannot change the protocol inside a transaction")));
        }
        check_port(router, request, who).map_err(|error| self.spoil(error))?;
        let reserved = self.reserve(router, request.args_from(0).map(<[u8]>::len).sum(), request.words()).await;
        reserved.map_err(|error| self.spoil(error))?;
        if let Some(queued) = self.queued.as_mut().filter(|_| !self.spoiled) {
            queued.push(request.args_from(0), &router.node.store, Origin::Client);
            queued.database = selected_by(request).filter(|_| who.port == Port::Plain).unwrap_or(queued.database);
        }
        reply.status("QUEUED");
        Ok(())
    }

    pub async fn watch(
        &mut self,
        router: &Router,
        request: Request<'_>,
        who: Requester,
        reply: &mut Reply<'_>,
    ) -> Outcome {
        if self.is_open() {
            return Err(CommandError::fixed("ERR WATCH inside MULTI is not allowed"));
        }
        check_port(router, request, who)?;
        if self.watched.len() + request.words() - 1 > MAX_WATCHED_KEYS {
            return Err(CommandError::new(format!("ERR a client may watch at most {MAX_WATCHED_KEYS} keys")));
        }
        self.reserve(router, request.args_from(1).map(<[u8]>::len).sum(), 0).await?;
        let mut scatter = Scatter::default();
        scatter.single_shard = router.node.view().settings().features < FeatureLevel::COLLECTIONS;
        scatter.select(request.database);
        request.keys().for_each(|key| scatter.add(router, [internal::WATCH.as_bytes(), key.bytes]));
        scatter.run(router, who, &mut Written::default()).await.map_err(|_| CommandError::CROSS_SHARD)?;
        for (key, answer) in request.keys().zip(scatter.replies(0..scatter.requests())) {
            let Some(Value::Integer(token)) = Value::of(answer) else {
                reply.raw(answer);
                return Ok(());
            };
            self.watched
                .entry((request.database, key.bytes.into()))
                .or_insert(Watch { token, shard: owner(router, key.bytes) });
        }
        reply.ok();
        Ok(())
    }

    pub async fn execute(
        &mut self,
        router: &Router,
        caller: &mut Caller<'_>,
        who: Requester,
        deadline: &mut RequestDeadline,
    ) -> Outcome {
        let queued = self.queued.take().ok_or(CommandError::fixed("ERR EXEC without MULTI"))?;
        let outcome = match self.spoiled {
            true => Err(CommandError::fixed("EXECABORT Transaction discarded because of previous errors.")),
            false => self.run(router, &queued, caller, who, deadline).await,
        };
        self.clear();
        outcome
    }

    async fn run(
        &self,
        router: &Router,
        queued: &Batch,
        caller: &mut Caller<'_>,
        who: Requester,
        deadline: &mut RequestDeadline,
    ) -> Outcome {
        // The user's rights may have changed since they were queued.
        queued
            .iter()
            .try_for_each(|request| caller.client.check_rights(&router.node, request, "multi", || caller.now))?;
        let first_slot = queued.iter().flat_map(Request::slots).next();
        if who.port == Port::Cluster && queued.iter().flat_map(Request::slots).any(|slot| Some(slot) != first_slot) {
            return Err(CommandError::CROSS_SLOT);
        }
        let was_tracking =
            caller.client.tracking.as_mut().map(|it| it.note(&router.node, queued.iter(), true)).is_some();
        let who = Requester { wants_reads: Requester::of(caller.client).wants_reads, ..who };
        let account = self.claim.account();
        let mut scripts_claim = account.claim();
        let prepared = Prepared::of(router, queued, who, &mut scripts_claim, deadline).await?;
        let is_routed = |at, request: Request| request.command.is_routed() && prepared.answer(at).is_none();
        let routed = queued.iter().enumerate().filter(|&(at, request)| is_routed(at, request));
        let requests: Vec<_> = routed.map(|(at, request)| prepared.replacement(at).unwrap_or(request)).collect();
        let watched =
            self.watched.iter().map(|((database, key), it)| Watched { database: *database, key, token: it.token });
        let watched: Vec<_> = watched.collect();

        let work = AtomicWork { requests: &requests, watched: &watched, who, account };
        let moved = || self.watched.iter().any(|((_, key), watch)| owner(router, key) != watch.shard);
        let results = match work.run(router, &mut caller.client.written, deadline).await {
            Ok(results) => results,
            Err(Failure::NoScript) => return Err(NO_SCRIPT),
            Err(Failure::Error(error)) if error != CommandError::CROSS_SHARD || !moved() => return Err(error),
            Err(Failure::Error(_) | Failure::WatchBroken) => {
                caller.reply.null_array();
                return Ok(());
            }
        };
        caller.reply.array(queued.len());
        let mut next_result = 0;
        for (at, request) in queued.iter().enumerate() {
            let (start, mut outcome) = (caller.reply.out.len(), Ok(()));
            match request.command.action {
                _ if let Some(answer) = prepared.answer(at) => _ = caller.reply.raw(answer),
                _ if is_routed(at, request) => {
                    results.write(next_result, &mut caller.reply);
                    next_result += 1;
                }
                _ if start > MAX_REQUEST_BYTES => outcome = Err(CommandError::REPLY_TOO_BIG),
                Action::Connection(handler, _) => outcome = handler(caller, request),
                // The transaction's own writes have only just been made, and it does not wait.
                Action::Flow(Flow::Wait) => {
                    outcome = request.integer(1).and(request.integer(2)).map(|_| _ = caller.reply.integer(0))
                }
                // UNWATCH, which the end of the transaction sees to.
                _ => _ = caller.reply.ok(),
            }
            if let Err(error) = outcome {
                caller.reply.out.truncate(start);
                caller.reply.error(&error.0);
            }
        }
        // Tracking that the transaction has switched on came too late for its reads, so they are not to be kept.
        if let Some(tracking) = caller.client.tracking.as_ref().filter(|_| !was_tracking) {
            let mut reads = ScriptReads::default();
            requests.iter().flat_map(|request| request.keys()).for_each(|key| reads.add(key.bytes));
            tracking.subscription.has_read(&reads);
        }
        Ok(())
    }
}

/// The database that the commands after this one are in, if it is a `SELECT` that will succeed.
fn selected_by(request: Request<'_>) -> Option<u8> {
    let index = (request.command.subject == Subject::Database).then(|| request.integer(1).ok()).flatten()?;
    u8::try_from(index).ok().filter(|&database| database < DATABASES)
}

fn owner(router: &Router, key: &[u8]) -> Option<ShardId> {
    router.node.view().owner(Slot::of(key)).map(|shard| shard.id)
}

fn check_port(router: &Router, request: Request<'_>, who: Requester) -> Outcome {
    let error =
        (who.port == Port::Cluster).then(|| redirect(&router.node, &router.node.view(), request, who.replica_reads));
    error.flatten().map_or(Ok(()), Err)
}
