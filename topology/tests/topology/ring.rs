use md5::{Digest, Md5};
use ringcache_topology::{MAX_SHARDS, Ring, SLOT_COUNT, ShardId, Slot};

#[test]
fn every_shard_is_within_two_percent_of_the_mean_and_only_a_new_shard_gains() {
    let mut ring = Ring::new(1, 150);
    let mut worst = 0;
    for shards in 2..=usize::from(MAX_SHARDS) {
        let before = ring.assignment();
        ring.add_shard();
        let after = ring.assignment();
        for (shard, slots) in after.iter().enumerate() {
            let off = (slots.len() * shards).abs_diff(SLOT_COUNT);
            worst = worst.max(off);
            assert!(off * 50 <= SLOT_COUNT, "shard {shard} of {shards} has {} slots", slots.len());
        }
        for (old, new) in before.iter().zip(&after) {
            assert!(new.difference(old).is_empty(), "an old shard gained slots at {shards} shards");
        }
    }
    println!("the worst shard is {:.2}% off the mean", worst as f64 * 100.0 / SLOT_COUNT as f64);
}

#[test]
fn a_slot_belongs_to_the_first_token_at_or_after_it() {
    let ring = Ring::new(5, 150);
    let mut tokens: Vec<(u32, u16)> =
        (0..).zip(ring.tokens()).flat_map(|(shard, tokens)| tokens.into_iter().map(move |t| (t, shard))).collect();
    tokens.sort_unstable();
    assert_eq!(tokens.len(), 5 * 150);
    for slot in Slot::all() {
        let position = u32::from(slot.number()) << 18;
        let (_, shard) = tokens.iter().find(|(token, _)| *token >= position).unwrap_or(&tokens[0]);
        assert_eq!(ring.owner(slot), ShardId(*shard));
    }
}

#[test]
fn a_token_is_the_start_of_an_md5() {
    // printf shard-0-0-0 | md5sum
    assert_eq!(Ring::new(1, 1).tokens(), [[0x39d95f7a]]);
}

/// If this fails, an upgrade would move users' keys. Fix the code, not the digests.
#[test]
fn the_ring_never_changes() {
    let digest = |shards, virtual_nodes| {
        let ring = Ring::new(shards, virtual_nodes);
        hex::encode(Md5::digest(serde_json::to_vec(&(ring.tokens(), ring.assignment())).unwrap()))
    };
    assert_eq!(
        [digest(3, 150), digest(128, 150), digest(7, 16)],
        ["edeaa965db78442ad31d464067b4fb20", "e576e96100108f74e4a8294e136d57ff", "9e9ee80140d07d626c05d243767f861c"]
    );
}
