//! Counts the bytes between nodes by whether they leave their zone. The node that opens a connection counts both ways.

use std::{net::SocketAddr, sync::Arc};

use ringcache_topology::Epoch;

use crate::node::Node;

/// For one half of a connection.
#[derive(Clone)]
pub struct Meter {
    node: Arc<Node>,
    peer: SocketAddr,
    /// Whether the two are in one zone, as of an epoch.
    known: Option<(Epoch, Option<bool>)>,
}

impl Meter {
    pub fn new(node: Arc<Node>, peer: SocketAddr) -> Self {
        Self { node, peer, known: None }
    }

    pub fn add(&mut self, bytes: usize) {
        let (view, totals) = (self.node.view(), &self.node.totals);
        self.known.take_if(|(epoch, _)| *epoch != view.topology.epoch);
        let (_, is_in_zone) = self.known.get_or_insert_with(|| {
            let peer = view.topology.members().find(|member| member.endpoint.peer() == self.peer);
            (view.topology.epoch, peer.and_then(|peer| Some(peer.zone.as_deref()? == view.zone()?)))
        });
        match is_in_zone {
            Some(true) => totals.zone_bytes.add(bytes),
            Some(false) => totals.cross_zone_bytes.add(bytes),
            None => totals.unzoned_bytes.add(bytes),
        }
    }
}
