//! Cache-aside: single flight, leases, "not found" and early refresh.

use std::{
    future::pending,
    io,
    pin::pin,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use futures::{future::join_all, poll};
use ringcache::{BoxError, Cache, Error};
use tokio::{sync::oneshot, task::JoinHandle};

use crate::fixtures::{LONG, Node, eventually, found, never, text};

type Loaded = Result<Option<String>, BoxError>;

/// Reads key 1, and returns once the load has begun. It ends with what is sent.
async fn stuck_read(
    cache: &Cache<u64, String>,
) -> (oneshot::Sender<Loaded>, JoinHandle<Result<Option<String>, Error>>) {
    let (cache, (begin, begun), (end, ended)) = (cache.clone(), oneshot::channel(), oneshot::channel());
    let load = || async {
        begin.send(()).unwrap();
        ended.await.unwrap()
    };
    let read = tokio::spawn(async move { cache.get_or_load(&1, load).await });
    begun.await.unwrap();
    (end, read)
}

#[tokio::test]
async fn a_load_that_an_update_overtook_is_neither_cached_nor_given_to_later_readers() {
    let node = Node::start(&[]);
    let (cache, other) = (node.cache().await, node.cache().await);
    let (end, slow) = stuck_read(&cache).await;
    other.update(&1, || found("written")).await.unwrap();
    let mut later = pin!(cache.get_or_load(&1, || found("new")));
    assert!(poll!(&mut later).is_pending());
    end.send(Ok(text("old"))).unwrap();
    assert_eq!(slow.await.unwrap().unwrap(), text("old"));
    assert_eq!(later.await.unwrap(), text("new"));
    assert_eq!(other.get(&1).await.unwrap(), text("new"));
}

#[tokio::test]
async fn a_failed_load_reaches_all_who_waited_and_frees_the_lease() {
    let node = Node::start(&[]);
    let cache = node.cache().await;
    let (end, first) = stuck_read(&cache).await;
    let mut second = pin!(cache.get_or_load(&1, never));
    assert!(poll!(&mut second).is_pending());
    end.send(Err(io::Error::from(io::ErrorKind::TimedOut).into())).unwrap();
    for outcome in [first.await.unwrap(), second.await] {
        let Err(Error::Source(cause)) = outcome else { panic!("{outcome:?}") };
        assert_eq!(cause.downcast_ref::<io::Error>().unwrap().kind(), io::ErrorKind::TimedOut);
    }
    assert_eq!(node.cache().await.get_or_load(&1, || found("one")).await.unwrap(), text("one"));
}

#[tokio::test]
async fn a_cancelled_read_hands_its_lease_on() {
    let node = Node::start(&[]);
    let cache = node.cache().await;
    let (_end, first) = stuck_read(&cache).await;
    let mut second = pin!(cache.get_or_load(&1, || found("one")));
    assert!(poll!(&mut second).is_pending());
    first.abort();
    assert_eq!(second.await.unwrap(), text("one"));

    // This one is cancelled while its request for the lease is on its way.
    assert!(poll!(Box::pin(cache.get_or_load(&2, never))).is_pending());
    eventually("the request to arrive", async || node.ask::<redis::InfoDict>("INFO").get("keyspace_misses") > Some(2))
        .await;
    assert_eq!(cache.get_or_load(&2, || found("two")).await.unwrap(), text("two"));
}

#[tokio::test]
async fn a_holder_that_never_answers_is_not_waited_for_for_ever() {
    let node = Node::start(&[]);
    let client = node.client().await;
    let cache = client.cache::<u64, String>("t:").lease(Duration::from_millis(50)).build().unwrap();
    node.ask::<()>("LEASE.GET t:1 FOR 3600000");
    assert_eq!(cache.get_or_load(&1, || found("one")).await.unwrap(), text("one"));
    assert_eq!((client.stats().fallbacks, cache.get(&1).await.unwrap()), (1, None));
}

#[tokio::test]
async fn not_found_is_cached_for_its_own_time_or_not_at_all() {
    let node = Node::start(&[]);
    let client = node.client().await;
    for (prefix, ttl, expected) in [("on:", Some(LONG / 3), 1), ("off:", None, 3)] {
        let cache = client.cache::<u64, String>(prefix).ttl(LONG).not_found_ttl(ttl).lease(LONG).build().unwrap();
        let loads = AtomicU32::new(0);
        let load = || async { Ok::<_, BoxError>(None).inspect(|_| _ = loads.fetch_add(1, Relaxed)) };
        for _ in 0..3 {
            assert_eq!(cache.get_or_load(&1, load).await.unwrap(), None);
        }
        assert_eq!(loads.into_inner(), expected);
    }
    assert!((700..=1000).contains(&node.ask::<i64>("TTL on:1")));
}

#[tokio::test]
async fn one_reader_refreshes_early_while_the_rest_get_the_cached_value() {
    let node = Node::start(&[]);
    let client = node.client().await;
    let cache = client.cache::<u64, String>("t:").ttl(LONG).not_found_ttl(None).lease(LONG).early_refresh(f64::MAX);
    let cache = cache.build().unwrap();
    let slowly = || async {
        tokio::time::sleep(Duration::from_millis(1)).await;
        found("old").await
    };
    cache.get_or_load(&1, slowly).await.unwrap();
    assert_eq!(cache.get_or_load(&1, never).await.unwrap(), text("old"), "not in the first half of its life");

    node.ask::<()>("EXPIRE t:1 1000");
    assert_eq!(cache.get_or_load(&1, || async { Err("down") }).await.unwrap(), text("old"));
    eventually("the lease to be given back", async || {
        let (_, _, token): (String, Vec<u8>, Option<String>) = node.ask("LEASE.GET t:1 STALE 2000000");
        token.is_some_and(|token| node.ask(&format!("LEASE.DROP t:1 {token}")))
    })
    .await;

    let (end, refreshing) = stuck_read(&cache).await;
    for value in join_all((0..10).map(|_| cache.get_or_load(&1, never))).await {
        assert_eq!(value.unwrap(), text("old"));
    }
    end.send(Ok(text("new"))).unwrap();
    assert_eq!(refreshing.await.unwrap().unwrap(), text("new"));
    assert!(node.ask::<i64>("TTL t:1") > 2000);
}

#[tokio::test]
async fn an_update_that_fails_or_is_cancelled_still_invalidates() {
    let node = Node::start(&[]);
    let client = node.client().await;
    let cache = crate::fixtures::texts(&client);
    cache.set_many([(&1, &"old".into()), (&2, &"old".into())]).await.unwrap();
    assert!(matches!(cache.update(&1, || async { Err::<(), _>("in doubt") }).await, Err(Error::Source(_))));
    assert!(poll!(Box::pin(cache.update(&2, pending::<Loaded>))).is_pending());
    assert_eq!(cache.get(&2).await.unwrap(), None);
    client.flush_invalidations(LONG).await.unwrap();
    assert_eq!(node.ask::<u64>("DBSIZE"), 0);
}
