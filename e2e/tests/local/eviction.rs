//! The eviction policies in running servers.

use redis::Commands;
use ringcache_e2e::{local::LocalCluster, process::info, wait};

use crate::standalone;

const POLICIES: [&str; 4] = ["LFU", "ARC", "S3FIFO", "LRU"];

fn redis_name(policy: &str) -> String {
    format!("allkeys-{}", policy.to_lowercase())
}

fn store(connection: &mut redis::Connection, keys: impl IntoIterator<Item = u32>) {
    keys.into_iter().fold(&mut redis::pipe(), |pipeline, key| pipeline.set(key, key)).exec(connection).unwrap();
}

/// Which of the keys are there. Each holds its own name.
fn present(connection: &mut redis::Connection, keys: impl IntoIterator<Item = u32>) -> Vec<u32> {
    let keys: Vec<u32> = keys.into_iter().collect();
    let values: Vec<Option<u32>> = connection.mget(&keys).unwrap();
    assert!(keys.iter().zip(&values).all(|(&key, value)| value.is_none_or(|value| value == key)));
    values.into_iter().flatten().collect()
}

#[test]
fn a_scan_pushes_out_the_favourites_under_lru_alone() {
    for policy in POLICIES {
        let (server, _ports) = standalone(&["--max-entries", "100", "--eviction", &policy.to_lowercase()]);
        let mut connection = server.connect();
        assert_eq!(info(&mut connection, "maxmemory_policy"), redis_name(policy));
        store(&mut connection, 0..50);
        (0..5).for_each(|_| assert_eq!(present(&mut connection, 0..50).len(), 50));
        store(&mut connection, 1000..1200);
        assert_eq!(present(&mut connection, 0..50).len(), if policy == "LRU" { 0 } else { 50 }, "{policy}");
        assert_eq!(present(&mut connection, 0..1200).len(), 100);
    }
}

#[test]
fn a_full_cache_keeps_its_keys_through_a_switch_and_a_resize() {
    let spec = |policy: &str, entries: usize| format!("shards: 1, maxEntries: {entries}, eviction: {policy}");
    let cluster = LocalCluster::start(&spec("LRU", 500));
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    let mut connection = primary.connect();
    let mut written = 1000;
    store(&mut connection, 0..written);

    for (policy, entries) in POLICIES.into_iter().zip([500, 600, 700, 700]) {
        let before = present(&mut connection, 0..written);
        cluster.edit(&spec(policy, entries));
        for node in [&primary, &replica] {
            wait::until_equal("the policy", redis_name(policy), || node.info("maxmemory_policy"));
        }
        assert_eq!(present(&mut connection, 0..written), before, "{policy}");
        store(&mut connection, written..written + 1000);
        written += 1000;
        assert_eq!(present(&mut connection, 0..written).len(), entries, "{policy}");
    }
    cluster.edit(&spec("ARC", 200));
    wait::until_equal("the lower limit", 200, || present(&mut connection, 0..written).len());
    assert_eq!(cluster.primary(0).pid, primary.pid);
}
