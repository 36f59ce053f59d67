//! The near cache.

use futures::future::{join, join_all};
use ringcache::{Cache, Client, Store};
use ringcache_e2e::{local::LocalCluster, process::Signal};

use crate::{
    fixtures::{Memory, Node, builder, eventually, never, on_cluster, text, texts},
    relay::{Mode, Relay},
};

const ROOM: usize = 1 << 20;

/// Returns when the near cache has just served `value` for all of `keys`.
async fn served_near(client: &Client, cache: &Cache<u64, String>, keys: &[u64], value: &str) {
    eventually("near hits", async || {
        let before = client.stats().near_hits;
        let right = cache.get_many(keys).await.is_ok_and(|values| values.iter().all(|it| *it == text(value)));
        right && client.stats().near_hits == before + keys.len() as u64
    })
    .await;
}

/// Reads on until the near cache serves `value`, which must be sooner than its entries grow too old.
async fn sees_change(client: &Client, cache: &Cache<u64, String>, keys: &[u64], value: &str) {
    let seen = tokio::time::timeout(std::time::Duration::from_secs(50), served_near(client, cache, keys, value));
    seen.await.expect("the near cache stayed stale");
}

#[tokio::test]
async fn it_serves_without_the_server_and_sees_every_kind_of_change() {
    let node = Node::start(&[]);
    let client = node.builder().near_cache(ROOM).connect().await.unwrap();
    let (cache, other) = (texts(&client), node.cache().await);
    other.set(&1, &"first".into()).await.unwrap();
    eventually("a loading read that the server does not see", async || {
        let hits = || node.ask::<redis::InfoDict>("INFO").get::<u64>("keyspace_hits").unwrap();
        let before = hits();
        cache.get_or_load(&1, never).await.unwrap() == text("first") && hits() == before
    })
    .await;

    other.set(&1, &"second".into()).await.unwrap();
    sees_change(&client, &cache, &[1], "second").await;
    for round in 0..100 {
        cache.set(&1, &round.to_string()).await.unwrap();
        assert_eq!(cache.get(&1).await.unwrap(), Some(round.to_string()), "its own write shows at once");
    }
    for command in ["DEL t:1", "FLUSHALL", "PEXPIRE t:1 1"] {
        other.set(&1, &command.into()).await.unwrap();
        sees_change(&client, &cache, &[1], command).await;
        node.ask::<()>(command);
        eventually(command, async || client.stats().near_bytes == 0).await;
        eventually(command, async || cache.get(&1).await.unwrap().is_none()).await;
    }
}

#[tokio::test]
async fn it_stays_within_its_bound() {
    let node = Node::start(&[]);
    let client = node.builder().near_cache(10_000).connect().await.unwrap();
    let (cache, value) = (texts(&client), "x".repeat(900));
    for key in 0..30 {
        cache.set(&key, &value).await.unwrap();
        served_near(&client, &cache, &[key], &value).await;
        assert!(client.stats().near_bytes <= 10_000);
    }
}

#[tokio::test]
async fn a_change_that_it_could_not_hear_of_is_not_hidden() {
    let node = Node::start(&[]);
    let (relay, other) = (Relay::start(&node).await, node.cache().await);
    let client = crate::fixtures::impatient(builder(relay.port).near_cache(ROOM)).await;
    let cache = texts(&client);
    for mode in [Mode::Break, Mode::Stall] {
        other.set(&1, &"old".into()).await.unwrap();
        sees_change(&client, &cache, &[1], "old").await;
        relay.set(mode).await;
        other.set(&1, &"new".into()).await.unwrap();
        relay.set(Mode::Pass).await;
        sees_change(&client, &cache, &[1], "new").await;
    }

    // The timeout is too long to end this one, so only the heartbeat's age can.
    let client = builder(relay.port).near_cache(ROOM).connect().await.unwrap();
    let cache = texts(&client);
    served_near(&client, &cache, &[1], "new").await;
    relay.set(Mode::Stall).await;
    let distrust =
        eventually("a read to go to the server", async || futures::poll!(Box::pin(cache.get(&1))).is_pending());
    tokio::time::timeout(std::time::Duration::from_secs(50), distrust).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_writers_leave_it_true() {
    let (node, source) = (Node::start(&[]), Memory::with(0..20));
    let client = node.builder().near_cache(ROOM).connect().await.unwrap();
    let reader = &Store::builder(texts(&client), source.clone()).build().unwrap();
    let writer = &node.store(&source).await.write_through().build().unwrap();
    let keys = Vec::from_iter(0..20);
    for round in 0..20 {
        let last = &format!("{round}-4");
        let write = |key| async move {
            for step in 0..5 {
                writer.put(key, format!("{round}-{step}")).await.unwrap();
            }
        };
        let read = |key| async move {
            eventually("the last value", async || reader.get(&key).await.unwrap() == text(last)).await
        };
        join(join_all((0..20).map(write)), join_all((0..20).map(read))).await;
        sees_change(&client, &texts(&client), &keys, last).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_stays_true_through_a_scale_out_and_failovers() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let writer = texts(&on_cluster(&cluster).connect().await.unwrap());
    let readers = [false, true].map(|replicas| on_cluster(&cluster).near_cache(ROOM).read_from_replicas(replicas));
    let readers = futures::future::try_join_all(readers.map(|builder| builder.connect())).await.unwrap();
    let keys = Vec::from_iter(0..200);
    let faults: [(&str, &dyn Fn()); 4] = [
        ("start", &|| {}),
        ("scale-out", &|| cluster.edit("shards: 3, replicasPerShard: 1")),
        ("hand-over", &|| _ = cluster.fail_over(1, |primary| primary.signal(Signal::TERM))),
        ("crash", &|| _ = cluster.fail_over(2, |primary| primary.signal(Signal::KILL))),
    ];
    for (name, fault) in faults {
        fault();
        cluster.wait_ready();
        let value = name.to_string();
        writer.set_many(keys.iter().map(|key| (key, &value))).await.unwrap();
        for client in &readers {
            sees_change(client, &texts(client), &keys, name).await;
        }
    }
}
