//! Drives a node's feeds and appliers over the simulated network.

use std::{collections::BTreeMap, net::IpAddr};

use rand::RngExt;
use ringcache_node::{
    clock::Now,
    replication::{Ack, Applier, Feed, FollowRequest, Frame, Readiness, Subject},
    state::Node,
};
use ringcache_topology::Epoch;

use crate::{
    network::{End, Incoming, Network},
    outcomes::{Outcome, Outcomes},
};

struct Following {
    applier: Applier,
    end: End<Ack, Frame>,
    heard_ms: u64,
    /// Whether it asked to resume, until it has heard the answer.
    resuming: bool,
}

/// Both kinds of end of a node's replication and migration streams.
#[derive(Default)]
pub struct Streams {
    feeds: Vec<(Feed, End<Frame, Ack>)>,
    following: BTreeMap<(Subject, Epoch), Following>,
}

impl Streams {
    pub fn accept(&mut self, node: &Node, request: FollowRequest, end: End<Frame, Ack>, now: Now) {
        self.feeds.extend(Feed::open(node, request, now).ok().map(|feed| (feed, end)));
    }

    pub fn step(&mut self, node: &Node, address: IpAddr, now: Now, network: &mut Network, outcomes: &mut Outcomes) {
        self.feeds.retain_mut(|(feed, end)| {
            let open = serve_reader(node, feed, end, now, network).is_some();
            if !open {
                feed.close(node);
            }
            open
        });

        let view = node.snapshot();
        let wanted: BTreeMap<_, _> =
            Applier::wanted(&view).map(|(subject, term, it)| ((subject, term), it.endpoint.host)).collect();
        let timeout_ms = view.settings().failover_timeout_ms;
        self.following.retain(|stream, it| {
            wanted.contains_key(stream)
                && it.step(node, now, network, outcomes).is_some()
                && now.clock_ms < it.heard_ms + timeout_ms
        });
        for ((subject, term), primary) in wanted {
            if !self.following.contains_key(&(subject, term))
                && let Ok((applier, request)) = Applier::open(node, subject, term)
                && let Ok(end) = network.dial(address, primary, |far| Incoming::Follow(request, far))
            {
                let resuming = request.position.is_some();
                self.following.insert((subject, term), Following { applier, end, heard_ms: now.clock_ms, resuming });
            }
        }
    }
}

fn serve_reader(node: &Node, feed: &mut Feed, end: &End<Frame, Ack>, now: Now, network: &mut Network) -> Option<()> {
    feed.check(node).ok()?;
    while let Some(ack) = end.receive(network).ok()? {
        feed.handle(node, ack, now).ok()?;
    }
    // A few frames at a time, so that writes and faults fall in the middle of a copy.
    for _ in (0..network.rng.random_range(1..4)).take_while(|_| end.has_room()) {
        let Some(frame) = feed.poll(node, now).ok()? else { break };
        end.send(network, frame);
    }
    Some(())
}

impl Following {
    fn step(&mut self, node: &Node, now: Now, network: &mut Network, outcomes: &mut Outcomes) -> Option<()> {
        let mut handled = false;
        while self.applier.prepare(node, now).ok()? == Readiness::Ready
            && let Some(frame) = self.end.receive(network).ok()?
        {
            self.applier.handle(node, frame, now).ok()?;
            (handled, self.heard_ms) = (true, now.clock_ms);
            if std::mem::take(&mut self.resuming) {
                let resumed = node.log.position().is_some();
                outcomes.reach(if resumed { Outcome::PartialResync } else { Outcome::FullResync });
            }
        }
        if handled {
            self.end.send(network, self.applier.ack(node, now).ok()?);
        }
        Some(())
    }
}
