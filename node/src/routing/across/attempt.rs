//! The leader's side of one attempt at some work: the steps that it sends, and the commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use futures::future::join_all;
use ringcache_topology::{Position, Shard, ShardId, Slot};

use crate::{
    clients::Port,
    commands::{Access, Action, Batch, CommandError, Origin, Request, holds::Depth},
    log::notes::WorkId,
    messages::Message,
    resp::Protocol,
    routing::{
        Commit, Executor, Mode, Obstacle, Ran, Router, Step, Style, Task,
        executor::{Decision, Job, Recorder},
        forward::{self, Answer, Delivery},
        primary,
    },
    scripting::Interruption,
    state::{
        Route, View,
        parts::{Name, Stage, name_of},
    },
    tracking::ScriptReads,
    users::Limited,
};

/// Every lock takes some memory at its primary.
const MAX_KEY_USES: usize = 1 << 20;

/// Why an attempt has no replies. It has changed nothing.
pub enum Setback {
    Blocked(Obstacle),
    /// The replies need this much room.
    NoRoom(usize),
    /// Its scripts need a [turn](crate::state::LargeTurn).
    Outgrown,
    /// The work has passed a limit, so there is no use in trying again.
    Stopped(CommandError),
}

impl From<CommandError> for Setback {
    fn from(error: CommandError) -> Self {
        Self::Stopped(error)
    }
}

impl From<Interruption> for Setback {
    fn from(interruption: Interruption) -> Self {
        match interruption {
            Interruption::Stopped(error) => Self::Stopped(error),
            Interruption::Outgrown => Self::Outgrown,
            Interruption::NoScript => Self::Blocked(Obstacle::NoScript),
            Interruption::Unlocked | Interruption::Held(_) | Interruption::OtherShard => Self::Blocked(Obstacle::Held),
        }
    }
}

/// One attempt. Dropping it before it is decided ends all its parts.
pub struct Attempt<'r> {
    pub router: &'r Router,
    /// All steps go to the primaries of this view.
    pub view: Arc<View>,
    pub id: WorkId,
    pub began_ms: u64,
    /// The keys that it may have changed.
    pub written: BTreeSet<Name>,
    /// What its scripts have published.
    pub messages: Vec<Message>,
    pub message_bytes: usize,
    /// The arguments of its scripts' writes.
    pub script_bytes: usize,
    /// The keys that it has read, if the client wants to know.
    pub reads: Option<ScriptReads>,
    pub user: Limited,
    /// Whether one of the client's commands so far [may remove](crate::commands::Command::may_remove) something.
    pub uses_reserve: bool,
    /// Requests that undo what it has written to a shard outside its part, for the case that it is never decided.
    pub if_abandoned: Vec<(ShardId, Batch)>,
    /// That of the call which the work came in.
    mode: Mode,
    /// The shards that have a part, each with the first key that was used there.
    parts: BTreeMap<ShardId, Box<[u8]>>,
    key_uses: usize,
}

impl<'r> Attempt<'r> {
    pub fn begin(router: &'r Router, id: WorkId, mode: Mode) -> Self {
        router.node.parts.led.lock().insert(id);
        let (view, began_ms) = (router.node.snapshot(), router.host.now().clock_ms);
        let (written, messages, message_bytes, script_bytes, reads, parts, key_uses) = Default::default();
        Self {
            router,
            view,
            id,
            began_ms,
            written,
            messages,
            message_bytes,
            script_bytes,
            reads,
            user: router.node.users.by_id(mode.user),
            uses_reserve: false,
            if_abandoned: Vec::new(),
            mode,
            parts,
            key_uses,
        }
    }

    /// Makes up requests in a database.
    pub fn batch<'w, W: IntoIterator<Item = &'w [u8]>>(&self, database: u8, all: impl IntoIterator<Item = W>) -> Batch {
        let mut batch = Batch::default();
        batch.database = database;
        all.into_iter().for_each(|words| _ = batch.push(words, &self.router.node.store, Origin::Node));
        batch
    }

    pub fn owner(&self, slot: Slot) -> Result<ShardId, Setback> {
        let owner = self.view.owner(slot).filter(|_| self.view.route(slot) != Route::Held);
        owner.map(|shard| shard.id).ok_or(Setback::Blocked(Obstacle::NotServed))
    }

    /// Whether it is a data command with keys, which one shard has.
    pub fn is_in_one_shard(&self, request: Request<'_>) -> bool {
        matches!(request.command.action, Action::Data(_))
            && request.slots().next().is_some()
            && self.view.route_all(request.slots()).is_some()
    }

    /// Runs one request that the leader has made up, and gives its RESP2 reply.
    pub async fn ask(&mut self, database: u8, words: &[&[u8]]) -> Result<Bytes, Setback> {
        let batch = self.batch(database, [words.iter().copied()]);
        Ok(self.run_each(&[batch.get(0)], Protocol::Resp2).await?.remove(0))
    }

    /// Runs requests that are each in one shard, all shards at once, and gives the replies in the requests' order.
    pub async fn run_each(&mut self, requests: &[Request<'_>], protocol: Protocol) -> Result<Vec<Bytes>, Setback> {
        self.at_owners(Task::Run, requests, protocol).await
    }

    pub async fn at_owners(
        &mut self,
        task: Task,
        requests: &[Request<'_>],
        protocol: Protocol,
    ) -> Result<Vec<Bytes>, Setback> {
        let owners = requests.iter().map(|request| self.owner(request.slots().next().unwrap_or_default()));
        let (owners, mut shares) = (owners.collect::<Result<Vec<_>, _>>()?, BTreeMap::<_, Vec<_>>::new());
        owners.iter().zip(requests).for_each(|(&owner, &request)| shares.entry(owner).or_default().push(request));
        let steps = shares.iter().map(|(&shard, requests)| self.open_step(shard, task, requests));
        let steps = steps.collect::<Result<Vec<_>, _>>()?;
        let sent =
            shares.iter().zip(steps).map(|((&shard, requests), step)| self.work(shard, step, requests, protocol));
        let mut replies = BTreeMap::new();
        for (&shard, answered) in shares.keys().zip(join_all(sent.collect::<Vec<_>>()).await) {
            replies.insert(shard, answered?.into_iter());
        }
        Ok(owners.iter().filter_map(|owner| replies.get_mut(owner)?.next()).collect())
    }

    /// Has one shard do a task, whoever owns the keys.
    pub async fn at(
        &mut self,
        shard: ShardId,
        task: Task,
        requests: &[Request<'_>],
        protocol: Protocol,
    ) -> Result<Vec<Bytes>, Setback> {
        let step = self.open_step(shard, task, requests)?;
        self.work(shard, step, requests, protocol).await
    }

    /// Notes what a step is about to touch.
    fn open_step(&mut self, shard: ShardId, task: Task, requests: &[Request<'_>]) -> Result<Step, Setback> {
        for &request in requests {
            self.key_uses += request.keys().count();
            if let Some(reads) = self.reads.as_mut().filter(|_| request.command.access == Access::Read) {
                request.keys().for_each(|key| reads.add(key.bytes));
            }
            if request.command.writes() && task == Task::Run {
                self.written.extend(Depth::of_keys(request).map(|(key, _)| name_of(key)));
            }
        }
        if self.key_uses > MAX_KEY_USES {
            return Err(too_much(&format!("it has used keys more than {MAX_KEY_USES} times")));
        }
        let is_first = !self.parts.contains_key(&shard);
        let first_key = || requests.iter().flat_map(|request| request.keys()).next().map_or(&[][..], |key| key.bytes);
        self.parts.entry(shard).or_insert_with(|| first_key().into());
        let task = if task == Task::Run && self.uses_reserve { Task::RunOnReserve } else { task };
        Ok(Step::Work { task, is_first })
    }

    async fn work(
        &self,
        shard: ShardId,
        step: Step,
        requests: &[Request<'_>],
        protocol: Protocol,
    ) -> Result<Vec<Bytes>, Setback> {
        let answer = self.send(shard, step, requests, protocol).await.ok_or(Setback::Blocked(Obstacle::Unreachable))?;
        match answer.obstacle {
            None if answer.ends.len() == requests.len() => Ok(answer.replies().collect()),
            Some(Obstacle::NoRoom) => Err(too_much("it has read or written more than 96 MiB in one shard")),
            obstacle => Err(Setback::Blocked(obstacle.unwrap_or(Obstacle::NotServed))),
        }
    }

    pub fn shard(&self, id: ShardId) -> &Shard {
        self.view.topology.shard(id).expect("parts are only opened in the shards of the view")
    }

    async fn send(&self, shard: ShardId, step: Step, requests: &[Request<'_>], protocol: Protocol) -> Delivery {
        let (router, shard) = (self.router, self.shard(shard));
        let mode =
            Mode { protocol, style: Style::Step(self.id, step), term: shard.term, reports_reads: false, ..self.mode };
        let deadline_ms = router.host.now().clock_ms + self.view.settings().request_timeout_ms() / 2;
        router.before(deadline_ms, router.send(shard, requests, mode, Port::Plain, 0)).await.flatten()
    }

    /// Prepares the other shards' parts, decides, and tells them.
    pub async fn commit(mut self, job: Job<'_>, replies: &[Bytes]) -> Result<Ran, Setback> {
        let (router, writes) = (self.router, !self.written.is_empty() || !self.messages.is_empty());
        let others: Vec<_> = self.parts.keys().copied().filter(|&shard| shard != self.id.leader).collect();
        let votes = join_all(others.iter().map(|&it| self.send(it, Step::Prepare { writes }, &[], Protocol::Resp2)));
        let mut prepared = Vec::new();
        for (&shard, vote) in others.iter().zip(votes.await) {
            match vote.ok_or(Setback::Blocked(Obstacle::Unreachable))? {
                Answer { obstacle: Some(obstacle), .. } => return Err(Setback::Blocked(obstacle)),
                Answer { replies, .. } if replies == b":1\r\n"[..] => prepared.push(shard),
                _ => {}
            }
        }
        let (script_reads, has_published) = (self.reads.take().unwrap_or_default(), !self.messages.is_empty());
        let answer = Answer { script_reads, has_published, ..Answer::of(replies) };
        let commit = self.decide(job, replies, &prepared, writes).map_err(Setback::Blocked)?;
        let parts = std::mem::take(&mut self.parts);
        self.if_abandoned.clear();
        if !others.is_empty() {
            router.node.totals.cross_shard.fetch_add(1, Relaxed);
            router.node.spanning_keys.note(parts.values().map(|key| &key[..]), self.began_ms);
        }
        if prepared.is_empty() {
            return Ok(Ran { answer, commit });
        }
        let Some(answer) = commit.with_a_copy().settle(router, answer).await else {
            // The other shards will ask whoever leads this one next.
            return Ok(Ran { answer: Answer::default(), commit: Commit::Lapsed(None) });
        };
        self.end_own_part();
        let also_written = self.tell_of_commit(&prepared).await;
        Ok(Ran { answer: Answer { also_written, ..answer }, commit: Commit::Done(None) })
    }

    fn decide(
        &mut self,
        job: Job<'_>,
        replies: &[Bytes],
        shards: &[ShardId],
        writes: bool,
    ) -> Result<Commit, Obstacle> {
        let (node, host, work) = (&*self.router.node, &self.router.host, self.id);
        let (view, now) = (node.view(), host.now());
        let mut executor = Executor::new(node, &view, job.mode.protocol, self.mode.writer, now);
        executor.admit_in_term(work.term, writes)?;
        let part = match self.parts.contains_key(&work.leader) {
            true => node.parts.get(work).ok_or(Obstacle::Wounded)?,
            false => Arc::default(),
        };
        let mut part = part.lock();
        if part.stage != Stage::Running {
            return Err(Obstacle::Wounded);
        }
        let (recorder, messages) = (Recorder::of(node, job), std::mem::take(&mut self.messages));
        executor.decide(&mut part, Decision { work, shards, replies, recorder, messages })?;
        Ok(executor.finish(|| host.clock_ms()))
    }

    fn end_own_part(&self) {
        let node = &self.router.node;
        node.parts.get(self.id).into_iter().for_each(|part| node.end_part(self.id, &mut part.lock()));
    }

    /// Gives the ends of the logs of those that have applied their parts in good time. The others keep their keys locked
    /// until [recovery](super::recovery) has told them.
    async fn tell_of_commit(&self, shards: &[ShardId]) -> Vec<(ShardId, Position)> {
        let deadline_ms = self.router.host.now().clock_ms + self.view.settings().failover_timeout_ms / 2;
        let told = shards.iter().map(|&shard| async move {
            let delivery = self.router.before(deadline_ms, self.send(shard, Step::Commit, &[], Protocol::Resp2)).await;
            Some((shard, delivery.flatten().filter(|answer| answer.obstacle.is_none())?.written?))
        });
        let applied: Vec<_> = join_all(told).await.into_iter().flatten().collect();
        if applied.len() == shards.len() {
            self.router.node.parts.confirmed.lock().insert(self.id);
        }
        applied
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.router.node.parts.led.lock().remove(&self.id);
        self.end_own_part();
        for shard in self.parts.keys().filter(|&&shard| shard != self.id.leader).map(|&shard| self.shard(shard)) {
            let mode = Mode::internal(Style::Step(self.id, Step::Abort), shard.term);
            shard
                .primary()
                .into_iter()
                .for_each(|primary| self.router.host.tell(primary, forward::encode_requests(mode, std::iter::empty())));
        }
        for (shard, batch) in &self.if_abandoned {
            primary::tell_batch(self.router, self.shard(*shard), batch);
        }
    }
}

pub fn too_much(why: &str) -> Setback {
    Setback::Stopped(CommandError::new(format!("ERR too much for work across shards, and nothing was written: {why}")))
}
