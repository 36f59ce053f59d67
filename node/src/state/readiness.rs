//! Whether a node should get clients, and count in a disruption budget.

use std::sync::atomic::Ordering::Relaxed;

use ringcache_topology::Role;

use super::{Node, View};

impl Node {
    /// Why the node is not ready, if it is not.
    pub fn unready_because(&self, clock_ms: u64) -> Option<&'static str> {
        let view = self.view();
        match view.role() {
            _ if self.leaving.load(Relaxed) => Some("stopping"),
            Role::None => Some("waiting for a role"),
            Role::Primary if self.restoring.load(Relaxed) => Some("loading a snapshot"),
            Role::Replica if self.log.position().is_none() => Some("copying the shard"),
            Role::Replica if self.is_cut_off(&view, clock_ms) => Some("cut off from its primary"),
            _ => None,
        }
    }

    /// Whether the node has yet to get its keys for the first time.
    pub fn is_arriving(&self) -> bool {
        let lacks_keys = {
            let log = self.log.lock();
            log.position().is_none() && log.old_position.is_none()
        };
        !self.leaving.load(Relaxed) && (lacks_keys || self.restoring.load(Relaxed))
    }

    /// Whether this replica has not heard its primary for longer than a request waits, while other pods are likely to
    /// be ready. An operator that is there and has begun no failover must be hearing the primary. Without that, the
    /// replicas of a cache's only shard may be all that its Service has left.
    fn is_cut_off(&self, view: &View, clock_ms: u64) -> bool {
        let settings = view.settings();
        let is_silent = clock_ms.saturating_sub(self.log.lock().upstream.heard_ms) > settings.request_timeout_ms();
        let has_operator = clock_ms.saturating_sub(self.probed_ms.load(Relaxed)) < settings.request_timeout_ms();
        let is_steady = view.own_shard().is_some_and(|shard| shard.transition.is_none());
        is_silent && (view.topology.shards.len() > 1 || has_operator && is_steady)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use ringcache_topology::{Topology, control::Probe};

    use super::*;
    use crate::clock::Now;

    /// A replica with a whole copy, in a ring that is cut down to this many shards.
    fn replica(shards: usize) -> Node {
        let mut ring: Topology =
            serde_json::from_str(include_str!("../../../topology/tests/samples/ring-v1.json")).unwrap();
        ring.shards.retain(|shard| shard.replicas().next().is_some());
        ring.shards.resize(shards, Default::default());
        ring.shards[0].transition = None;
        let member = ring.shards[0].replicas().next().unwrap().clone();
        let node = Node::new(
            member.name,
            member.incarnation,
            Topology::empty(ring.cluster_uid.clone(), ring.settings.clone()),
        );
        node.install(Arc::new(ring), Now { clock_ms: 0, unix_ms: 0 }).unwrap();
        node.log.lock().whole = true;
        node
    }

    #[test]
    fn a_replica_that_is_cut_off_for_long_is_unready_unless_it_may_be_the_last_pod() {
        let (late, cut_off) = (3_600_000, Some("cut off from its primary"));
        assert_eq!([1000, late].map(|clock_ms| replica(2).unready_because(clock_ms)), [None, cut_off]);

        let alone = replica(1);
        assert_eq!(alone.unready_because(late), None);
        alone.handle_probe(Probe::default(), Now { clock_ms: late, unix_ms: 0 });
        assert_eq!(alone.unready_because(late), cut_off);
    }
}
