//! What is and is not announced.

use ringcache_planner::Alarms;
use ringcache_topology::FeatureLevel;

use crate::cluster::Cluster;

#[test]
fn withheld_memory_is_announced_once_and_so_is_its_end() {
    let (mut cluster, mut alarms) = (Cluster::ready(1, FeatureLevel::NEWEST), Alarms::default());
    let reasons = [0, 5, 9, 9, 0, 0].map(|bytes| {
        cluster.report("0-1").memory.withheld_bytes = bytes;
        alarms.update(&cluster.observed).iter().map(|notice| notice.reason).collect::<String>()
    });
    assert_eq!(reasons, ["", "MemoryLimited", "", "", "MemoryRecovered", ""]);
}

#[test]
fn the_time_that_the_ring_took_to_write_is_not_blamed_on_a_primary_that_hands_over() {
    let mut cluster = Cluster::ready(1, FeatureLevel::NEWEST);
    cluster.desired.switchover = Some("0-1".into());
    assert!(cluster.plan());
    (cluster.observed.unix_ms, cluster.observed.recording_ms) = (6000, 6000);
    assert!(!cluster.plan());
    cluster.settle();
    assert_eq!(cluster.reasons, ["HandedOver"]);
}
