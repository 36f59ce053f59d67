//! Connections, settings, plain reads and writes, batches and pipelines.

use std::{collections::BTreeMap, time::Duration};

use ringcache::{Client, Error, Guard, Store, Warming, WriteBehind};
use ringcache_e2e::{local::LocalCluster, process::Signal};
use serde::{Deserialize, Serialize};

use crate::fixtures::{LONG, Memory, Node, eventually, found, on_cluster, text, texts};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Profile {
    name: String,
    scores: BTreeMap<(u8, u8), f64>,
}

#[tokio::test]
async fn values_keep_their_type_and_get_a_jittered_ttl() {
    let node = Node::start(&[]);
    let profiles = node.client().await.cache::<str, Profile>("p:").ttl(LONG).jitter(0.5).build().unwrap();
    let ada = Profile { name: "Ada".repeat(1000), scores: [((1, 2), 0.1 + 0.2), ((3, 4), f64::INFINITY)].into() };
    let keys: Vec<_> = (0..50).map(|number| format!("ada {number}")).collect();
    profiles.set_many(keys.iter().map(|key| (key.as_str(), &ada))).await.unwrap();
    assert_eq!(profiles.get("ada 7").await.unwrap(), Some(ada));
    assert_eq!(profiles.get("bob").await.unwrap(), None);

    let ask = |command: &str, key| redis::cmd(command).arg(format!("p:{key}")).query(&mut node.server.connect());
    assert!(ask("STRLEN", &keys[0]).is_ok_and(|bytes: u64| bytes < 200), "it is compressed");
    let ttls: Vec<u64> = keys.iter().map(|key| ask("TTL", key).unwrap()).collect();
    assert!(ttls.iter().all(|ttl| (1300..=3000).contains(ttl)), "{ttls:?}");
    assert!(ttls.iter().max().unwrap() - ttls.iter().min().unwrap() > 500, "{ttls:?}");
}

#[tokio::test]
async fn what_is_too_large_or_foreign_is_an_error() {
    let node = Node::start(&[]);
    let cache = node.client().await.cache::<str, String>("t:").max_value_bytes(100).build().unwrap();
    let (small, large) = ("small".to_string(), "x".repeat(101));
    let refused = cache.pipeline().set("a", &small).set("b", &large).run().await;
    assert!(matches!(refused, Err(Error::TooLarge { limit_bytes: 100, .. })));
    assert!(matches!(cache.invalidate(&"k".repeat(70_000)).await, Err(Error::TooLarge { .. })));
    assert_eq!(cache.get_or_load("c", || found(&large)).await.unwrap(), Some(large));
    assert_eq!(node.ask::<u64>("DBSIZE"), 0);

    node.ask::<()>("SET t:d text");
    assert!(matches!(cache.get("d").await, Err(Error::Decode(_))));
    assert_eq!(cache.get_or_load("d", || found("ours")).await.unwrap(), text("ours"));
    assert_eq!(cache.get("d").await.unwrap(), text("ours"));
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    fn refused<T>(outcome: Result<T, Error>, word: &str) {
        let error = outcome.err().unwrap_or_else(|| panic!("{word} was accepted"));
        assert!(matches!(&error, Error::Config(reason) if reason.contains(word)), "{word}: {error}");
    }
    let node = Node::start(&[]);
    refused(Client::builder([""; 0]).connect().await, "seed");
    refused(Client::builder(["127.0.0.1"]).connect().await, "seed");
    refused(node.builder().timeout(Duration::MAX).connect().await, "timeout");
    refused(node.builder().connections(0).connect().await, "connections");
    refused(node.builder().near_cache(10).connect().await, "near cache");
    refused(node.builder().circuit_breaker(0, LONG).connect().await, "breaker");

    let client = node.client().await;
    let cache = || client.cache::<u64, String>("t:");
    refused(cache().ttl(Duration::ZERO).build(), "ttl");
    refused(cache().jitter(f64::NAN).build(), "jitter");
    refused(cache().early_refresh(-1.0).build(), "early_refresh");
    refused(cache().lease(LONG * 2).build(), "lease");
    refused(cache().max_value_bytes(1 << 30).build(), "max_value_bytes");

    let store = || Store::builder(texts(&client), Memory::default());
    refused(store().guard(Guard::new(0, 0.01)).build(), "keys");
    refused(store().guard(Guard::new(10, 1.0)).build(), "error rate");
    refused(store().guard(Guard::new(u64::MAX, 0.01)).build(), "GiB");
    refused(store().write_behind(WriteBehind::new(|_, _, _| {}).capacity(0)).build(), "capacity");
}

#[tokio::test]
async fn the_password_and_the_port_must_be_right() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame").unwrap();
    let node = Node::start(&["--password-file", file.path().to_str().unwrap()]);
    let plain_port = crate::fixtures::builder(node.server.port).password("sesame");
    for (builder, word) in
        [(node.builder().password("wrong"), "pass"), (node.builder(), "auth"), (plain_port, "cluster")]
    {
        let error = builder.connect().await.unwrap_err();
        assert!(matches!(error, Error::Unavailable(_)) && error.to_string().to_lowercase().contains(word), "{error}");
    }
    let builder = node.builder().password("sesame");
    assert!(!format!("{builder:?}").contains("sesame"));
    texts(&builder.connect().await.unwrap()).set(&1, &"one".into()).await.unwrap();
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_trusts_only_the_given_authority() {
    use ringcache_e2e::certificates::Issued;

    let (folder, issued) = (tempfile::TempDir::new().unwrap(), Issued::new(&["127.0.0.1"]));
    for (name, pem) in issued.files(&issued.authority) {
        std::fs::write(folder.path().join(name), pem).unwrap();
    }
    let node = Node::start(&["--tls-dir", folder.path().to_str().unwrap()]);
    let trusting = |pem: &str| {
        Client::builder([format!("rediss://127.0.0.1:{}", node.cluster_port)])
            .timeout(LONG)
            .ca_certificate(pem)
            .connect()
    };
    let cache = texts(&trusting(&issued.authority).await.unwrap());
    cache.get_or_load(&1, || found("secret")).await.unwrap();
    assert_eq!(cache.get(&1).await.unwrap(), text("secret"));

    let error = trusting(&Issued::new(&["127.0.0.1"]).authority).await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
    assert!(matches!(trusting("no PEM").await, Err(Error::Config(_))));
    assert!(matches!(node.builder().ca_certificate(issued.authority.clone()).connect().await, Err(Error::Config(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_and_pipelines_span_shards_and_follow_a_scale_out_and_a_failover() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let cache = texts(&on_cluster(&cluster).connect().await.unwrap());
    let (keys, values): (Vec<u64>, Vec<String>) = (0..2000).map(|key| (key, key.to_string())).unzip();
    cache.set_many(keys.iter().zip(&values)).await.unwrap();
    assert!(cluster.key_counts().iter().all(|count| *count > 500));

    cluster.edit("shards: 3, replicasPerShard: 1");
    cluster.wait_ready();
    cluster.fail_over(1, |primary| primary.signal(Signal::TERM));
    assert_eq!(cache.get_many(&keys).await.unwrap(), values.into_iter().map(Some).collect::<Vec<_>>());

    cluster.wait_ready();
    let pipeline = cache.pipeline().get(&1).set(&1, &"new".into()).get(&2).get(&1).remove(&2).get(&2);
    assert_eq!(pipeline.run().await.unwrap(), [text("1"), text("2"), text("new"), None]);
    cache.invalidate_many(&keys).await.unwrap();
    assert_eq!(cluster.key_counts(), [0, 0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn replica_reads_hit_on_the_replica_and_miss_on_the_primary() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 1");
    let cache = texts(&on_cluster(&cluster).read_from_replicas(true).connect().await.unwrap());
    assert_eq!(cache.get_or_load(&1, || found("one")).await.unwrap(), text("one"));
    cluster.wait_until_replicated(0);
    let hits = || [cluster.primary(0), cluster.replicas(0).remove(0)].map(|node| node.info("keyspace_hits"));
    let [on_primary, on_replica] = hits();
    eventually("a read from the replica", async || {
        assert_eq!(cache.get_or_load(&1, crate::fixtures::never).await.unwrap(), text("one"));
        hits()[1] != on_replica
    })
    .await;
    assert_eq!(hits()[0], on_primary);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_can_be_made_from_a_spawned_task() {
    let node = Node::start(&[]);
    let builder = node.builder();
    let task = async move {
        let client = builder.connect().await?;
        let (cache, one) = (texts(&client), "one".to_string());
        cache.set(&1, &one).await?;
        cache.set_many([(&2, &one)]).await?;
        cache.get_or_load(&3, || found(&one)).await?;
        cache.update(&1, || found(&one)).await?;
        cache.invalidate(&2).await?;
        cache.invalidate_many(&[3]).await?;
        cache.pipeline().set(&4, &one).run().await?;
        let store = Store::builder(cache.clone(), Memory::with([5, 6, 7])).build()?;
        store.warm([5], Warming::default()).await?;
        store.hot_keys().await?;
        store.reseed_guards().await?;
        store.get_many(&[6]).await?;
        store.get(&7).await?;
        store.delete(7).await?;
        store.shutdown().await?;
        client.flush_invalidations(LONG).await?;
        cache.get(&1).await?;
        cache.get_many(&[1, 2, 3, 4, 5, 6, 7]).await
    };
    assert_eq!(tokio::spawn(task).await.unwrap().unwrap(), [None, None, None, text("one"), text("5"), text("6"), None]);
}
