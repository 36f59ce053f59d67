//! Which copy an election picks, and when a hand-over begins.

use ringcache_topology::{FeatureLevel, Offset, Position, Settings, WriteConcern};

use crate::cluster::Cluster;

/// Loses the primary of a shard whose two replicas report these positions and old positions. Gives the winner.
fn elect(replicas: [(Option<u64>, Option<u64>); 2]) -> (String, Vec<&'static str>) {
    let mut cluster = Cluster::new(1, Settings { replicas_per_shard: 2, ..Settings::default() });
    (0..3).for_each(|ordinal| cluster.start(0, ordinal, FeatureLevel::NEWEST));
    cluster.settle();
    cluster.remove("0-0");
    cluster.reasons.clear();
    let term = cluster.topology.shards[0].term;
    let at = |offset: Option<u64>| offset.map(|offset| Position { term, offset: Offset(offset) });
    loop {
        for (name, (position, old_position)) in ["0-1", "0-2"].into_iter().zip(replicas) {
            let epoch = cluster.topology.epoch;
            let report = cluster.report(name);
            (report.epoch, report.position, report.old_position) = (epoch, at(position), at(old_position));
        }
        if !cluster.plan() {
            return (cluster.primaries()[0].into(), cluster.reasons);
        }
    }
}

#[test]
fn the_longest_log_wins() {
    assert_eq!(elect([(Some(5), None), (Some(9), None)]), ("0-2".into(), vec!["PrimaryLost", "Promoted"]));
}

#[test]
fn a_half_replaced_copy_beats_none_and_loses_to_a_whole_one() {
    assert_eq!(elect([(None, None), (None, Some(5))]), ("0-2".into(), vec!["PrimaryLost", "DataLost"]));
    assert_eq!(elect([(None, Some(9)), (Some(5), None)]).0, "0-2");
}

#[test]
fn a_hand_over_waits_until_a_majority_can_have_the_whole_log() {
    let settings = Settings { replicas_per_shard: 3, write_concern: WriteConcern::Quorum, ..Settings::default() };
    let mut cluster = Cluster::new(1, settings);
    (0..4).for_each(|ordinal| cluster.start(0, ordinal, FeatureLevel::NEWEST));
    cluster.settle();
    cluster.desired.switchover = Some("0-1".into());
    let primary = cluster.report("0-0");
    primary.position.as_mut().unwrap().offset = Offset(9);
    primary.replicas[1..].iter_mut().for_each(|replica| replica.in_sync = false);
    assert!(!cluster.plan());
    cluster.report("0-0").replicas[1].in_sync = true;
    assert!(cluster.plan() && cluster.topology.shards[0].transition.is_some());
}
