//! Answers reads from this node's [copies](crate::state::copies) of hot keys, and asks their primaries about those.

use bytes::Bytes;
use ringcache_store::{Authority, Deadline, Key};
use ringcache_topology::{ShardId, Slot};

use super::{RequestDeadline, Requester, Router, Style, Written, call::Call, forward::Answer, nearby::patience_ms};
use crate::{
    budget::{Room, SHARED_BYTES},
    clock::Now,
    commands::{Batch, Context, Keys, Origin, Request, items, nearby::COPY, transfer},
    resp::{Reply, Value},
    state::{
        Journal, Node, Route, View,
        copies::{CopyAnswer, Lookup},
    },
};

/// What has come of looking for a copy.
pub(super) enum Copied {
    Reply(Bytes),
    /// There is one, and [`refresh`] has to come first.
    Due,
    Elsewhere,
}

/// The key of a read that a copy could answer, and its shard.
fn foreign_key<'r>(view: &View, request: Request<'r>) -> Option<(Key<'r>, ShardId)> {
    let mut keys = request.keys();
    let (Some(key), None) = (keys.next(), keys.next()) else { return None };
    match view.route(Slot::wrapping(key.place.slot())) {
        Route::Remote(shard) if !view.is_own(shard) && view.presumed.is_empty() => Some((key, view.shard_at(shard).id)),
        _ => None,
    }
}

/// For a read that has to follow an earlier one to another node. It still makes its key hotter.
pub(super) fn pass(node: &Node, view: &View, request: Request<'_>, now: Now) {
    foreign_key(view, request).map(|(key, _)| node.copies.add_if_hot(key, now.clock_ms));
}

/// For a read that [may run nearby](crate::commands::Command::may_run_nearby), and that no earlier request of its client
/// for the same key is still waiting before.
pub(super) fn read(
    node: &Node,
    view: &View,
    request: Request<'_>,
    who: Requester,
    written: &mut Written,
    now: Now,
) -> Copied {
    let Some((key, shard)) = foreign_key(view, request) else { return Copied::Elsewhere };
    let (store, position, _guard) = match node.copies.look_up(key, view.topology.epoch, now.clock_ms) {
        Lookup::Here(store, position, guard) => (store, position, guard),
        Lookup::Due => return Copied::Due,
        Lookup::Elsewhere => return Copied::Elsewhere,
    };
    let mut session = store.session(now.unix_ms, Authority::Borrowed, Journal::scratch(node));
    let (txn, mut out, mut room) = (&mut session.lock([key.place.slot()]), Vec::new(), Room::fixed(SHARED_BYTES - 1));
    if request.is_memcached() && items::needs_primary(txn, request) {
        return Copied::Elsewhere;
    }
    let reply = Reply::new(&mut out, who.protocol).within(Some(&mut room));
    Context { node: node.into(), txn, reply, default_deadline: Deadline::NEVER, clock_ms: now.clock_ms }.run(request);
    if room.has_refused() {
        return Copied::Elsewhere;
    }
    let (hits, misses) = txn.reads();
    node.totals.copy_reads.add(1);
    node.totals.copy_hits.add(hits as usize);
    node.totals.copy_misses.add(misses as usize);
    // A client that is unsure of the shard has to hear from its primary after it became so.
    if written.seen_in(shard).is_some() {
        written.see(shard, position);
    }
    Copied::Reply(out.into())
}

/// Ends soon, when the copy of the request's key is good or gone, or is worth another look.
pub(super) async fn refresh(router: &Router, request: Request<'_>, who: Requester) {
    let (node, host, view) = (&*router.node, &router.host, router.node.snapshot());
    let (Some(key), mut answered) = (request.keys().next(), node.copies.answered.listen()) else { return };
    let deadline_ms = host.clock_ms() + patience_ms(who.port);
    match node.copies.begin_question(key, view.topology.epoch, host.clock_ms()) {
        Err(_) => _ = router.before(deadline_ms, answered.changed()).await,
        Ok(None) => {}
        Ok(Some(question)) => {
            let answer = router.before(deadline_ms, ask(router, &view, key, question.token)).await.flatten();
            node.copies.end_question(node, key, question, answer.as_ref().and_then(parse), host.now().unix_ms);
        }
    }
}

async fn ask(router: &Router, view: &View, key: Key<'_>, token: i64) -> Option<Answer> {
    let (shard, mut batch) = (view.owner(Slot::wrapping(key.place.slot()))?.id, Batch::default());
    batch.database = key.db();
    batch.push([COPY.as_bytes(), key.bytes, token.to_string().as_bytes()], &router.node.store, Origin::Node);
    let requests = &[batch.get(0)];
    Call { router, shard, requests, who: Requester::INTERNAL, style: Style::Each, room_bytes: 0 }
        .run(RequestDeadline::default())
        .await
}

fn parse(answer: &Answer) -> Option<CopyAnswer<'_>> {
    let Value::Array(parts) = Value::of(&answer.replies)? else { return None };
    let [token, writes, value] = &parts[..] else { return None };
    let changes =
        if let Value::Bulk(bytes) = value { Some((transfer::decode(bytes).ok()?, bytes.len())) } else { None };
    Some(CopyAnswer { token: token.integer()?, writes: writes.integer()? as u32, position: answer.written?, changes })
}

impl Call<'_> {
    /// What this call has read or written may be newer than a copy.
    pub(super) fn make_copies_due(&self) {
        let copies = &self.router.node.copies;
        let names_no_keys = |request: &Request| {
            request.command.is_script() || request.command.keys == Keys::Slots && request.command.writes()
        };
        if self.style == Style::Lead || self.requests.iter().any(names_no_keys) {
            return copies.make_all_due();
        }
        self.requests.iter().flat_map(|request| request.keys()).for_each(|key| copies.make_due(key));
    }
}
