//! The memcached port of the Service.

use ringcache_e2e::{
    kind::{Cache, Order},
    wait,
};

#[test]
fn the_memcached_port_asks_for_the_password_until_it_is_opened_and_keeps_its_items_through_that_update() {
    let cache = Cache::start("shards: 1, memcached: {enabled: true}");
    let run = |lines: &str| cache.try_order::<String>(&Order::Memcached { host: "demo".into(), lines: lines.into() });
    assert!(wait::until_ok("the port", || run("get kept")).starts_with("CLIENT_ERROR"));
    cache.command("SET kept yes");

    let policy = "networkPolicy: {clients: [{podSelector: {matchLabels: {role: client}}}]}";
    cache.apply(&format!("shards: 1, memcached: {{enabled: true, anonymous: true, readTimeout: 5s}}, {policy}"));
    cache.wait_ready();
    cache.wait_for_event("AnonymousAccess");
    let knock = Order::Knock { host: cache.pod("demo-shard-0-0").host, ports: vec![11211] };
    wait::until_equal("the policy", [false], || cache.try_order::<Vec<bool>>(&knock).unwrap());
    cache.kubectl.run("label pod/checker role=client");
    assert_eq!(wait::until_ok("the port", || run("get kept")), "VALUE kept 0 3|yes|END");
}
