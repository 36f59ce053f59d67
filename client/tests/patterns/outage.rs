//! The circuit breaker, and invalidations that fail.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use ringcache::{Client, Error};
use ringcache_e2e::{local::LocalCluster, process::Signal};

use crate::{
    fixtures::{LONG, Node, builder, eventually, found, impatient, on_cluster, text, texts},
    relay::{Mode, Relay},
};

async fn is_cached_again(client: &Client) {
    let cache = texts(client);
    eventually("the cache to be used", async || {
        cache.set(&9, &"nine".into()).await.is_ok() && cache.get(&9).await.is_ok_and(|it| it == text("nine"))
    })
    .await;
}

#[tokio::test]
async fn reads_go_to_the_source_until_the_cache_is_back() {
    let mut node = Node::start(&[]);
    let client = impatient(node.builder()).await;
    let cache = texts(&client);
    node.kill();
    assert!(matches!(node.builder().connect().await, Err(Error::Unavailable(_))));
    let late = node.builder().start_while_down(true).connect().await.unwrap();
    assert_eq!(texts(&late).get_or_load(&1, || found("one")).await.unwrap(), text("one"));

    eventually("the breaker to open", async || {
        assert_eq!(cache.get_or_load(&1, || found("one")).await.unwrap(), text("one"));
        client.stats().breaker_open
    })
    .await;
    assert!(cache.get(&1).await.unwrap_err().to_string().contains("breaker is open"));

    node.restart();
    is_cached_again(&client).await;
    is_cached_again(&late).await;
}

#[tokio::test]
async fn a_failed_invalidation_hides_the_key_here_and_is_delivered_later() {
    let node = Node::start(&[]);
    let (relay, other) = (Relay::start(&node).await, node.cache().await);
    let client = impatient(builder(relay.port)).await;
    let cache = texts(&client);
    for mode in [Mode::Break, Mode::Stall] {
        other.set(&1, &"old".into()).await.unwrap();
        relay.set(mode).await;
        cache.update(&1, || found("written")).await.unwrap();
        assert_eq!(cache.get_or_load(&1, || found("new")).await.unwrap(), text("new"));
        let left = client.flush_invalidations(Duration::from_millis(10)).await;
        assert!(matches!(left, Err(Error::NotInvalidated { keys, .. }) if keys == ["t:1"]));
        assert_eq!(other.get(&1).await.unwrap(), text("old"));

        relay.set(Mode::Pass).await;
        assert_eq!(cache.get(&1).await.unwrap(), None);
        client.flush_invalidations(LONG).await.unwrap();
        assert_eq!(other.get(&1).await.unwrap(), None);
    }
}

#[tokio::test]
async fn an_invalidation_that_cannot_be_retried_is_reported() {
    let (mut node, lost) = (Node::start(&[]), Arc::new(Mutex::new(Vec::new())));
    node.kill();
    let record = lost.clone();
    let builder = node.builder().on_lost_invalidations(move |keys| record.lock().extend_from_slice(keys));
    let cache = texts(&builder.max_pending_invalidations(1).start_while_down(true).connect().await.unwrap());
    cache.invalidate(&1).await.unwrap();
    cache.invalidate(&1).await.unwrap();
    let refused = cache.update(&2, || found("written")).await;
    assert!(matches!(refused, Err(Error::NotInvalidated { keys, .. }) if keys == ["t:2"]));
    drop(cache);
    assert_eq!(*lost.lock(), ["t:2", "t:1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_primarys_successor_is_found_without_the_breaker() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let client = impatient(on_cluster(&cluster).circuit_breaker(u32::MAX, Duration::from_millis(20))).await;
    let cache = client.cache::<u64, String>("t:").build().unwrap();
    let frozen = cluster.fail_over(1, |primary| primary.signal(Signal::STOP));
    let keys = Vec::from_iter(0..50);
    eventually("both shards to be used", async || {
        let reads = keys.iter().map(|key| cache.get_or_load(key, || found("right")));
        assert_eq!(futures::future::try_join_all(reads).await.unwrap(), vec![text("right"); 50]);
        cache.get_many(&keys).await.is_ok()
    })
    .await;
    frozen.signal(Signal::KILL);
}
