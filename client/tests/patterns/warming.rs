//! Warming and prefetch.

use std::time::{Duration, SystemTime};

use ringcache::{Error, Pattern, Predictor, Store, Warming};
use ringcache_e2e::local::LocalCluster;

use crate::fixtures::{Memory, Node, eventually, on_cluster, text, texts};

#[tokio::test]
async fn warming_loads_what_is_missing_in_batches() {
    let (node, source) = (Node::start(&[]), Memory::with(0..10));
    let store = node.store(&source).await.build().unwrap();
    store.get(&8).await.unwrap();
    let warmed = store.warm([9, 8, 7, 6, 5], Warming::default().batch_size(3)).await.unwrap();
    assert_eq!((warmed.cached, warmed.skipped, warmed.full), (4, 1, false));
    assert_eq!(store.get(&5).await.unwrap(), text("5"));
    assert_eq!(*source.loads.lock(), [vec![8], vec![9, 7], vec![6, 5]]);
    assert!(matches!(store.warm([1], Warming::default().stop_at(1.5)).await, Err(Error::Config(_))));
}

#[tokio::test]
async fn warming_stops_at_four_fifths_of_the_entries() {
    let node = Node::start(&["--max-entries=100"]);
    let store = node.store(&Memory::with(0..1000)).await.build().unwrap();
    let warmed = store.warm(0..1000, Warming::default().batch_size(30)).await.unwrap();
    assert_eq!((warmed.cached, warmed.full), (80, true));
    assert_eq!([node.ask::<u64>("DBSIZE"), node.ask("EXISTS t:0 t:79")], [80, 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn warming_stops_at_four_fifths_of_a_clusters_memory() {
    let (cluster, source) = (LocalCluster::start("shards: 2, replicasPerShard: 0, maxMemory: 1Mi"), Memory::default());
    source.rows.lock().extend((0..5000).map(|key| (key, "x".repeat(900))));
    let store = Store::builder(texts(&on_cluster(&cluster).connect().await.unwrap()), source.clone()).build().unwrap();
    let warmed = store.warm(0..5000, Warming::default()).await.unwrap();
    let usage: Vec<f64> = redis::cmd("RING.USAGE").query(&mut cluster.primary(0).connect()).unwrap();
    assert!(warmed.full && (0.78..0.81).contains(&(usage[0] / usage[1])), "{warmed:?} {usage:?}");
    assert_eq!(cluster.key_counts().iter().sum::<usize>(), warmed.cached, "nothing was evicted");
    assert!(source.loaded().len() <= warmed.cached + 100);
}

#[tokio::test]
async fn hot_keys_are_kept_warm() {
    let (node, source) = (Node::start(&[]), Memory::with(0..10));
    let (store, cache) = (node.store(&source).await.build().unwrap(), node.cache().await);
    let ask_for_7 = async || {
        let _: Vec<Option<u64>> = redis::pipe().get("u:1").get("t:x").query(&mut node.server.connect()).unwrap();
        cache.get_many(&[7; 200]).await.unwrap().remove(0)
    };
    eventually("a hot key", async || ask_for_7().await.is_none() && store.hot_keys().await.unwrap() == [7]).await;

    let hottest = |store: Store<Memory>| async move { store.hot_keys().await };
    let _warmer = store.keep_warm(Duration::from_millis(20), Warming::default(), hottest).unwrap();
    for _ in 0..2 {
        eventually("it to be warmed", async || ask_for_7().await == text("7")).await;
        cache.invalidate(&7).await.unwrap();
    }
}

#[tokio::test]
async fn periodic_warming_reloads_what_would_expire_before_the_next_round() {
    let (node, source) = (Node::start(&[]), Memory::with(0..10));
    let store = node.store(&source).await.build().unwrap();
    store.get_many(&[1, 2]).await.unwrap();
    node.ask::<()>("EXPIRE t:2 500");
    let _warmer =
        store.keep_warm(Duration::from_secs(1000), Warming::default(), |_| async { Ok::<_, Error>(vec![1, 2]) });
    eventually("a reload", async || node.ask::<i64>("TTL t:2") > 1000).await;
    assert_eq!(source.loaded(), [1, 2, 2]);
}

#[tokio::test]
async fn prefetch_loads_sequential_co_accessed_and_periodic_keys() {
    let (node, source, now) = (Node::start(&[]), Memory::with(0..100_000), SystemTime::now());
    let cache = node.cache().await;
    let prefetching = async |log: Vec<(SystemTime, u64)>, pattern| {
        node.store(&source).await.prefetch(Predictor::learn(log, &[pattern])).build().unwrap()
    };
    let is_cached = async |key| cache.get(&key).await.unwrap().is_some();

    let store = prefetching((0..20).map(|key| (now, key)).collect(), Pattern::Sequential).await;
    store.get_many(&[500, 501]).await.unwrap();
    eventually("the next keys", async || is_cached(502).await && is_cached(503).await).await;

    let store =
        prefetching([7, 90_000].repeat(5).into_iter().map(|key| (now, key)).collect(), Pattern::CoAccessed).await;
    store.get(&7).await.unwrap();
    eventually("its companion", async || is_cached(90_000).await).await;

    let log = (0..5).rev().map(|ago| (now - Duration::from_millis(500) * ago, 42)).collect();
    let _store = prefetching(log, Pattern::Periodic).await;
    eventually("the periodic key", async || is_cached(42).await).await;
    assert_eq!(source.loaded().len(), 7);
}
