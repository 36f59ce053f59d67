//! Clients that reach every node, whatever the partitions. Their requests take the way that a connection's do.

use std::{collections::BTreeMap, net::IpAddr};

use futures::{FutureExt, future::LocalBoxFuture};
use rand::{
    RngExt,
    rngs::StdRng,
    seq::{IteratorRandom, index},
};
use ringcache_node::{
    commands::{Batch, Origin},
    resp::Value,
    routing::{Output, Pipeline, RequestDeadline, Requester, Router, Written},
};
use ringcache_topology::{Incarnation, Slot};

use crate::{
    ledger::{Ledger, Mark},
    network::Network,
    outcomes::{Outcome, Outcomes},
    pairs::{self, PAIRS},
    process::Process,
    values::{self, Shape, Token, Words, words},
};

const MAX_CALLS: usize = 32;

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
}

/// A request, and the database that it is for.
type Request = (u8, Words);

/// A pipeline that has been sent to a node.
struct Call {
    at: Incarnation,
    intents: Vec<Intent>,
    replies: LocalBoxFuture<'static, Vec<u8>>,
}

/// All the clients of a run.
#[derive(Default)]
pub struct Clients {
    /// How many reads have been answered with a value, or with its absence.
    pub reads: usize,
    calls: Vec<Call>,
    last_token: Token,
}

async fn serve(router: Router, requests: Vec<Request>) -> Vec<u8> {
    let (mut batch, mut pipeline, budget) = (Batch::default(), Pipeline::default(), &router.node.budget);
    for (database, words) in requests {
        batch.database = database;
        batch.push(words.iter().map(Vec::as_slice), &router.node.store, Origin::Client);
    }
    let (mut written, mut replies) = (Written::default(), Vec::new());
    let mut out = Output::new(budget, budget.client_account());
    pipeline.begin(0..batch.len(), RequestDeadline::default());
    while !pipeline.is_finished() {
        pipeline.step(&router, &batch, Requester::INTERNAL, &mut written, &mut out).await;
        while !out.is_empty() {
            replies.extend_from_slice(out.front());
            out.advance(out.front().len());
        }
    }
    replies
}

impl Clients {
    pub fn are_idle(&self) -> bool {
        self.calls.is_empty()
    }

    fn call(&mut self, process: &Process, requests: Vec<(Intent, Request)>) {
        let (intents, requests) = requests.into_iter().unzip();
        let replies = serve(process.router.clone(), requests).boxed_local();
        self.calls.push(Call { at: process.node().incarnation, intents, replies });
    }

    /// Sends a few requests for different keys to some node.
    pub fn send_some(&mut self, processes: &BTreeMap<IpAddr, Process>, ledger: &Ledger, rng: &mut StdRng) {
        let Some(process) = processes.values().choose(rng).filter(|_| self.calls.len() < MAX_CALLS) else { return };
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
            5 => (Intent::Expire, shape.expire(name, key.last_write(), rng)),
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
    }

    pub fn create_pairs(&mut self, process: &Process) {
        self.call(process, (0..PAIRS).map(|pair| (Intent::CreatePair, (0, pairs::create(pair)))).collect());
    }

    /// The clients of a process that has ended hear nothing.
    pub fn disconnect(&mut self, from: Incarnation, ledger: &mut Ledger) {
        for intent in self.calls.extract_if(.., |call| call.at == from).flat_map(|call| call.intents) {
            if let Intent::Rename(pair) = intent {
                ledger.pairs.note_cut_short(pair);
            }
        }
    }

    /// Lets a process work on its clients' requests.
    pub fn step(&mut self, process: &Process, network: &Network, ledger: &mut Ledger, outcomes: &mut Outcomes) {
        let node = process.node();
        self.calls.retain_mut(|call| {
            if call.at != node.incarnation || process.is_paused(network) {
                return true;
            }
            let Some(replies) = ledger.watch(node, || (&mut call.replies).now_or_never()) else { return true };
            ledger.trace(&replies);
            let mut replies = &replies[..];
            for intent in &call.intents {
                match Value::read(&mut replies).expect("a reply to each request") {
                    Value::Error(error) => intent.judge_error(error, ledger, outcomes),
                    reply => {
                        self.reads += usize::from(matches!(intent, Intent::Read(_) | Intent::ReadPair(_)));
                        intent.judge(reply, process, ledger, outcomes);
                    }
                }
            }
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
            Self::Expire | Self::CreatePair => {}
            Self::Rename(pair) => {
                if process.node().view().route_all(pairs::names(pair).iter().map(|name| Slot::of(name))).is_none() {
                    outcomes.reach(Outcome::RenameAcrossShards);
                }
            }
            Self::ReadPair(pair) => match ledger.pairs.check_read(pair, reply) {
                Err(violation) if ledger.expects_no_loss => ledger.fail(violation),
                _ => {}
            },
            Self::WriteBoth(writes) => {
                writes.into_iter().for_each(|(began, token)| ledger.acknowledge_write(began, token));
                let slots = writes.map(|(began, _)| ledger.keys[began.key].slot);
                if process.node().view().route_all(slots.into_iter()).is_none() {
                    outcomes.reach(Outcome::SpreadWrite);
                }
            }
        }
    }

    fn judge_error(&self, error: &[u8], ledger: &mut Ledger, outcomes: &mut Outcomes) {
        match (error.split(|&byte| byte == b' ').next().unwrap_or_default(), self) {
            (b"UNCERTAIN", Self::Rename(pair)) => {
                ledger.pairs.note_cut_short(*pair);
                outcomes.reach(Outcome::UncertainRename);
            }
            (b"ERR", Self::Rename(_)) if error == b"ERR no such key" => {}
            (b"UNCERTAIN", _) => outcomes.reach(Outcome::Uncertain),
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", Self::Write(_, token)) => ledger.refuse(*token),
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", Self::WriteBoth(writes)) => {
                writes.iter().for_each(|(_, token)| ledger.refuse(*token));
            }
            (b"CLUSTERDOWN" | b"NOREPLICAS" | b"TRYAGAIN", _) => {}
            _ => ledger.fail(format!("a client got the error {}", error.escape_ascii())),
        }
    }
}
