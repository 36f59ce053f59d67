//! A primary and its replicas behind one address, and behind a Sentinel.

use std::{
    io,
    net::{TcpListener, TcpStream},
    thread,
};

use ringcache_e2e::{data, wait};
use ringcache_follow::{Reason, State};

use crate::{
    running::{Running, once},
    servers::{Node, free_port, url},
};

fn primary_and_replica() -> [Node; 2] {
    let primary = Node::valkey(&["--repl-diskless-sync-delay", "0"]);
    let replica = Node::valkey(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    wait::until("the replica to be in sync", || replica.query::<String>("INFO replication").contains("link_status:up"));
    [primary, replica]
}

/// A port that leads to each of the others by turns, as a Service does.
fn balancer(ports: Vec<u16>) -> u16 {
    let port = free_port();
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    thread::spawn(move || {
        for (client, port) in listener.incoming().flatten().zip(ports.into_iter().cycle()) {
            let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                thread::spawn(move || (io::copy(&mut from, &mut to).ok(), to.shutdown(std::net::Shutdown::Both).ok()));
            }
        }
    });
    port
}

#[test]
fn behind_one_address_only_the_primary_is_tracked_and_read() {
    let ([primary, replica], target) = (primary_and_replica(), Node::ringcache(&[]));
    data::strings(&mut primary.connect(), "", 20);
    let _follower =
        Running::following(&url(balancer(vec![replica.port, primary.port, replica.port])), &target.url(), &[]);
    (0..20).for_each(|key| primary.run(&format!("SET {key} changed")));
    data::wait_until_equal(&[primary.port], &[target.port]);
    let at_replica = replica.query::<String>("INFO everything");
    assert!(at_replica.contains("tracking_clients:0") && !at_replica.contains("cmdstat_type"), "{at_replica}");
}

#[test]
fn a_sentinel_names_the_primary_also_after_a_failover() {
    let ([primary, replica], target, sentinel) = (primary_and_replica(), Node::ringcache(&[]), Node::sentinel());
    sentinel.run(&format!("SENTINEL MONITOR shop 127.0.0.1 {} 1", primary.port));
    primary.run("SET a 1");
    let follower = Running::following(&sentinel.url(), &target.url(), &[]);
    wait::until_ok("a failover to begin", || {
        redis::cmd("SENTINEL").arg(("FAILOVER", "shop")).exec(&mut sentinel.connect())
    });
    wait::until_ok("a write to the new primary", || redis::cmd("SET").arg(("a", 2)).exec(&mut replica.connect()));
    wait::until_equal("the change", "2", || target.query::<String>("GET a"));
    follower.wait_for(State::Following, None);

    sentinel.run(&format!("SENTINEL MONITOR other 127.0.0.1 {} 1", free_port()));
    let (status, failure) = once(&sentinel.url(), &target.url(), &[]);
    assert_eq!(failure, Some(Reason::InvalidSettings));
    assert!(status.message.unwrap().contains("#shop"));
    drop(follower);
    assert_eq!(once(&format!("{}#shop", sentinel.url()), &target.url(), &[]).1, None);
}
