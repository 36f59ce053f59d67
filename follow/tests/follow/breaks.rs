//! Broken links and restarts.

use std::time::Duration;

use ringcache_e2e::{
    data::{self, Writer},
    proxy::{Link, Proxy},
};
use ringcache_follow::{Reason, State};

use crate::{running::Running, servers::Node};

#[test]
fn a_distant_link_that_is_cut_or_goes_silent_loses_nothing() {
    let (source, target) = (Node::managed(&[]), Node::valkey(&[]));
    data::strings(&mut source.connect(), "", 1000);
    let (far, near) = (Proxy::start(source.port, Duration::from_millis(80)), Proxy::start(target.port, Duration::ZERO));
    let writer = Writer::start(source.connect(), 3);
    let follower = Running::following(&far.url(), &near.url(), &["--timeout=2s"]);
    for (key, proxy, link, reason) in [
        (1, &far, Link::Cut, Reason::SourceUnavailable),
        (2, &far, Link::Silent, Reason::SourceUnavailable),
        (3, &near, Link::Cut, Reason::TargetUnavailable),
    ] {
        proxy.set(link);
        source.run(&format!("DEL {key}"));
        assert!(follower.wait_for(State::Interrupted, Some(reason)).lag_seconds > 0.0);
        proxy.set(Link::Up);
        follower.wait_for(State::Following, None);
        assert!(!target.query::<bool>(&format!("EXISTS {key}")));
    }
    writer.wait_for_more();
    drop(writer);
    data::wait_until_equal(&[source.port], &[target.port]);
    follower.wait_until(|status| status.lag_seconds == 0.0 && status.pending_keys == 0);
}

#[test]
fn a_restart_of_the_follower_or_of_the_target_is_made_up_for() {
    let (source, mut target) = (Node::redis(&[]), Node::redis(&[]));
    data::strings(&mut source.connect(), "", 100);
    drop(Running::following(&source.url(), &target.url(), &[]));
    source.run("DEL 1; SET 2 changed; SELECT 3; SET new 1");
    let _follower = Running::following(&source.url(), &target.url(), &[]);
    data::assert_equal(&[source.port], &[target.port]);
    target.restart();
    data::wait_until_equal(&[source.port], &[target.port]);
}

#[test]
fn a_cut_in_the_middle_of_a_large_collection_leaves_the_old_one_and_no_litter() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    data::collections(&mut source.connect(), "", 10_000);
    source.run("DEL hash zset list");
    target.run("SADD set old");
    let link = Proxy::start(source.port, Duration::ZERO);
    link.cut_after(120_000);
    let follower = Running::start(&link.url(), &target.url(), &[]);
    follower.wait_for(State::Interrupted, Some(Reason::SourceUnavailable));
    assert_eq!((target.query::<u64>("SCARD set"), target.keys()), (1, 2));
    link.set(Link::Up);
    follower.wait_for(State::Following, None);
    data::assert_equal(&[source.port], &[target.port]);
}
