//! Clients that reach every node, whatever the partitions. Their requests take the way that a connection's do.

use std::{collections::BTreeMap, net::IpAddr};

use futures::{FutureExt, future::LocalBoxFuture};
use rand::{
    RngExt,
    rngs::StdRng,
    seq::{IteratorRandom, index},
};
use ringcache_node::resp::Value;
use ringcache_topology::{Incarnation, Slot};

use crate::{
    bank::Business,
    connection::{self, Request},
    items::Items,
    ledger::{Ledger, Mark},
    medley::Medley,
    network::Network,
    outcomes::{Outcome, Outcomes},
    pairs::{self, PAIRS},
    process::Process,
    sessions::Sessions,
    values::{self, Shape, Token, words},
};

const MAX_CALLS: usize = 48;
const MAX_VISITS: usize = 12;

/// What a request means to do.
enum Intent {
    Read(Mark),
    Write(Mark, Token),
    WriteBoth([(Mark, Token); 2]),
    Delete(Mark),
    /// It changes no contents. The replicas are compared with their primary at the end.
    Expire,
    CreatePair,
    Rename(usize),
    ReadPair(usize),
    /// These two stand for all the replies of their call.
    Bank(Business),
    Medley,
}

/// A pipeline that has been sent to a node.
struct Call {
    at: Incarnation,
    sent_ms: u64,
    intents: Vec<Intent>,
    replies: LocalBoxFuture<'static, Vec<u8>>,
}

/// A client that judges its own replies. It ends with a broken promise, or with what it has reached.
struct Visit {
    at: Incarnation,
    outcome: LocalBoxFuture<'static, Result<Option<Outcome>, String>>,
}

/// All the clients of a run.
#[derive(Default)]
pub struct Clients {
    /// How many reads have been answered with a value, or with its absence.
    pub reads: usize,
    calls: Vec<Call>,
    visits: Vec<Visit>,
    items: Items,
    sessions: Sessions,
    last_token: Token,
    medley: Medley,
    /// Whether keys with deadlines may be evicted. The ledger's keys are then given none.
    pub are_evicted: bool,
    /// Whether requests are drawn from the whole command table. The way of release 0.2 refuses some of those.
    pub has_medley: bool,
}

impl Clients {
    pub fn are_idle(&self) -> bool {
        self.calls.is_empty() && self.visits.is_empty()
    }

    fn call(&mut self, process: &Process, requests: Vec<(Intent, Request)>) {
        let ((intents, requests), router): ((_, Vec<_>), _) = (requests.into_iter().unzip(), process.router.clone());
        self.begin(process, intents, async move { connection::pipeline(&router, &requests).await });
    }

    fn begin(&mut self, process: &Process, intents: Vec<Intent>, replies: impl Future<Output = Vec<u8>> + 'static) {
        let (at, sent_ms) = (process.node().incarnation, process.router.host.now().clock_ms);
        self.calls.push(Call { at, sent_ms, intents, replies: replies.boxed_local() });
    }

    pub fn conduct(&mut self, process: &Process, business: Business) {
        self.begin(process, vec![Intent::Bank(business.clone())], business.conduct(process.router.clone()));
    }

    /// Sends a few requests for different keys to some node.
    pub fn send_some(&mut self, processes: &BTreeMap<IpAddr, Process>, ledger: &Ledger, rng: &mut StdRng) {
        let Some(process) = processes.values().choose(rng).filter(|_| self.calls.len() < MAX_CALLS) else { return };
        // Work across shards holds its keys for several round trips, so a slow network takes less of it.
        let is_busy =
            self.calls.iter().filter(|call| matches!(call.intents[0], Intent::Bank(_) | Intent::Medley)).count() >= 8;
        match rng.random_range(0..10) {
            0 | 1 if !is_busy => {
                let business = Business::draw(self.next_token(), rng);
                return self.conduct(process, business);
            }
            2 if !is_busy && self.has_medley => {
                let token = self.next_token();
                let mix = self.medley.draw(token, rng);
                return self.begin(process, vec![Intent::Medley], mix.send(process.router.clone()));
            }
            4 if self.visits.len() < MAX_VISITS / 2 && self.has_medley && process.node().view().reads_nearby() => {
                let (router, host) = (process.router.clone(), process.host.clone());
                let visit = self.sessions.clone().visit(router, host, self.next_token(), ledger.expects_no_loss);
                return self.visits.push(Visit {
                    at: process.node().incarnation,
                    outcome: visit.map(|it| it.map(|()| None)).boxed_local(),
                });
            }
            3 if self.visits.len() < MAX_VISITS && self.has_medley && process.router.has_topology() => {
                let visit = self.items.clone().visit(process.router.clone(), self.next_token(), ledger.expects_no_loss);
                let outcome = visit.map(|swapped| Ok(swapped?.then_some(Outcome::Swap))).boxed_local();
                return self.visits.push(Visit { at: process.node().incarnation, outcome });
            }
            5 if self.visits.len() < MAX_VISITS && self.has_medley && rng.random_bool(0.1) => {
                let visit = pairs::rename_and_list(process.router.clone(), self.next_token(), ledger.expects_no_loss);
                let outcome = visit.map(|it| it.map(|()| None)).boxed_local();
                return self.visits.push(Visit { at: process.node().incarnation, outcome });
            }
            _ => {}
        }
        if rng.random_bool(0.15) {
            // A few pairs get most of the requests, so that renames and reads meet.
            let pair = rng.random_range(0..PAIRS).min(rng.random_range(0..PAIRS));
            let (intent, words) = match rng.random_range(0..3) {
                0 => (Intent::ReadPair(pair), pairs::read(pair)),
                side => (Intent::Rename(pair), pairs::rename(pair, side == 1)),
            };
            return self.call(process, vec![(intent, (0, words))]);
        }
        let count = rng.random_range(1..=3);
        let keys = index::sample(rng, ledger.keys.len(), count).into_vec();
        let name = |key: usize| &ledger.keys[key].name;
        let go_together =
            |a, b| name(a).database == name(b).database && [a, b].map(|it| name(it).shape) == [Shape::Replaced; 2];
        let requests = match keys[..] {
            [a, b] if go_together(a, b) => {
                let writes = [a, b].map(|key| (ledger.mark(key), self.next_token()));
                let pairs = writes.map(|(it, token)| [name(it.key).text.clone().into(), values::element(token, rng)]);
                let request = [&words([b"MSET"])[..], pairs.as_flattened()].concat();
                vec![(Intent::WriteBoth(writes), (name(a).database, request))]
            }
            _ => keys.into_iter().map(|key| self.draw(key, ledger, rng)).collect(),
        };
        self.call(process, requests);
    }

    fn next_token(&mut self) -> Token {
        self.last_token += 1;
        self.last_token
    }

    fn draw(&mut self, index: usize, ledger: &Ledger, rng: &mut StdRng) -> (Intent, Request) {
        let (mark, key) = (ledger.mark(index), &ledger.keys[index]);
        let (name, shape) = (key.name.text.as_bytes(), key.name.shape);
        let (intent, words) = match rng.random_range(0..11) {
            0..4 => (Intent::Read(mark), shape.read(name)),
            4 => (Intent::Delete(mark), words([b"DEL", name])),
            5 if !self.are_evicted => (Intent::Expire, shape.expire(name, key.last_write(), rng)),
            _ => {
                let token = self.next_token();
                (Intent::Write(mark, token), shape.write(name, token, rng))
            }
        };
        (intent, (key.name.database, words))
    }

    pub fn read_all(&mut self, process: &Process, ledger: &Ledger) {
        let reads = ledger.keys.iter().map(|key| &key.name).enumerate().map(|(index, name)| {
            (Intent::Read(ledger.mark(index)), (name.database, name.shape.read(name.text.as_bytes())))
        });
        let pairs = (0..PAIRS).map(|pair| (Intent::ReadPair(pair), (0, pairs::read(pair))));
        self.call(process, reads.chain(pairs).collect());
        self.conduct(process, Business::CountMoney);
        self.conduct(process, Business::CountJobs);
    }

    pub fn create_keys(&mut self, process: &Process) {
        self.call(process, (0..PAIRS).map(|pair| (Intent::CreatePair, (0, pairs::create(pair)))).collect());
        self.conduct(process, Business::Open);
    }

    /// The clients of a process that has ended hear nothing.
    pub fn disconnect(&mut self, from: Incarnation) {
        self.calls.retain(|call| call.at != from);
        self.visits.retain(|visit| visit.at != from);
    }

    /// Lets a process work on its clients' requests.
    pub fn step(&mut self, process: &Process, network: &Network, ledger: &mut Ledger, outcomes: &mut Outcomes) {
        let node = process.node();
        self.visits.retain_mut(|visit| {
            let is_due = visit.at == node.incarnation && !process.is_paused(network);
            let ended = is_due.then(|| ledger.watch(node, || (&mut visit.outcome).now_or_never())).flatten();
            match &ended {
                Some(Ok(reached)) => reached.iter().for_each(|&outcome| outcomes.reach(outcome)),
                Some(Err(violation)) => ledger.fail(violation.clone()),
                None => {}
            }
            ended.is_none()
        });
        self.calls.retain_mut(|call| {
            if call.at != node.incarnation || process.is_paused(network) {
                return true;
            }
            let Some(replies) = ledger.watch(node, || (&mut call.replies).now_or_never()) else { return true };
            ledger.trace(&replies);
            let (mut replies, mut intents) = (&replies[..], call.intents.iter());
            let for_all = call.intents.first().filter(|intent| matches!(intent, Intent::Bank(_) | Intent::Medley));
            let waited_ms = process.router.host.now().clock_ms - call.sent_ms;
            while !replies.is_empty() {
                let intent = intents.next().or(for_all).expect("no more replies than requests");
                match Value::read(&mut replies).expect("a whole reply") {
                    Value::Error(error) => intent.judge_error(error, waited_ms, process, ledger, outcomes),
                    reply => {
                        let is_audit = matches!(intent, Intent::Bank(Business::CountMoney | Business::CountJobs));
                        self.reads += usize::from(is_audit || matches!(intent, Intent::Read(_) | Intent::ReadPair(_)));
                        intent.judge(reply, process, ledger, outcomes);
                    }
                }
            }
            assert!(for_all.is_some() || intents.next().is_none(), "a reply to each request");
            false
        });
    }
}

impl Intent {
    fn judge(&self, reply: Value<'_>, process: &Process, ledger: &mut Ledger, outcomes: &mut Outcomes) {
        match *self {
            Self::Read(began) => _ = ledger.check_read(began, &ledger.keys[began.key].name.shape.contents_of(reply)),
            Self::Write(began, token) => ledger.acknowledge_write(began, token),
            Self::Delete(began) => ledger.acknowledge_delete(began),
            Self::Expire | Self::CreatePair | Self::Medley => {}
            Self::Bank(ref business) => {
                outcomes.reach(Outcome::Business);
                let has_lost_log = outcomes.count(Outcome::Notice("DataLost")) > 0 && !ledger.expects_no_loss;
                business
                    .check(&reply, !ledger.expects_no_loss, has_lost_log)
                    .unwrap_or_else(|violation| ledger.fail(violation));
            }
            Self::Rename(pair) => {
                if process.node().view().route_all(pairs::names(pair).iter().map(|name| Slot::of(name))).is_none() {
                    outcomes.reach(Outcome::RenameAcrossShards);
                }
            }
            Self::ReadPair(pair) => match pairs::check_read(pair, reply) {
                Err(violation) if ledger.expects_no_loss => ledger.fail(violation),
                _ => {}
            },
            Self::WriteBoth(writes) if process.node().store.evicts_nothing() => ledger.decided.extend(writes),
            Self::WriteBoth(writes) => {
                writes.into_iter().for_each(|(began, token)| ledger.acknowledge_write(began, token));
                let slots = writes.map(|(began, _)| ledger.keys[began.key].slot);
                if process.node().view().route_all(slots.into_iter()).is_none() {
                    outcomes.reach(Outcome::SpreadWrite);
                }
            }
        }
    }

    fn judge_error(
        &self,
        error: &[u8],
        waited_ms: u64,
        process: &Process,
        ledger: &mut Ledger,
        outcomes: &mut Outcomes,
    ) {
        match (error.split(|&byte| byte == b' ').next().unwrap_or_default(), self) {
            (b"ERR", Self::Rename(_)) if error == b"ERR no such key" => {}
            (b"ERR" | b"WRONGTYPE" | b"OOM" | b"NOGROUP" | b"BUSYGROUP" | b"INVALIDOBJ", Self::Medley)
                if !error.windows(5).any(|word| word == b"shard") => {}
            (b"OOM", _) if process.node().store.evicts_nothing() => {
                outcomes.reach(Outcome::Full);
                let writes = match self {
                    Self::Write(began, token) => &[(*began, *token)][..],
                    Self::WriteBoth(writes) => writes,
                    _ => &[],
                };
                writes.iter().for_each(|&(began, token)| ledger.refuse_for_room(began, token));
            }
            // A script that has waited too long for a shard has written nothing.
            (b"ERR", Self::Bank(_) | Self::Medley) if error.ends_with(b"ms for other shards") => {}
            (b"UNCERTAIN", _) => {
                outcomes.reach(Outcome::Uncertain);
                if ledger.expects_certainty && waited_ms < process.node().view().settings().request_timeout_ms() {
                    ledger.fail(format!("a client of {} got {}", process.node().name, error.escape_ascii()));
                }
            }
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", Self::Write(_, token)) => ledger.refuse(*token),
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", Self::WriteBoth(writes)) => {
                writes.iter().for_each(|(_, token)| ledger.refuse(*token));
            }
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", _) => {}
            _ => ledger.fail(format!("a client got the error {}", error.escape_ascii())),
        }
    }
}
