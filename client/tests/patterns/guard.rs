//! The Bloom guard, across processes.

use std::sync::atomic::Ordering::Relaxed;

use futures::future::try_join_all;
use ringcache::{Client, Error, Guard, Store, WriteBehind};
use ringcache_e2e::{local::LocalCluster, process::Signal};

use crate::{
    fixtures::{LONG, Memory, Node, builder, eventually, impatient, on_cluster, text, texts},
    relay::{Mode, Relay},
};

fn guard() -> Guard {
    Guard::new(10_000, 0.000_001)
}

async fn guarded(client: &Client, source: &Memory, guard: Guard) -> Store<Memory> {
    let store = Store::builder(texts(client), source.clone()).guard(guard).build().unwrap();
    refuses_absent_keys(client, &store).await;
    store
}

async fn refuses_absent_keys(client: &Client, store: &Store<Memory>) {
    eventually("the guard to refuse a key", async || {
        let before = client.stats().guard_refusals;
        store.is_guarded() && store.get(&u64::MAX).await.unwrap().is_none() && client.stats().guard_refusals > before
    })
    .await;
}

#[tokio::test]
async fn new_keys_are_seen_at_once_through_many_segments_without_another_scan() {
    let (node, source) = (Node::start(&[]), Memory::with(0..200));
    let reader = guarded(&node.client().await, &source, guard()).await;
    let writer = guarded(&node.client().await, &source.sibling(), guard()).await;
    for keys in Vec::from_iter(200..2700).chunks(100) {
        try_join_all(keys.iter().map(|key| writer.put(*key, "new".into()))).await.unwrap();
        assert_eq!(reader.get_many(keys).await.unwrap(), vec![text("new"); 100]);
    }
    assert_eq!(reader.get_many(&[0, 199, 5000]).await.unwrap(), [text("0"), text("199"), None]);
    assert!(!source.loaded().contains(&5000));
    assert_eq!(source.scans.load(Relaxed), 1);
    let journal: Vec<String> = node.ask("KEYS ringcache:guard:*");
    assert!(journal.len() == 2 && journal.iter().all(|key| node.ask::<u64>(&format!("STRLEN {key}")) < 40_000));
}

#[tokio::test]
async fn a_lost_journal_refuses_nothing_and_is_seeded_again() {
    let (node, source) = (Node::start(&[]), Memory::default());
    let client = node.client().await;
    let reader = guarded(&client, &source, guard()).await;
    let writer = guarded(&node.client().await, &source.sibling(), guard()).await;
    for (key, begun_again) in [(1, false), (2, true)] {
        writer.put(key, "new".into()).await.unwrap();
        node.ask::<()>("FLUSHALL");
        if begun_again {
            try_join_all((10..30).map(|key| writer.put(key, "filler".into()))).await.unwrap();
        }
        assert_eq!(reader.get(&key).await.unwrap(), text("new"));
        refuses_absent_keys(&client, &reader).await;
    }

    source.rows.lock().insert(3, "imported".into());
    writer.reseed_guards().await.unwrap();
    assert_eq!(reader.get(&3).await.unwrap(), text("imported"));
    refuses_absent_keys(&client, &reader).await;
}

#[tokio::test]
async fn a_seeding_in_the_middle_of_a_write_does_not_miss_its_key() {
    let node = Node::start(&[]);
    for (key, journal_lost) in [(1, false), (2, true)] {
        let source = Memory::default();
        let writer = guarded(&node.client().await, &source, guard()).await;
        let (before, after) = (source.before_commit.write().await, source.after_commit.write().await);
        let writing = tokio::spawn(async move { writer.put(key, "new".into()).await });
        source.writes_begun(1).await;
        if journal_lost {
            node.ask::<()>("FLUSHALL");
        }
        let reader = guarded(&node.client().await, &source.sibling(), guard()).await;
        drop(before);
        // With the journal whole, the key is known even if the writer never gets further than its commit.
        if journal_lost {
            drop(after);
            writing.await.unwrap().unwrap();
        } else {
            eventually("the commit", async || source.row(key).is_some()).await;
            assert_eq!(reader.get(&key).await.unwrap(), text("new"));
        }
        assert_eq!(reader.get(&key).await.unwrap(), text("new"));
    }
}

#[tokio::test]
async fn a_key_that_is_only_queued_is_not_refused() {
    let (node, source) = (Node::start(&[]), Memory::default());
    let reader = guarded(&node.client().await, &source, guard()).await;
    let behind = WriteBehind::new(|_, _, _| {}).delay(LONG);
    let writer = node.store(&source).await.guard(guard()).write_behind(behind).build().unwrap();
    writer.put(1, "queued".into()).await.unwrap();
    assert_eq!(reader.get(&1).await.unwrap(), text("queued"));

    node.ask::<()>("FLUSHALL");
    let late = guarded(&node.client().await, &source, guard()).await;
    writer.shutdown().await.unwrap();
    assert_eq!(late.get(&1).await.unwrap(), text("queued"));
}

#[tokio::test]
async fn without_the_cache_it_refuses_no_read_and_writes_only_if_told_to() {
    let (node, source) = (Node::start(&[]), Memory::default());
    let relay = Relay::start(&node).await;
    let (client, other) = (impatient(builder(relay.port)).await, guarded(&node.client().await, &source, guard()).await);
    let strict = guarded(&client, &source, guard()).await;
    let lenient = guarded(&client, &source, guard().write_while_down(true)).await;
    relay.set(Mode::Break).await;
    other.put(1, "theirs".into()).await.unwrap();
    assert_eq!(strict.get(&1).await.unwrap(), text("theirs"));
    assert!(matches!(strict.put(2, "ours".into()).await, Err(Error::Unavailable(_))));
    assert_eq!(source.row(2), None);

    lenient.put(2, "ours".into()).await.unwrap();
    relay.set(Mode::Pass).await;
    client.flush_invalidations(LONG).await.unwrap();
    assert_eq!(other.get(&2).await.unwrap(), text("ours"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failover_that_could_have_lost_the_journals_end_makes_it_seed_again() {
    let (cluster, source) = (LocalCluster::start("shards: 1, replicasPerShard: 1"), Memory::default());
    let client = on_cluster(&cluster).connect().await.unwrap();
    let store = guarded(&client, &source, guard()).await;
    cluster.wait_until_replicated(0);
    // As if this key's note had reached only the old primary.
    source.rows.lock().insert(1, "new".into());
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    assert_eq!(store.get(&1).await.unwrap(), text("new"));
    refuses_absent_keys(&client, &store).await;
}
