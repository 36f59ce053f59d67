//! Carries forwarded requests and their answers over the simulated network, as the frames that the server sends.

use std::{collections::BTreeMap, net::IpAddr};

use futures::{FutureExt, future::LocalBoxFuture};
use ringcache_node::{
    routing::{
        Commit, Frame, Obstacle, Router,
        forward::{self, Answer, Delivery},
        link,
    },
    state::Node,
};
use ringcache_topology::Incarnation;

use crate::{
    host::Job,
    ledger::Ledger,
    network::{Closed, End, Incoming, Network},
    outcomes::{Outcome, Outcomes},
};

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
            let is_connected = link.receive(network, &mut unknown).is_ok();
            let overdue_ms = (!link.in_flight.is_empty()).then(|| network.now_ms - link.heard_ms);
            let open = is_connected && link::judge(view, peer, overdue_ms).is_ok();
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
}

/// A connection on which another node forwards to this one.
pub struct Forwarded {
    end: End<Vec<u8>, Vec<u8>>,
    /// The frames that have not been answered.
    serving: Vec<LocalBoxFuture<'static, Served>>,
}

/// A frame's id, how its requests ended, and its answer.
type Served = (u64, Commit, Delivery);

impl Forwarded {
    pub fn new(end: End<Vec<u8>, Vec<u8>>) -> Self {
        Self { end, serving: Vec::new() }
    }

    /// Takes in the frames that have come, and works on each unless the process has frozen.
    pub fn step(
        &mut self,
        router: &Router,
        network: &mut Network,
        ledger: &mut Ledger,
        outcomes: &mut Outcomes,
        is_awake: impl Fn(&Network) -> bool,
    ) -> Result<(), Closed> {
        while let Some(bytes) = self.end.receive(network)? {
            ledger.trace(&bytes);
            let (frame, router) = (Frame::decode(&router.node, bytes).expect("a well-formed request"), router.clone());
            if frame.is_repeat() {
                outcomes.reach(Outcome::Repeated);
            }
            let serve = async move {
                let (id, ran) = (frame.id, frame.run(&router).await);
                (id, ran.commit, ran.settle(&router).await)
            };
            self.serving.push(serve.boxed_local());
        }
        self.serving.retain_mut(|serve| {
            let served = is_awake(network).then(|| ledger.watch(&router.node, || serve.now_or_never())).flatten();
            let Some((id, commit, delivery)) = served else { return true };
            let mut frame = Vec::new();
            forward::encode_answer_head(id, &delivery, &mut frame);
            match delivery {
                Some(answer) => {
                    match answer.obstacle {
                        Some(Obstacle::NoMajority) => outcomes.reach(Outcome::NoMajority),
                        Some(Obstacle::Wounded) => outcomes.reach(Outcome::Wounded),
                        _ => {}
                    }
                    frame.extend_from_slice(&answer.replies);
                }
                None if matches!(commit, Commit::Lapsed(_)) => outcomes.reach(Outcome::LapsedCommit),
                None => outcomes.reach(Outcome::UnconfirmedCommit),
            }
            self.end.send(network, frame);
            false
        });
        Ok(())
    }
}
