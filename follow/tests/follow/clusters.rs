//! Redis Cluster, at either end.

use ringcache_e2e::{
    data::{self, Writer, query},
    process, wait,
};
use ringcache_follow::State;
use ringcache_topology::Slot;

use crate::{
    running::{Running, copy_once},
    servers::{Cluster, Node, id},
};

fn fill(cluster: &Cluster) {
    let mut connection = cluster.connect();
    (0..600).for_each(|number| query(&mut connection, &format!("SET {number} {number}")));
    data::collections(&mut connection, "", 2500);
}

fn ports(nodes: &[Node]) -> Vec<u16> {
    nodes.iter().map(|node| node.port).collect()
}

#[test]
fn a_cluster_is_followed_while_slots_move_to_a_new_node() {
    let (source, target) = (Cluster::start(Node::redis, 4), Node::redis(&[]));
    fill(&source);
    let follower = Running::following(&source.nodes[1].url(), &target.url(), &[]);
    let writer = Writer::start(source.connect(), 1);
    let (from, to) = (&source.nodes[0], &source.nodes[3]);
    let slots = (0..200).map(|number| Slot::of(format!("key:{number}").as_bytes()).number());
    let moved = Slot::of(b"b").number();
    source.nodes[0].run("MSET {b}1 1 {b}2 2");
    wait::until("the keys", || target.query("EXISTS {b}2"));
    for slot in [moved].into_iter().chain(slots.filter(|&slot| slot <= 5000).take(20)) {
        to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
        let copied = follower.status().copied_keys;
        for key in from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")) {
            from.run(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", to.port));
        }
        if slot == moved {
            // The old node announces that the keys left, and answers ASK for them. They must not be taken for deleted.
            follower.wait_until(|status| status.copied_keys > copied + 50);
            assert_eq!(target.query::<u64>("EXISTS {b}1 {b}2"), 2);
        }
        [to, from].iter().for_each(|node| node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to))));
    }
    writer.wait_for_more();
    drop(writer);
    data::wait_until_equal(&ports(&source.nodes), &[target.port]);
}

#[test]
fn a_cluster_is_followed_through_the_loss_of_the_node_in_the_url() {
    let (mut source, target) = (Cluster::start(Node::valkey, 4), Node::redis(&[]));
    source.nodes[3].run(&format!("CLUSTER REPLICATE {}", id(&source.nodes[0])));
    fill(&source);
    wait::until_equal("the replica", "up", || process::info(&mut source.nodes[3].connect(), "master_link_status"));
    let follower = Running::following(&source.nodes[0].url(), &target.url(), &[]);
    let writer = Writer::start(source.connect(), 1);
    writer.wait_for_more();
    source.nodes[0].kill();
    follower.wait_until(|status| status.sweeps > 1 && status.state == State::Following && status.errors > 0);
    writer.wait_for_more();
    drop(writer);
    data::wait_until_equal(&ports(&source.nodes[1..]), &[target.port]);
}

#[test]
fn a_cluster_can_be_the_target() {
    let (source, target) = (Node::redis(&[]), Cluster::start(Node::redis, 3));
    data::strings(&mut source.connect(), "", 300);
    data::collections(&mut source.connect(), "small:", 5);
    data::collections(&mut source.connect(), "large:", 2500);
    copy_once(&source.url(), &target.nodes[0].url(), &[]);
    data::assert_equal(&[source.port], &ports(&target.nodes));
}
