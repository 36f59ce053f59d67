//! A seeded mix of demanding clients, to be run against a Quorum cache while its nodes are killed, frozen and scaled.
//!
//! [`faults`] says what is done to the cache. [`Soak`] runs the clients: `loads` press on the nodes' memory,
//! `business` spans shards, and `registers` write contested keys, whose `history` is checked for linearizability at the end.

mod business;
pub mod faults;
mod history;
mod items;
mod loads;
mod registers;
mod session;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
    time::Duration,
};

use rand::{SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};
use session::{Failure, Session, Shared};

use crate::{checker::Target, wait};

/// The spec of the cache, but for its shards. The contested keys have no deadline, so they are never evicted. The default
/// user has a rule, so that every request has its rights checked.
pub const SPEC: &str = "replicasPerShard: 2, writeConcern: Quorum, evictOnly: Expiring, reads: Nearest, \
    memcached: {enabled: true, anonymous: true}, users: [{name: default, commands: {deny: [module]}}]";

type Load = (&'static str, u64, fn(&mut Session) -> Result<(), Failure>);

/// Each with the milliseconds that it rests between rounds.
const LOADS: [Load; 10] = [
    ("shifting sizes", 100, loads::shifting_sizes),
    ("pool", 1000, loads::pool),
    ("crowd", 2000, loads::crowd),
    ("slow reader", 100, loads::slow_reader),
    ("transaction", 500, loads::transaction),
    ("collections", 200, loads::collections),
    ("large lists", 200, loads::large_lists),
    ("hungry scripts", 2000, loads::hungry_scripts),
    ("memcached", 200, items::swaps),
    ("HTTP", 500, loads::http_bodies),
];

/// Where the clients connect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub seed: u64,
    /// A node at which no fault is aimed. It gets every kind of client, and may cut none off.
    pub spared: Target,
    pub http_port: u16,
    pub memcached_port: u16,
    /// The other nodes. Each gets a client that writes the contested keys, and one of the bank or the queue.
    pub exposed: Vec<Target>,
}

/// What the clients of a run saw.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// How many rounds each client finished.
    pub rounds: BTreeMap<String, u64>,
    /// Replies that said that a request did not run.
    pub refused: u64,
    pub uncertain: u64,
    /// The requests whose history was checked.
    pub checked: usize,
    /// Broken promises. Only the first few are kept.
    pub problems: Vec<String>,
}

impl Findings {
    fn add_problem(&mut self, problem: String) {
        if self.problems.len() < 20 {
            self.problems.push(problem);
        }
    }
}

/// The running clients.
pub struct Soak {
    shared: Arc<Shared>,
    /// Each gives its session back.
    clients: Vec<JoinHandle<Session>>,
}

impl Soak {
    pub fn start(plan: &Plan) -> Self {
        let writer: Load = ("writer", 5, registers::write);
        let (bank, queue): (Load, Load) = (("bank", 50, business::bank), ("queue", 50, business::queue));
        let exposed = plan.exposed.iter().zip([bank, queue].into_iter().cycle());
        let fullness: Load = ("fullness", 200, loads::fullness);
        let exposed = exposed.flat_map(|(target, load)| [writer, load, fullness].map(|load| (load, target, false)));
        let spared =
            [writer, writer, bank, queue, fullness].into_iter().chain(LOADS).map(|load| (load, &plan.spared, true));
        let shared = Arc::<Shared>::default();
        let mut clients = Vec::new();
        for ((name, rest_ms, round), target, is_spared) in spared.chain(exposed) {
            let mut session = Session {
                name: format!("{name} {}", clients.len()),
                random: StdRng::seed_from_u64(plan.seed << 8 | clients.len() as u64),
                target: target.clone(),
                http_port: plan.http_port,
                memcached_port: plan.memcached_port,
                is_spared,
                shared: shared.clone(),
                connection: None,
            };
            shared.findings.lock().unwrap().rounds.insert(session.name.clone(), 0);
            clients.push(thread::spawn(move || {
                session.repeat(Duration::from_millis(rest_ms), round);
                session
            }));
        }
        Self { shared, clients }
    }

    /// Returns when every client has finished a round more, or one has found a problem.
    pub fn wait_for_traffic(&self) {
        let before = self.shared.findings.lock().unwrap().rounds.clone();
        wait::until_ok("every client to finish a round", || {
            let findings = self.shared.findings.lock().unwrap();
            let stuck =
                before.iter().find(|&(name, &then)| findings.rounds[name] == then && findings.problems.is_empty());
            stuck.map_or(Ok(()), Err)
        });
    }

    /// Call it when the cache has recovered from its last fault.
    pub fn finish(mut self) -> Findings {
        self.shared.finishing.store(true, Relaxed);
        let mut sessions: Vec<_> = self.clients.drain(..).map(|it| it.join().expect("no client panics")).collect();
        registers::read_all(&mut sessions[0]);
        let (mut findings, history) =
            (self.shared.findings.lock().unwrap().clone(), self.shared.history.lock().unwrap());
        findings.checked = history.events().count();
        for (key, events) in history.violations() {
            findings.add_problem(format!("no order of the writes to register:{key} explains {events:?}"));
        }
        findings
    }
}

impl Drop for Soak {
    fn drop(&mut self) {
        self.shared.finishing.store(true, Relaxed);
    }
}
