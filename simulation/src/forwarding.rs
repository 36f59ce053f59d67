//! Carries forwarded requests and their answers over the simulated network, as the frames that the server sends.

use std::{collections::BTreeMap, net::IpAddr};

use futures::{FutureExt, future::LocalBoxFuture};
use ringcache_node::{
    routing::{
        Obstacle, Router,
        forward::{self, Answer, Delivery},
        serve_frame,
    },
    state::{Node, View},
};
use ringcache_topology::Incarnation;

use crate::{
    host::Job,
    ledger::Ledger,
    network::{Closed, End, Incoming, Network},
    outcomes::{Outcome, Outcomes},
};

/// How long a node that has stopped being a primary gets to answer what it was already sent.
const DEMOTED_GRACE_MS: u64 = 250;

struct Link {
    end: End<Vec<u8>, Vec<u8>>,
    in_flight: BTreeMap<u64, Job>,
    heard_ms: u64,
}

/// A node's connections to the primaries that it forwards to.
#[derive(Default)]
pub struct Links {
    /// Whether the [`Defect::RepeatedSets`](crate::Defect::RepeatedSets) is built in.
    pub repeats_sets: bool,
    links: BTreeMap<Incarnation, Link>,
    last_id: u64,
}

impl Links {
    pub fn send(&mut self, jobs: Vec<Job>, from: IpAddr, network: &mut Network) {
        for job in jobs {
            if !self.links.contains_key(&job.to.incarnation)
                && let Ok(end) = network.dial(from, job.to.endpoint.host, Incoming::Forward)
            {
                self.links.insert(job.to.incarnation, Link { end, in_flight: BTreeMap::new(), heard_ms: 0 });
            }
            let Some(link) = self.links.get_mut(&job.to.incarnation) else {
                job.waiter.send(Some(Answer::refusal(Obstacle::Unreachable))).ok();
                continue;
            };
            if link.in_flight.is_empty() {
                link.heard_ms = network.now_ms;
            }
            self.last_id += 1;
            link.end.send(network, [&self.last_id.to_be_bytes()[..], &job.frame].concat());
            link.in_flight.insert(self.last_id, job);
        }
    }

    /// Hands out the answers that have come. A job that is dropped tells its waiter that the outcome is unknown.
    pub fn receive(&mut self, node: &Node, network: &Network, outcomes: &mut Outcomes) {
        let (view, mut unknown) = (&node.snapshot(), Vec::new());
        self.links.retain(|&peer, link| {
            let open = link.receive(network, &mut unknown).is_ok() && link.is_of_use(peer, view, network);
            if !open && !link.in_flight.is_empty() {
                outcomes.reach(Outcome::BrokenForward);
                unknown.extend(std::mem::take(&mut link.in_flight).into_values());
            }
            open
        });
        // Routing has no doubt about a request that it is told never left, and simply runs it again.
        for job in unknown.into_iter().filter(|job| self.repeats_sets && writes_only_by_set(node, job)) {
            job.waiter.send(Some(Answer::refusal(Obstacle::Unreachable))).ok();
        }
    }
}

fn writes_only_by_set(node: &Node, job: &Job) -> bool {
    let frame = [&[0; 8][..], &job.frame].concat();
    let (_, _, batch) = forward::decode_requests(&frame, &node.store).expect("a well-formed request");
    batch.iter().all(|request| request.command.name == "set" || !request.command.writes())
}

impl Link {
    fn receive(&mut self, network: &Network, unknown: &mut Vec<Job>) -> Result<(), Closed> {
        while let Some(frame) = self.end.receive(network)? {
            let (id, delivery) = forward::decode_answer(frame.into()).expect("a well-formed answer");
            let job = self.in_flight.remove(&id).expect("an answer to something that was asked");
            self.heard_ms = network.now_ms;
            match delivery {
                Some(_) => drop(job.waiter.send(delivery)),
                None => unknown.push(job),
            }
        }
        Ok(())
    }

    fn is_of_use(&self, peer: Incarnation, view: &View, network: &Network) -> bool {
        let shards = view.topology.shards.iter().filter(|shard| !shard.is_electing());
        let serving = shards.filter_map(|shard| shard.primary()).any(|primary| primary.incarnation == peer);
        let limit_ms = if serving { view.settings().request_timeout_ms() } else { DEMOTED_GRACE_MS };
        if self.in_flight.is_empty() { serving } else { network.now_ms <= self.heard_ms + limit_ms }
    }
}

/// A connection on which another node forwards to this one.
pub struct Forwarded {
    end: End<Vec<u8>, Vec<u8>>,
    /// Whether each frame waits for a majority, and its id and answer to come.
    settling: Vec<(bool, LocalBoxFuture<'static, (u64, Delivery)>)>,
}

impl Forwarded {
    pub fn new(end: End<Vec<u8>, Vec<u8>>) -> Self {
        Self { end, settling: Vec::new() }
    }

    /// Runs the next frame, if one has come.
    pub fn run_next(&mut self, router: &Router, network: &Network, ledger: &mut Ledger) -> Result<bool, Closed> {
        let Some(frame) = self.end.receive(network)? else { return Ok(false) };
        ledger.trace(&frame);
        let served = ledger.watch(&router.node, || serve_frame(router, frame)).expect("a well-formed request");
        let router = router.clone();
        self.settling.push((served.is_pending(), async move { served.settle(&router).await }.boxed_local()));
        Ok(true)
    }

    pub fn answer(&mut self, network: &mut Network, outcomes: &mut Outcomes) {
        self.settling.retain_mut(|(was_pending, settled)| {
            let Some((id, delivery)) = settled.now_or_never() else { return true };
            let mut frame = Vec::new();
            forward::encode_answer_head(id, &delivery, &mut frame);
            match delivery {
                Some(answer) => {
                    if answer.obstacle == Some(Obstacle::NoMajority) {
                        outcomes.reach(Outcome::NoMajority);
                    }
                    frame.extend_from_slice(&answer.replies);
                }
                None if !*was_pending => outcomes.reach(Outcome::LapsedCommit),
                None => outcomes.reach(Outcome::UnconfirmedCommit),
            }
            self.end.send(network, frame);
            false
        });
    }
}
