//! Requests that go to many shards, where each shard runs its share as one transaction.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use futures::future::join_all;
use ringcache_topology::{ShardId, SlotSet};

use super::{
    Obstacle, RequestDeadline, Requester, Router, Style, Written,
    call::Call,
    forward::{self, Answer, Delivery},
    hot_copies::{self, Copied},
    retry::{error_reply, gave_up},
};
use crate::{
    budget::{Account, Claim, SHARED_BYTES},
    commands::{Access, Arg, Batch, CommandError, Origin, Request, internal},
    limits::{FLUSH_BYTES, MAX_REPLY_BYTES},
    state::{Route, View},
};

/// The room that a shard's replies are first given while memory is plentiful, and while it is short.
const AMPLE_ROOM_BYTES: usize = 256 << 10;
const LEAST_ROOM_BYTES: usize = 1 << 10;

/// Why nothing ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    CrossShard,
    WatchBroken,
    /// See [`Obstacle::OtherShard`].
    OtherShard,
    NoScript,
}

/// A request, or the part of one that concerns the slots of one shard.
struct Piece {
    request: usize,
    slots: Option<SlotSet>,
    reply: Option<Bytes>,
}

/// Where a request's words are. A client's own are never copied, since they may be a hundred megabytes.
enum Words<'a> {
    /// In the scatter's own batch, at this index.
    Own(usize),
    Borrowed(Request<'a>),
    /// Some of a client's words, which the scatter's `parts` list.
    Part(Request<'a>, Range<usize>),
}

/// Requests for any shards, and then their replies.
#[derive(Default)]
pub struct Scatter<'a> {
    words: Vec<Words<'a>>,
    batch: Batch,
    parts: Vec<Arg>,
    /// In the order of their requests.
    pieces: Vec<Piece>,
    /// Everything must run in one shard.
    pub single_shard: bool,
    /// Everything goes to one primary, which leads the work if it spans shards.
    pub has_leader: bool,
    pub deadline: RequestDeadline,
    /// For the frames and the replies. Without one they are small, and no shard is told to hold a reply back.
    claim: Option<Claim>,
    /// What each shard has said that its replies need, by the shard's index.
    needed_bytes: BTreeMap<u8, usize>,
    /// The shard of each share that has run.
    run_by: Vec<ShardId>,
}

/// The indices of the pieces that each shard is to run, by the shard's index.
type Shares = BTreeMap<u8, Vec<usize>>;

impl<'a> Scatter<'a> {
    /// For a client's requests, whose replies wait their turn in the node's budget.
    pub fn charged_to(account: &Account, deadline: RequestDeadline) -> Self {
        Self { claim: Some(account.claim()), deadline, ..Self::default() }
    }

    /// The same, for a scatter that has requests already.
    pub fn charge_to(&mut self, account: &Account) {
        self.claim = Some(account.claim());
    }

    pub fn requests(&self) -> usize {
        self.words.len()
    }

    /// In how many transactions the requests have run.
    pub fn shares_run(&self) -> usize {
        self.run_by.len()
    }

    /// Whether a shard has run two shares, because this node had not heard that some slots had moved to it.
    pub fn has_run_twice_in_a_shard(&self) -> bool {
        self.run_by.iter().enumerate().any(|(at, shard)| self.run_by[..at].contains(shard))
    }

    /// Puts the requests that are added from now on in this database.
    pub fn select(&mut self, database: u8) {
        self.batch.database = database;
    }

    pub fn request(&self, index: usize) -> Request<'_> {
        match &self.words[index] {
            Words::Own(index) => self.batch.get(*index),
            Words::Borrowed(request) => *request,
            Words::Part(request, args) => request.with_args(&self.parts[args.clone()]),
        }
    }

    pub fn add<'w>(&mut self, router: &Router, words: impl IntoIterator<Item = &'w [u8]>) {
        let index = self.batch.push(words, &router.node.store, Origin::Node);
        self.add_words(Words::Own(index));
    }

    /// Adds a client's request as it is.
    pub fn add_request(&mut self, request: Request<'a>) {
        self.add_words(Words::Borrowed(request));
    }

    /// Adds a request of the same command with only the arguments at `words`, such as one pair of an `MSET`.
    pub fn add_part(&mut self, request: Request<'a>, words: Range<usize>) {
        let start = self.parts.len();
        self.parts.extend(request.args()[..1].iter().chain(&request.args()[words]));
        self.add_words(Words::Part(request, start..self.parts.len()));
    }

    fn add_words(&mut self, words: Words<'a>) {
        self.pieces.push(Piece { request: self.words.len(), slots: None, reply: None });
        self.words.push(words);
    }

    /// Adds an [internal] command that every owner of some of the slots will answer.
    pub fn add_for_slots(&mut self, router: &Router, name: &str, slots: SlotSet, arguments: &[&[u8]]) {
        let words = [name.as_bytes(), &[]].into_iter().chain(arguments.iter().copied());
        let request = self.words.len();
        self.words.push(Words::Own(self.batch.push(words, &router.node.store, Origin::Node)));
        self.pieces.extend((!slots.is_empty()).then_some(Piece { request, slots: Some(slots), reply: None }));
    }

    /// After [`Scatter::run`], the replies to some of the requests.
    pub fn replies(&self, requests: Range<usize>) -> impl Iterator<Item = &[u8]> + Clone {
        self.shared_replies(requests).map(|reply| &reply[..])
    }

    /// The same, for who keeps a reply longer than the scatter.
    pub fn shared_replies(&self, requests: Range<usize>) -> impl Iterator<Item = &Bytes> + Clone {
        let [start, end] = [requests.start, requests.end].map(|at| self.pieces.partition_point(|it| it.request < at));
        self.pieces[start..end].iter().filter_map(|piece| piece.reply.as_ref())
    }

    /// Gets a reply for every piece, if only an error.
    pub async fn run(&mut self, router: &Router, who: Requester, written: &mut Written) -> Result<(), Halt> {
        if who.reads_nearby && router.node.view().reads_nearby() {
            Box::pin(self.read_copies(router, who, written)).await;
        }
        while self.pieces.iter().any(|piece| piece.reply.is_none()) {
            let view = router.node.snapshot();
            let shares = self.share_out(&view)?;
            if self.refuse_too_large(router, &shares) {
                continue;
            }
            let rooms = self.claim_rooms(router, &view, &shares).await;
            let deliveries = self.call_shards(router, &view, &shares, rooms, who, written).await;
            let (mut stuck, mut obstacle) = (shares.is_empty(), None);
            for ((&shard, pieces), delivery) in shares.iter().zip(deliveries) {
                let Some(answer) = delivery else {
                    self.deadline.is_exhausted(router);
                    let reply = error_reply(&CommandError::UNKNOWN_OUTCOME);
                    pieces.iter().for_each(|&at| self.pieces[at].reply = Some(reply.clone()));
                    continue;
                };
                match answer.obstacle {
                    Some(Obstacle::WatchBroken) => return Err(Halt::WatchBroken),
                    Some(Obstacle::OtherShard) => return Err(Halt::OtherShard),
                    Some(Obstacle::NoScript) => return Err(Halt::NoScript),
                    _ if answer.ends.len() == pieces.len() => {
                        self.run_by.push(view.shard_at(shard).id);
                        self.accept(router, pieces, &answer);
                    }
                    Some(Obstacle::NoRoom) => _ = self.needed_bytes.insert(shard, answer.needed_bytes),
                    other => (stuck, obstacle) = (true, other),
                }
            }
            let held_bytes = self.reply_bytes();
            self.claim.iter_mut().for_each(|claim| claim.set(held_bytes));
            if stuck && !self.deadline.wait(router).await {
                self.pieces.iter_mut().for_each(|piece| _ = piece.reply.get_or_insert_with(|| gave_up(obstacle)));
            }
        }
        Ok(())
    }

    /// Answers what it can from the copies of hot keys, if all the requests are reads.
    async fn read_copies(&mut self, router: &Router, who: Requester, written: &mut Written) {
        let are_reads = !self.has_leader && (0..self.requests()).all(|at| self.request(at).command.may_run_nearby());
        let (node, mut at, mut bytes) = (&*router.node, 0, 0);
        while are_reads && at < self.pieces.len() && bytes < FLUSH_BYTES {
            let request = self.request(self.pieces[at].request);
            let copied = hot_copies::read(node, &node.view(), request, who, written, router.host.now());
            match copied {
                Copied::Due => hot_copies::refresh(router, request, who).await,
                Copied::Reply(reply) => (bytes, self.pieces[at].reply, at) = (bytes + reply.len(), Some(reply), at + 1),
                Copied::Elsewhere => at += 1,
            }
        }
    }

    async fn call_shards(
        &mut self,
        router: &Router,
        view: &View,
        shares: &Shares,
        rooms: Vec<usize>,
        who: Requester,
        written: &mut Written,
    ) -> Vec<Delivery> {
        let (deadline, style) =
            (self.deadline.begun(router), if self.has_leader { Style::Lead } else { Style::Atomic });
        let mut narrowed: Vec<_> = shares.keys().map(|_| Batch::default()).collect();
        let requests =
            shares.values().zip(&mut narrowed).map(|(pieces, batch)| self.requests_of(pieces, router, batch));
        let requests: Vec<_> = requests.collect();
        let calls = shares.keys().zip(&requests).zip(rooms).map(|((&index, requests), room_bytes)| Call {
            router,
            shard: view.shard_at(index).id,
            requests,
            who,
            style,
            room_bytes,
        });
        let calls: Vec<_> = calls.collect();
        let deliveries =
            join_all(calls.iter().map(|call| call.run_for_client(written.seen_in(call.shard), deadline))).await;
        for (call, delivery) in calls.iter().zip(&deliveries) {
            delivery.iter().for_each(|answer| call.note_written(answer, written));
        }
        deliveries
    }

    /// Answers the open reads with an error if the shards have said that their replies together would pass the limit, so
    /// that those are never built. Returns whether there were any.
    fn refuse_too_large(&mut self, router: &Router, shares: &Shares) -> bool {
        let needed_bytes: usize = shares.keys().filter_map(|shard| self.needed_bytes.get(shard)).sum();
        let received_bytes = || self.replies(0..self.requests()).map(<[u8]>::len).sum::<usize>();
        // One shard's share of a transaction has a limit of its own, up to which its commands are answered.
        let is_split = || shares.len() > 1 || self.words.iter().all(|words| matches!(words, Words::Part(..)));
        let limit_bytes = MAX_REPLY_BYTES.min(router.node.budget.client_limit_bytes());
        if needed_bytes == 0 || needed_bytes + received_bytes() < limit_bytes || !is_split() {
            return false;
        }
        let is_read = |&&at: &&usize| self.request(self.pieces[at].request).command.access == Access::Read;
        let reads: Vec<_> = shares.values().flatten().filter(is_read).copied().collect();
        let error = error_reply(&CommandError::REPLY_TOO_BIG);
        reads.iter().for_each(|&at| self.pieces[at].reply = Some(error.clone()));
        self.needed_bytes.retain(|_, _| reads.is_empty());
        !reads.is_empty()
    }

    /// Waits for the memory of the frames and of the replies to them. Returns each share's room for replies.
    async fn claim_rooms(&mut self, router: &Router, view: &View, shares: &Shares) -> Vec<usize> {
        let Some(mut claim) = self.claim.take() else { return vec![0; shares.len()] };
        let least_bytes = if router.node.budget.is_roomy() { AMPLE_ROOM_BYTES / shares.len().max(1) } else { 0 };
        let room = |shard| self.needed_bytes.get(shard).map_or(least_bytes, |&bytes| bytes).max(LEAST_ROOM_BYTES);
        let rooms: Vec<_> = shares.keys().map(|shard| room(shard).next_power_of_two()).collect();
        let forwarded = shares.iter().filter(|(shard, _)| view.led_shard().is_none() || !view.is_own(**shard));
        let frames = forwarded.flat_map(|(_, pieces)| pieces).map(|&at| self.request(self.pieces[at].request));
        let bytes =
            self.reply_bytes() + rooms.iter().sum::<usize>() + frames.map(forward::encoded_bytes).sum::<usize>();
        self.deadline.grow(router, &mut claim, bytes).await;
        self.claim = Some(claim);
        rooms
    }

    /// Large replies hold claims of their own.
    fn reply_bytes(&self) -> usize {
        self.pieces.iter().flat_map(|piece| &piece.reply).map(Bytes::len).filter(|&len| len < SHARED_BYTES).sum()
    }

    fn accept(&mut self, router: &Router, pieces: &[usize], answer: &Answer) {
        for (&at, reply) in pieces.iter().zip(answer.replies()) {
            self.pieces[at].reply = Some(match &mut self.claim {
                Some(claim) if reply.len() >= SHARED_BYTES => router.node.budget.share(reply, claim),
                _ => reply,
            });
        }
    }

    /// The primary that is to lead the work: this node if it has some of the keys, or else that of the first key.
    fn choose_leader(&self, view: &View) -> Option<u8> {
        let routes = || (0..self.requests()).flat_map(|at| self.request(at).slots()).map(|slot| view.route(slot));
        match routes().find(|&route| route == Route::Local).or_else(|| routes().next()) {
            Some(Route::Local) => view.own_index(),
            Some(Route::Remote(shard)) => Some(shard),
            Some(Route::Held) => None,
            None => nearest(view),
        }
    }

    /// Nothing is shared out while any open piece is held, or a transaction could be torn within one shard.
    fn share_out(&mut self, view: &View) -> Result<Shares, Halt> {
        if self.has_leader {
            return Ok(self
                .choose_leader(view)
                .map(|shard| (shard, (0..self.pieces.len()).collect()))
                .into_iter()
                .collect());
        }
        self.split_by_owner(view);
        let untouched = self.pieces.iter().all(|piece| piece.reply.is_none());
        let (mut shares, mut keyless) = (Shares::new(), Vec::new());
        for at in 0..self.pieces.len() {
            let Some(piece) = Some(&self.pieces[at]).filter(|piece| piece.reply.is_none()) else { continue };
            let route = match &piece.slots {
                Some(slots) => view.route_all(slots.iter()),
                None if self.request(piece.request).slots().next().is_none() => {
                    keyless.push(at);
                    continue;
                }
                None => view.route_all(self.request(piece.request).slots()),
            };
            match route.map(|route| (route, view.own_index())) {
                Some((Route::Remote(shard), _) | (Route::Local, Some(shard))) => {
                    shares.entry(shard).or_default().push(at)
                }
                Some(_) => return Ok(Shares::new()),
                None if untouched => return Err(Halt::CrossShard),
                None => self.pieces[at].reply = Some(error_reply(&CommandError::CROSS_SHARD)),
            }
        }
        // A script that declares no key runs with the other requests, or else as near as it can.
        if !keyless.is_empty()
            && let Some(shard) = shares.keys().next().copied().or_else(|| nearest(view))
        {
            let share = shares.entry(shard).or_default();
            share.extend(keyless);
            share.sort_unstable();
        }
        if self.single_shard && shares.len() > 1 { Err(Halt::CrossShard) } else { Ok(shares) }
    }

    fn split_by_owner(&mut self, view: &View) {
        if view.topology.shards.is_empty() || self.pieces.iter().all(|piece| piece.slots.is_none()) {
            return;
        }
        for piece in std::mem::take(&mut self.pieces) {
            match piece {
                Piece { request, slots: Some(slots), reply: None } => {
                    let parts = view.topology.shards.iter().map(|shard| shard.slots.intersection(&slots));
                    let parts = parts.filter(|part| !part.is_empty());
                    self.pieces.extend(parts.map(|part| Piece { request, slots: Some(part), reply: None }));
                }
                whole => self.pieces.push(whole),
            }
        }
    }

    /// The requests of some pieces. Those that name slots are written anew in `narrowed`, with only the piece's slots.
    fn requests_of<'s>(&'s self, pieces: &[usize], router: &Router, narrowed: &'s mut Batch) -> Vec<Request<'s>> {
        let pieces = || pieces.iter().map(|&at| (self.request(self.pieces[at].request), &self.pieces[at].slots));
        for (request, slots) in pieces().filter_map(|(request, slots)| Some((request, slots.as_ref()?))) {
            let slots = internal::encode_slots(slots);
            narrowed.database = request.database;
            narrowed.push(
                [request.arg(0), &slots].into_iter().chain(request.args_from(2)),
                &router.node.store,
                Origin::Node,
            );
        }
        let mut narrowed = Batch::iter(narrowed);
        pieces().map(|(whole, slots)| slots.as_ref().and_then(|_| narrowed.next()).unwrap_or(whole)).collect()
    }
}

/// The index of this node's shard if it has slots, or else of any that has.
fn nearest(view: &View) -> Option<u8> {
    let any_shard = || view.topology.shards.iter().position(|it| !it.slots.is_empty()).map(|index| index as u8);
    view.own_index().filter(|&own| !view.shard_at(own).slots.is_empty()).or_else(any_shard)
}
