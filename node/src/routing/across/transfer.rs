//! Runs a command that needs the values of keys in several shards, such as `SINTERSTORE` or `RENAME`.
//!
//! It runs in the shard that has the most of its data, or the key that it adds to, which borrows the other keys. If the command writes to a borrowed
//! key, the result is then carried to that key's owner. Values travel in steps. A large one is built up in its new shard
//! under a hidden name, as ordinary writes that are counted and replicated, and the commit only renames it.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringcache_store::{Change, Deadline, Key, OverCapacity};
use ringcache_topology::{ShardId, Slot};

use super::{
    Attempt, Setback,
    attempt::too_much,
    commands::{integer_of, is_error},
};
use crate::{
    clients::Port,
    commands::{
        CommandError, KeyUse, Request, Stores,
        holds::Depth,
        internal,
        transfer::{self, EXPORT, IMPORT, RESERVE},
    },
    resp::{Protocol, Value},
    routing::{Mode, Obstacle, RequestDeadline, Style, Task},
};

const UNREADABLE: CommandError = CommandError::fixed("ERR a shard sent a value that cannot be read");

/// One of a command's keys.
#[derive(Clone, Copy)]
struct Operand<'a> {
    key: Key<'a>,
    owner: ShardId,
    /// `Presence` for a key that the command replaces.
    depth: Depth,
    /// `None` if it is missing.
    bytes: Option<u64>,
}

/// One step of a value.
struct Piece {
    changes: Bytes,
    next: Option<Bytes>,
}

impl Attempt<'_> {
    pub async fn run_on_borrowed_keys(&mut self, request: Request<'_>, protocol: Protocol) -> Result<Bytes, Setback> {
        let mut operands = Vec::new();
        for ((key, depth), bytes) in Depth::of_keys(request).zip(self.sizes(request).await?) {
            operands.push(Operand { key, owner: self.owner(Slot::wrapping(key.place.slot()))?, depth, bytes });
        }
        let (sources, destination): (Vec<Operand>, Vec<_>) = operands.iter().partition(|it| it.depth == Depth::Value);
        let host =
            if request.command.key_use == KeyUse::MergeIntoFirst { operands[0].owner } else { richest(&sources) };
        let destination = destination.first().copied();
        if let Some(destination) = destination
            && let Some(refusal) = self.reserve(request, destination.key, &sources).await?
        {
            return Ok(refusal);
        }
        // A key that is named twice is borrowed once, with its value if either use needs that.
        let mut borrowed = BTreeMap::new();
        for operand in destination.iter().chain(&sources).filter(|operand| operand.owner != host) {
            borrowed.insert((operand.key.db(), operand.key.bytes), *operand);
        }
        let values = borrowed.values().filter(|operand| operand.depth == Depth::Value);
        if values.filter_map(|operand| operand.bytes).sum::<u64>() > self.router.node.store.limits().max_bytes {
            return Err(too_much("its keys take more than the memory of a shard"));
        }
        for operand in borrowed.into_values() {
            self.borrow(operand, host).await?;
        }
        match destination.filter(|destination| destination.owner != host) {
            None => Ok(self.at(host, Task::Run, &[request], protocol).await?.remove(0)),
            Some(destination) => self.run_and_return(request, protocol, host, destination).await,
        }
    }

    /// Asks the destination's shard for the least memory that the result can take. Gives its error if it refuses.
    async fn reserve(
        &mut self,
        request: Request<'_>,
        to: Key<'_>,
        sources: &[Operand<'_>],
    ) -> Result<Option<Bytes>, Setback> {
        let largest = sources.iter().filter_map(|source| source.bytes).max();
        let Some(largest) = largest.filter(|_| self.router.node.store.evicts_only_expiring()) else { return Ok(None) };
        let is_computed = matches!(request.command.stores, Stores::Computed | Stores::Sorted);
        let bytes = if is_computed { 1 } else { largest }.to_string();
        Ok(Some(self.ask(to.db(), &[RESERVE.as_bytes(), to.bytes, bytes.as_bytes()]).await?).filter(|it| is_error(it)))
    }

    async fn borrow(&mut self, operand: Operand<'_>, host: ShardId) -> Result<(), Setback> {
        let stand_in = match (operand.bytes, operand.depth) {
            (None, _) => Some(Change::Remove),
            (Some(_), Depth::Presence) => Some(Change::Put { value: b"", deadline: Deadline::NEVER, tag: None }),
            (Some(_), Depth::Value) => None,
        };
        let mut piece = match stand_in {
            Some(change) => Piece { changes: transfer::encode([change]).into(), next: None },
            None => self.export(operand.owner, operand.key, b"0").await?,
        };
        loop {
            self.tell(host, Task::Borrow, operand.key, IMPORT, &piece.changes).await?;
            let Some(next) = piece.next else { return Ok(()) };
            piece = self.export(operand.owner, operand.key, &next).await?;
        }
    }

    /// Runs the command, and carries the destination to its owner if the command has changed it.
    async fn run_and_return(
        &mut self,
        request: Request<'_>,
        protocol: Protocol,
        host: ShardId,
        Operand { key, owner, .. }: Operand<'_>,
    ) -> Result<Bytes, Setback> {
        let watch = self.batch(key.db(), [[internal::WATCH.as_bytes(), key.bytes]]);
        let mut replies = self.at(host, Task::Run, &[watch.get(0), request], protocol).await?;
        let token = integer_of(&replies[0]).ok_or(UNREADABLE)?.to_string();
        let reply = replies.remove(1);
        if is_error(&reply)
            || integer_of(&self.tell(host, Task::Run, key, internal::CHECK, token.as_bytes()).await?) == Some(1)
        {
            return Ok(reply);
        }
        match self.export(host, key, b"0").await? {
            Piece { changes, next: None } => drop(self.tell(owner, Task::Run, key, IMPORT, &changes).await?),
            first => self.stream(first, key, host, owner).await?,
        }
        Ok(reply)
    }

    /// An attempt that is given up removes its hidden value. If that fails, the value has expired from the start, and is
    /// swept away like any such.
    async fn stream(&mut self, mut piece: Piece, key: Key<'_>, from: ShardId, to: ShardId) -> Result<(), Setback> {
        let name = hidden_name(Slot::wrapping(key.place.slot()), self.router.node.chance.draw());
        let hidden = self.router.node.store.key(&name).in_db(key.db());
        let removal = transfer::encode([Change::Remove]);
        self.if_abandoned.push((to, self.batch(key.db(), [[IMPORT.as_bytes(), &name, &removal]])));
        while let Some(next) = piece.next {
            self.write_at_once(to, hidden, &piece.changes).await?;
            piece = self.export(from, key, &next).await?;
        }
        let mut changes = transfer::decode(&piece.changes)?;
        let finish = changes.pop().ok_or(UNREADABLE)?;
        self.write_at_once(to, hidden, &transfer::encode(changes)).await?;
        // This writes nothing. It waits until the log has room again, or the commit would be refused and all sent anew.
        self.write_at_once(to, hidden, &[]).await?;
        if integer_of(&self.tell(to, Task::Run, hidden, IMPORT, &[]).await?) != Some(1) {
            // It has been evicted on the way.
            return Err(CommandError::from(OverCapacity).into());
        }
        let rename = transfer::encode([Change::CopyOf { db: key.db(), key: &name }, finish]);
        self.tell(to, Task::Run, key, IMPORT, &rename).await?;
        self.tell(to, Task::Run, hidden, IMPORT, &removal).await.map(drop)
    }

    /// Changes a key in a shard's own store, outside the work. It waits while the shard's replicas catch up, or its
    /// stripe is busy.
    async fn write_at_once(&self, shard: ShardId, key: Key<'_>, changes: &[u8]) -> Result<(), Setback> {
        let (router, shard, mut deadline) = (self.router, self.shard(shard), RequestDeadline::default());
        let batch = self.batch(key.db(), [[IMPORT.as_bytes(), key.bytes, changes]]);
        let (requests, mode) = ([batch.get(0)], Mode::internal(Style::Atomic, shard.term));
        loop {
            let sent = router.send(shard, &requests, mode, Port::Plain, 0);
            let answer = router.before(deadline.attempt_deadline_ms(router), sent).await.flatten();
            match answer.ok_or(Setback::Blocked(Obstacle::Unreachable))?.obstacle {
                None => return Ok(()),
                Some(Obstacle::Congested | Obstacle::Held) if deadline.wait(router).await => {}
                Some(obstacle) => return Err(Setback::Blocked(obstacle)),
            }
        }
    }

    async fn export(&mut self, shard: ShardId, key: Key<'_>, from: &[u8]) -> Result<Piece, Setback> {
        self.router.host.yield_now().await;
        let reply = self.tell(shard, Task::Run, key, EXPORT, from).await?;
        let Some(Value::Array(parts)) = Value::of(&reply) else { return Err(UNREADABLE.into()) };
        match parts[..] {
            [Value::Null, Value::Bulk(changes)] => Ok(Piece { changes: reply.slice_ref(changes), next: None }),
            [Value::Bulk(next), Value::Bulk(changes)] => {
                Ok(Piece { changes: reply.slice_ref(changes), next: Some(Bytes::copy_from_slice(next)) })
            }
            _ => Err(UNREADABLE.into()),
        }
    }

    /// Has a shard run an internal command of a key and one argument.
    async fn tell(
        &mut self,
        shard: ShardId,
        task: Task,
        key: Key<'_>,
        name: &str,
        argument: &[u8],
    ) -> Result<Bytes, Setback> {
        let batch = self.batch(key.db(), [[name.as_bytes(), key.bytes, argument]]);
        let reply = self.at(shard, task, &[batch.get(0)], Protocol::Resp2).await?.remove(0);
        if is_error(&reply) { Err(UNREADABLE.into()) } else { Ok(reply) }
    }
}

/// The shard that has the most bytes of these keys, or the first key's if none has more.
fn richest(sources: &[Operand<'_>]) -> ShardId {
    let mut totals = BTreeMap::<ShardId, u64>::new();
    sources.iter().for_each(|source| *totals.entry(source.owner).or_default() += source.bytes.unwrap_or(0));
    sources.iter().rev().map(|source| source.owner).max_by_key(|owner| totals[owner]).unwrap_or_default()
}

/// A name in the slot that no client will choose.
fn hidden_name(slot: Slot, nonce: u64) -> Vec<u8> {
    let mut digits = itoa::Buffer::new();
    let tag = (0u32..).find(|&tag| Slot::of(digits.format(tag).as_bytes()) == slot).expect("numbers reach every slot");
    format!("{{{tag}}}ringcache:arriving:{nonce:016x}").into()
}
