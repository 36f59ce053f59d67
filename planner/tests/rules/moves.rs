//! A sealed batch, which the nodes may finish by themselves, is given up only when it is known that they have not.

use ringcache_topology::{
    Epoch, FeatureLevel, ImportReport, ImportStage, Move, MovePhase, Settings, ShardId, WriteConcern,
};

use crate::cluster::Cluster;

/// Shard 0 has sealed a batch for shard 1.
fn sealed() -> (Cluster, Move) {
    let mut cluster = Cluster::ready(1, FeatureLevel::NEWEST);
    cluster.desired.shards = 2;
    (0..2).for_each(|ordinal| cluster.start(1, ordinal, FeatureLevel::NEWEST));
    cluster.settle();
    let id = cluster.topology.moves[0].id;
    cluster.report("1-0").imports = vec![ImportReport { id, stage: ImportStage::Streaming }];
    cluster.settle();
    let batch = cluster.topology.moves[0].clone();
    assert_eq!((batch.id, batch.phase), (id, MovePhase::Sealing));
    (cluster, batch)
}

/// The same, and the operator has lost patience. No node has heard of that.
fn recalled() -> (Cluster, Move) {
    let (mut cluster, batch) = sealed();
    cluster.observed.unix_ms += 2 * cluster.topology.settings.failover_timeout_ms;
    assert!(cluster.plan());
    assert_eq!(cluster.topology.moves[0].recalled, Some(cluster.topology.epoch));
    assert!(!cluster.plan(), "it was decided on reports from before the recall");
    (cluster, batch)
}

fn hear(cluster: &mut Cluster, name: &str) {
    cluster.report(name).epoch = cluster.topology.epoch;
    cluster.plan();
}

/// `None` while the batch is still on its way.
fn owner(cluster: &Cluster, batch: &Move) -> Option<ShardId> {
    let owner = cluster.topology.owner(batch.slots.iter().next().unwrap()).unwrap();
    cluster.topology.has_ended(batch.id).then_some(owner.id)
}

#[test]
fn under_quorum_a_batch_is_not_sealed_while_its_source_has_no_majority() {
    let settings = Settings { write_concern: WriteConcern::Quorum, replicas_per_shard: 2, ..Settings::default() };
    let mut cluster = Cluster::new(1, settings);
    for shard in 0..2 {
        cluster.desired.shards = shard + 1;
        (0..3).for_each(|ordinal| cluster.start(shard, ordinal, FeatureLevel::NEWEST));
        cluster.settle();
    }
    let id = cluster.topology.moves[0].id;
    cluster.report("1-0").imports = vec![ImportReport { id, stage: ImportStage::Streaming }];
    for (in_sync, phase) in [([false, false], MovePhase::Copying), ([false, true], MovePhase::Sealing)] {
        let replicas = cluster.report("0-0").replicas.iter_mut();
        replicas.zip(in_sync).for_each(|(replica, in_sync)| replica.in_sync = in_sync);
        cluster.plan();
        assert_eq!((cluster.topology.moves[0].id, cluster.topology.moves[0].phase), (id, phase));
    }
}

#[test]
fn a_shard_that_is_overfull_of_keys_that_may_not_be_evicted_gets_no_further_slots() {
    let mut cluster = Cluster::ready(3, FeatureLevel::NEWEST);
    cluster.report("0-0").lasting_bytes = cluster.desired.settings.max_memory_bytes * 3 / 2;
    cluster.desired.shards = 2;
    for _ in 0..100 {
        cluster.settle();
        let Some(Move { id, to, .. }) = cluster.topology.moves.first().cloned() else { break };
        assert_eq!(to, ShardId(1));
        cluster.report("1-0").imports = vec![ImportReport { id, stage: ImportStage::Sealed }];
    }
    let finding = cluster.settle().health.progressing.unwrap();
    assert!(finding.reason == "DataWillNotFit" && finding.message.starts_with("shard 0 has no room"), "{finding:?}");
    cluster.report("0-0").lasting_bytes = 0;
    assert_eq!(cluster.unready_reason(), Some("Rebalancing"));
}

#[test]
fn a_batch_that_the_nodes_have_finished_is_recorded() {
    for (mut cluster, batch) in [sealed(), recalled()] {
        cluster.report("1-0").finished_moves = vec![batch.id];
        hear(&mut cluster, "1-0");
        assert_eq!(owner(&cluster, &batch), Some(batch.to));
    }
}

#[test]
fn either_side_can_say_that_a_recalled_batch_was_not_finished() {
    for witness in ["0-0", "1-0"] {
        let (mut cluster, batch) = recalled();
        hear(&mut cluster, witness);
        assert_eq!(owner(&cluster, &batch), Some(batch.from));
        assert_eq!(cluster.reasons.last(), Some(&"MoveAbandoned"));
    }
}

#[test]
fn once_the_source_has_consented_only_the_target_can_tell() {
    let (mut cluster, batch) = recalled();
    cluster.report("0-0").finished_moves = vec![batch.id];
    hear(&mut cluster, "0-0");
    assert_eq!(owner(&cluster, &batch), None);
    hear(&mut cluster, "1-0");
    assert_eq!(owner(&cluster, &batch), Some(batch.from));
}

#[test]
fn a_source_that_was_promoted_after_the_recall_is_no_witness() {
    let (mut cluster, batch) = recalled();
    cluster.remove("0-0");
    while cluster.primaries()[0] != "0-1" {
        hear(&mut cluster, "0-1");
    }
    hear(&mut cluster, "0-1");
    assert_eq!(owner(&cluster, &batch), None);
}

#[test]
fn the_target_of_a_move_that_was_given_up_stays_until_every_node_has_heard_of_that() {
    let (mut cluster, _) = recalled();
    cluster.desired.shards = 1;
    hear(&mut cluster, "0-0");
    assert!(cluster.topology.moves.is_empty());
    hear(&mut cluster, "0-0");
    assert_eq!(cluster.topology.shards.len(), 2);
    cluster.settle();
    assert_eq!(cluster.topology.shards.len(), 1);
}

#[test]
fn an_emptied_shard_stays_while_a_node_may_ask_it_about_a_write() {
    let emptied = || {
        let mut cluster = Cluster::ready(2, FeatureLevel::TRANSACTIONS);
        cluster.desired.shards = 1;
        cluster.report("0-1").calling = vec![ShardId(1)];
        let (slots, epoch) = (cluster.topology.shards[1].slots.clone(), cluster.topology.epoch);
        cluster.topology.transfer(ShardId(1), ShardId(0), &slots, epoch);
        cluster.settle();
        assert_eq!(cluster.topology.shards.len(), 2);
        cluster.report("0-1").calling.clear();
        cluster
    };
    let stays = |cluster: &mut Cluster| {
        cluster.plan();
        cluster.topology.shards.len() == 2
    };
    assert!(!stays(&mut emptied()));

    let (mut silent, mut behind) = (emptied(), emptied());
    silent.contact("0-1").silent_ms = silent.topology.settings.failover_timeout_ms;
    behind.report("0-1").epoch = Epoch(0);
    for mut cluster in [silent, behind] {
        assert!(stays(&mut cluster));
        cluster.observed.epoch_age_ms = cluster.topology.settings.request_timeout_ms();
        assert!(!stays(&mut cluster));
    }
}

#[test]
fn an_emptied_shard_also_stays_for_the_writes_of_a_pod_whose_own_shard_is_gone() {
    let mut cluster = Cluster::ready(3, FeatureLevel::TRANSACTIONS);
    cluster.desired.shards = 1;
    cluster.report("1-1").calling = vec![ShardId(2)];
    for shard in [1, 2] {
        let (slots, epoch) = (cluster.topology.shards[usize::from(shard)].slots.clone(), cluster.topology.epoch);
        cluster.topology.transfer(ShardId(shard), ShardId(0), &slots, epoch);
    }
    let shards_left = |cluster: &mut Cluster| {
        cluster.settle();
        cluster.topology.shards.iter().map(|shard| shard.id.0).collect::<Vec<_>>()
    };
    assert_eq!(shards_left(&mut cluster), [0, 2]);
    cluster.report("1-1").calling.clear();
    assert_eq!(shards_left(&mut cluster), [0]);
}
