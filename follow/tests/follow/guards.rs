//! Keys that only the target has, sources that lose their data, and loops.

use std::time::Duration;

use ringcache_e2e::{
    data,
    proxy::{Link, Proxy},
    wait,
};
use ringcache_follow::{Reason, State};

use crate::{
    running::{Running, copy_once, once},
    servers::Node,
};

#[test]
fn a_source_that_comes_back_empty_wipes_nothing_until_asked() {
    let (mut source, target) = (Node::redis(&[]), Node::redis(&[]));
    data::strings(&mut source.connect(), "old:", 100);
    let follower = Running::following(&source.url(), &target.url(), &[]);
    source.restart();
    follower.wait_for(State::Held, Some(Reason::SourceEmpty));
    assert_eq!(target.keys(), 100);

    data::strings(&mut source.connect(), "new:", 300);
    wait::until_equal("the new keys", 400, || target.keys());
    follower.wait_for(State::Held, Some(Reason::TooManyExtraKeys));
    assert_eq!(target.keys(), 400);

    drop(follower);
    copy_once(&source.url(), &target.url(), &["--extra-keys=delete"]);
    data::assert_equal(&[source.port], &[target.port]);
}

#[test]
fn the_same_source_may_delete_most_keys_during_a_break() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    source.run("MSET a 1 b 2 c 3");
    let link = Proxy::start(source.port, Duration::ZERO);
    let _follower = Running::following(&link.url(), &target.url(), &[]);
    link.set(Link::Cut);
    source.run("DEL a b");
    link.set(Link::Up);
    data::wait_until_equal(&[source.port], &[target.port]);
}

#[test]
fn a_target_with_data_of_its_own_is_not_touched_unasked() {
    let (source, target) = (Node::redis(&[]), Node::newest_redis());
    data::strings(&mut source.connect(), "", 100);
    target.run("MSET own 1 other 2; VADD shapes VALUES 1 1 a");
    assert_eq!(once(&source.url(), &target.url(), &[]).1, Some(Reason::TooManyExtraKeys));
    assert_eq!(target.keys(), 3);
    copy_once(&source.url(), &target.url(), &["--extra-keys=keep"]);
    assert_eq!(target.keys(), 103);
    copy_once(&source.url(), &target.url(), &["--extra-keys=delete"]);
    assert_eq!((target.keys(), target.query("EXISTS shapes")), (101, true));
}

#[test]
fn a_write_at_the_target_lasts_until_the_source_changes_that_name_or_a_sweep() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    source.run("MSET a 1 b 1");
    let follower = Running::following(&source.url(), &target.url(), &[]);
    target.run("MSET a own b own c own");
    source.run("SET a 2");
    wait::until_equal("the source to win", ["2", "own", "own"], || target.query::<Vec<String>>("MGET a b c"));

    drop(follower);
    let _follower = Running::following(&source.url(), &target.url(), &["--sweep-every=1s"]);
    data::assert_equal(&[source.port], &[target.port]);
    target.run("FLUSHALL; SET d own");
    data::wait_until_equal(&[source.port], &[target.port]);
}

#[test]
fn a_cache_cannot_follow_itself_under_another_name() {
    let cache = Node::redis(&[]);
    cache.run("SET a 1");
    let alias = Proxy::start(cache.port, Duration::ZERO);
    let (status, failure) = Running::start(&alias.url(), &cache.url(), &[]).end();
    assert_eq!((failure, status.copied_keys, cache.keys()), (Some(Reason::Loop), 0, 1));
}

#[test]
fn the_follower_that_closes_a_loop_stops_and_the_others_go_on() {
    let (a, b, c) = (Node::redis(&[]), Node::ringcache(&[]), Node::valkey(&[]));
    let flags = ["--match=page:*"];
    let chain = [Running::following(&a.url(), &b.url(), &flags), Running::following(&b.url(), &c.url(), &flags)];
    assert_eq!(Running::start(&c.url(), &a.url(), &flags).end().1, Some(Reason::Loop));
    a.run("SET page:1 a");
    data::wait_until_equal(&[a.port], &[c.port]);
    assert!(chain.iter().all(|follower| follower.status().state == State::Following));
}
