//! Leases and hot keys.

use std::thread;

use ringcache_e2e::{local::LocalCluster, process::Signal, wait};
use ringcache_topology::Slot;

use crate::{http::Api, standalone, wire::Wire};

const BUSY: &str = "*3 $4 busy $-1 $-1";

/// Takes a lease that outlasts any test.
#[track_caller]
fn lease(wire: &mut Wire, key: &str) -> String {
    let reply = wire.run(&format!("LEASE.GET {key} FOR 3600000"));
    reply.strip_prefix("*3 $5 lease $-1 $16 ").unwrap_or_else(|| panic!("{key}: {reply}")).into()
}

#[test]
fn one_caller_fills_and_any_write_in_between_voids_its_token() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    let token = lease(&mut wire, "k");
    wire.expect(&[
        ("LEASE.GET k", BUSY),
        ("LEASE.SET k 1234 forged", ":0"),
        ("LEASE.SET k xyz forged", "-ERR not a token"),
        (&format!("LEASE.SET k {token} v EX 0"), "-ERR invalid expire time"),
        (&format!("LEASE.SET k {token} v EX 600"), ":1"),
        (&format!("LEASE.SET k {token} again"), ":0"),
        ("LEASE.GET k", "*3 $3 hit $1 v $-1"),
        ("PERSIST k", ":1"),
        ("LEASE.GET k FOR 0", "-ERR FOR must be from 1 to"),
        ("LEASE.GET k WAIT", "-ERR syntax error"),
    ]);
    for write in
        ["DEL k", "UNLINK other k", "GETDEL k", "SET k new", "MSET k new", "INCR k", "FLUSHALL", "LEASE.STALE k 5"]
    {
        wire.run("DEL k");
        let token = lease(&mut wire, "k");
        assert!(!wire.run(write).starts_with('-'), "{write}");
        assert_eq!(wire.run(&format!("LEASE.SET k {token} old")), ":0", "{write}");
        assert!(!wire.run("GET k").contains("old"), "{write}");
    }
    let token = lease(&mut wire, "k");
    wire.expect(&[(&format!("LEASE.DROP k {token}"), ":1"), (&format!("LEASE.DROP k {token}"), ":0")]);

    assert!(wire.run("LEASE.GET k FOR 1").starts_with("*3 $5 lease"));
    assert!(
        wire.run("LEASE.GET k FOR 3600000 WAIT 3600000").starts_with("*3 $5 lease"),
        "a dead holder's turn passes on"
    );
    wire.expect(&[("LEASE.GET k WAIT 20", BUSY), ("MULTI", "+OK"), ("LEASE.GET k WAIT 3600000", "+QUEUED")]);
    wire.expect(&[("EXEC", &format!("*1 {BUSY}"))]);
}

#[test]
fn a_stale_value_is_served_while_one_caller_refreshes_it() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[
        ("SET k old", "+OK"),
        ("LEASE.GET k STALE 3600000", "*3 $3 hit $3 old $-1"),
        ("LEASE.STALE k 3600000", ":1"),
    ]);
    let reply = wire.run("LEASE.GET k STALE 3600000 FOR 3600000");
    let token = reply.strip_prefix("*3 $5 lease $3 old $16 ").unwrap();
    wire.expect(&[
        ("LEASE.GET k STALE 3600000", "*3 $5 stale $3 old $-1"),
        ("LEASE.GET k STALE 3600000 WAIT 5", "*3 $5 stale $3 old $-1"),
        (&format!("LEASE.SET k {token} new"), ":1"),
        ("LEASE.GET k STALE 3600000", "*3 $3 hit $3 new $-1"),
    ]);
}

#[test]
fn waiters_on_any_node_get_the_value_and_a_failover_or_a_move_voids_tokens() {
    let cluster = LocalCluster::start("shards: 2");
    let ring = cluster.ring();
    let owner = |ring: &ringcache_topology::Topology, key: &str| ring.owner(Slot::of(key.as_bytes())).unwrap().id.0;
    let keys: Vec<_> = (0..200).map(|n| format!("k{n}")).filter(|key| owner(&ring, key) == 0).collect();
    let mut wire = Wire::to(cluster.primary(1).ports.plain);

    let (token, primary) = (lease(&mut wire, &keys[0]), cluster.primary(0));
    let ports = cluster.nodes().into_iter().map(|node| node.ports.plain).chain([primary.ports.cluster]);
    let ask = format!("LEASE.GET {} WAIT 3600000", keys[0]);
    thread::scope(|scope| {
        let waiters: Vec<_> =
            ports.map(|port| (port, &ask)).map(|(port, ask)| scope.spawn(move || Wire::to(port).run(ask))).collect();
        wait::until("the waiters to ask", || primary.info("connected_clients").parse::<u32>().unwrap() >= 3);
        wire.expect(&[(&format!("LEASE.SET {} {token} v", keys[0]), ":1")]);
        waiters.into_iter().for_each(|waiter| assert_eq!(waiter.join().unwrap(), "*3 $3 hit $1 v $-1"));
    });
    Wire::to(cluster.replicas(0)[0].ports.cluster).expect(&[("READONLY", "+OK"), (&ask, "-MOVED")]);

    let token = lease(&mut wire, &keys[1]);
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    wire.expect(&[(&format!("LEASE.SET {} {token} old", keys[1]), ":0")]);

    // There and back again, so the tokens meet the very node that issued them.
    cluster.wait_ready();
    let tokens: Vec<_> = keys[1..].iter().map(|key| (key, lease(&mut wire, key))).collect();
    cluster.edit("shards: 3");
    cluster.wait_ready();
    let ring = cluster.ring();
    cluster.edit("shards: 2");
    cluster.wait_ready();
    let moved: Vec<_> = tokens.iter().filter(|(key, _)| owner(&ring, key) == 2).collect();
    assert!(moved.len() > 10);
    moved.iter().for_each(|(key, token)| wire.expect(&[(&format!("LEASE.SET {key} {token} old"), ":0")]));
}

#[test]
fn leases_work_over_http() {
    let (server, _ports) = standalone(&[]);
    let api = Api(server.port + 1);
    let ask = |query: &str| {
        let (status, headers, body) = api.send(&format!("POST /leases/a/b?{query}"), &[], b"");
        let header = |name| headers.get(name).map_or(String::new(), |value| value.to_str().unwrap().into());
        (
            format!("{status} {} {} {}", header("lease-status"), header("lease-value"), body.escape_ascii()),
            header("lease-token"),
        )
    };
    let (first, token) = ask("for=1h");
    assert_eq!([first, ask("wait=10ms").0], ["200 lease false ", "200 busy false "]);
    assert_eq!(api.json(&format!("PUT /leases/a/b?token={token}&ttl=1h"), "v").0, 204);
    assert_eq!(api.json(&format!("PUT /leases/a/b?token={token}"), "w").1["error"], "lease_void");
    assert_eq!(ask("stale=10m").0, "200 hit true v");

    assert_eq!(api.json("DELETE /leases/a/b?stale=10m", "").0, 204);
    let (first, token) = ask("stale=10m&for=1h");
    assert_eq!([first, ask("stale=10m").0], ["200 lease true v", "200 stale true v"]);
    assert_eq!([(); 2].map(|()| api.json(&format!("DELETE /leases/a/b?token={token}"), "").0), [204, 409]);
    assert_eq!(["DELETE /leases/a/b", "POST /leases/a/b?for=soon"].map(|request| api.json(request, "").0), [400, 400]);
}

#[test]
fn the_hottest_keys_of_a_node_and_of_the_cluster_are_listed() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, maxEntries: 500");
    let ring = cluster.ring();
    let key_in = |shard: usize| {
        (0..).map(|n| format!("hot{n}")).find(|it| ring.shards[shard].slots.contains(Slot::of(it.as_bytes())))
    };
    let (first, second, node) = (key_in(1).unwrap(), key_in(0).unwrap(), cluster.primary(0));
    let mut wire = Wire::to(node.ports.plain);
    for round in 0..300 {
        wire.run(&format!("MGET {} {second} cold{round}", [&*first; 4].join(" ")));
    }
    let keys = |reply: String| reply.split(' ').filter(|word| word.starts_with("hot")).collect::<Vec<_>>().join(" ");
    assert_eq!(keys(wire.run("RING.HOTKEYS COUNT 2")), format!("{first} {second}"));
    assert_eq!(keys(wire.run("RING.HOTKEYS NODE")), second);
    wire.expect(&[
        ("RING.HOTKEYS COUNT 65", "-ERR COUNT must be from 1 to 64"),
        ("RING.USAGE", "*4 :0 :536870912 :0 :1000"),
    ]);

    let (_, body) = Api(node.ports.http).json("GET /cluster/hot-keys?limit=1", "");
    assert_eq!([&body["keys"][0]["key"], &body["nodes"][0]["keys"][0]["key"]], [&first, &second].map(String::as_str));
    assert!(
        body["complete"] == true && body["keys"][0]["rate"].as_u64() > Some(0) && body["keys"][1].is_null(),
        "{body}"
    );
}
