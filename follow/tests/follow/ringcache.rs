//! ringcache, at either end and at both.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    time::Duration,
};

use ringcache_e2e::{
    data::{self, DEADLINE, Writer, query},
    local::LocalCluster,
    manifest,
    process::{Signal, binary},
    proxy::{Link, Proxy},
    wait,
};
use ringcache_follow::{Reason, State};
use tempfile::TempDir;

use crate::{
    running::{Running, copy_once},
    servers::{Node, url},
};

/// A cache, and the plain port of a replica, which outlives the primaries' failures.
fn cache(spec: &str) -> (LocalCluster, u16) {
    let cluster = LocalCluster::start(spec);
    let entrance = cluster.replicas(0).remove(0);
    wait::until_ok("collections", || redis::cmd("SELECT").arg(1).exec(&mut entrance.connect()));
    (cluster, entrance.ports.plain)
}

#[test]
fn every_kind_moves_in_from_valkey_and_back() {
    let (old, (_cluster, port), back) = (Node::valkey(&[]), cache("shards: 2"), Node::valkey(&[]));
    data::everything(&mut old.connect());
    for key in ["small:hash", "large:hash"] {
        old.run(&format!("HPEXPIREAT {key} {} FIELDS 1 1", DEADLINE - 5));
    }
    copy_once(&old.url(), &url(port), &[]);
    data::assert_equal(&[old.port], &[port]);
    copy_once(&url(port), &back.url(), &[]);
    data::assert_equal(&[old.port], &[back.port]);
    for key in ["small:hash", "large:hash"] {
        assert_eq!(back.query::<Vec<i64>>(&format!("HPEXPIRETIME {key} FIELDS 2 0 1")), [-1, DEADLINE as i64 - 5]);
    }
}

/// A cache has only strings in database 0 until all its nodes have started.
#[test]
fn a_target_that_gains_databases_and_collections_gets_their_keys() {
    let folder = TempDir::new().unwrap();
    let (server, gate) = (folder.path().join("server"), folder.path().join("gate"));
    let hold_replica = format!("case \"$*\" in *shard-0-1*) until [ -e {gate:?} ]; do sleep 0.1; done; esac");
    fs::write(&server, format!("#!/bin/sh\n{hold_replica}\nexec {:?} \"$@\"", binary("cache-server"))).unwrap();
    fs::set_permissions(&server, Permissions::from_mode(0o755)).unwrap();
    let target = LocalCluster::spawn(&manifest("test", "shards: 1"), &["--server", server.to_str().unwrap()], &[]);
    let (source, port) = (Node::valkey(&[]), target.ports.base + 10);
    data::everything(&mut source.connect());
    let follower = Running::start(&source.url(), &url(port), &[]);
    follower.wait_for(State::Following, Some(Reason::KeysRefused));
    fs::write(gate, "").unwrap();
    follower.wait_for(State::Following, None);
    data::assert_equal(&[source.port], &[port]);
}

#[test]
fn a_distant_cache_is_followed_through_failovers_scaling_and_a_cut() {
    let ((east, from), (west, to)) = (cache("shards: 2"), cache("shards: 2"));
    let connect = |port| ringcache_e2e::process::connect("127.0.0.1", port).unwrap();
    data::strings(&mut connect(from), "", 1000);
    let link = Proxy::start(from, Duration::from_millis(80));
    let follower = Running::following(&link.url(), &url(to), &[]);
    let writer = Writer::start(connect(from), 3);
    for cluster in [&east, &west] {
        writer.wait_for_more();
        cluster.fail_over(1, |primary| primary.signal(Signal::KILL));
    }
    east.edit("shards: 3");
    west.edit("shards: 1");
    link.set(Link::Cut);
    follower.wait_for(State::Interrupted, Some(Reason::SourceUnavailable));
    query::<()>(&mut connect(from), "DEL 1");
    link.set(Link::Up);
    writer.wait_for_more();
    drop(writer);
    data::wait_until_equal(&[from], &[to]);

    follower.wait_for(State::Following, None);
    query::<()>(&mut connect(from), "FLUSHALL");
    wait::until_equal("the flush", 0, || query::<u64>(&mut connect(to), "DBSIZE"));
}

/// ringcache announces a lost primary just as it does a flush.
#[test]
fn a_cache_that_loses_most_of_its_shards_wipes_nothing() {
    let (source, target) = (LocalCluster::start("shards: 4, replicasPerShard: 0"), Node::ringcache(&[]));
    let entrance = source.primary(0);
    data::strings(&mut entrance.connect(), "", 1000);
    let follower = Running::following(&url(entrance.ports.plain), &target.url(), &[]);
    let lost: Vec<_> = (1..4).map(|shard| source.primary(shard)).collect();
    lost.iter().for_each(|primary| primary.signal(Signal::KILL));
    follower.wait_for(State::Held, Some(Reason::TooManyExtraKeys));
    assert_eq!(target.keys(), 1000);
}
