//! The status never says that all is well while the copy is not.

use ringcache_e2e::{
    data::{self, Writer},
    wait,
};
use ringcache_follow::{Reason, State};

use crate::{
    running::{Running, copy_once},
    servers::Node,
};

#[test]
fn a_replica_that_has_lost_its_primary_is_not_followed_until_that_is_back() {
    let (mut primary, target) = (Node::valkey(&["--repl-diskless-sync-delay", "0"]), Node::ringcache(&[]));
    let replica = Node::valkey(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    primary.run("SET a 1");
    let follower = Running::following(&replica.url(), &target.url(), &["--extra-keys=delete"]);
    primary.kill();
    let status = follower.wait_for(State::Interrupted, Some(Reason::SourceCutOff));
    assert!(status.lag_seconds > 0.0 && !status.switch.safe);
    primary.restart();
    primary.run("SET b 1");
    data::wait_until_equal(&[primary.port], &[target.port]);
    follower.wait_until(|status| status.switch.safe);
}

#[test]
fn a_target_that_is_too_small_is_said_to_be_with_the_number_of_keys_that_it_lacks() {
    let (source, target) = (Node::valkey(&[]), Node::ringcache(&["--max-entries", "600"]));
    data::strings(&mut source.connect(), "", 1000);
    let status = Running::start(&source.url(), &target.url(), &[]).wait_until(|it| it.state == State::Following);
    assert_eq!((status.reason, status.evicted_keys), (Some(Reason::KeysEvicted), source.keys() - target.keys()));
    assert_eq!((status.switch.safe, &*status.switch.reason), (false, "KeysEvicted"));
}

#[test]
fn commands_and_kinds_that_ringcache_lacks_stand_in_the_way_until_they_are_out_of_use() {
    let (source, target) = (Node::newest_redis(), Node::ringcache(&[]));
    source.run("SET a 1; DUMP a; VADD shapes VALUES 1 1 a; CLIENT LIST");
    let follower = Running::start(&source.url(), &target.url(), &[]);
    let status = follower.wait_until(|status| !status.lacking_commands.is_empty() || status.copied_keys > 0);
    assert_eq!(Vec::from_iter(status.lacking_commands), [("dump".into(), 1), ("vadd".into(), 1)]);
    let message =
        "some kinds of key are skipped (vectorset: 1); the source's clients use DUMP, VADD, which the target lacks";
    follower.wait_until(|status| status.switch.message == message);
    source.run("FLUSHALL; CONFIG RESETSTAT");
    follower.wait_until(|status| status.switch.safe);
}

#[test]
fn a_source_without_tracking_is_swept_again_and_again_and_its_lag_is_zero_only_while_nothing_writes() {
    let (source, target) = (Node::managed(&["CLIENT"]), Node::redis(&[]));
    source.run("SET a 1; SET b 1");
    assert_eq!(copy_once(&source.url(), &target.url(), &[]).copied_keys, 2);
    let (writer, follower) = (Writer::start(source.connect(), 1), Running::start(&source.url(), &target.url(), &[]));
    follower.wait_until(|status| {
        status.reason == Some(Reason::NoTracking) && status.sweeps > 1 && status.lag_seconds > 0.5
    });
    drop(writer);
    source.run("DEL a; SET b 2");
    wait::until_equal("the change", "2", || target.query::<String>("GET b"));
    follower.wait_until(|status| status.lag_seconds == 0.0 && status.state == State::Following);
    data::assert_equal(&[source.port], &[target.port]);
}

#[test]
fn the_first_copy_ends_under_steady_writes_to_the_same_keys() {
    let (source, target) = (Node::valkey(&[]), Node::ringcache(&[]));
    data::strings(&mut source.connect(), "", 50_000);
    data::collections(&mut source.connect(), "", 20_000);
    let (mut connection, follower) = (source.connect(), Running::start(&source.url(), &target.url(), &[]));
    let mut turn = 0;
    wait::until("the copy to end", || {
        let mut pipeline = redis::pipe();
        turn += 1;
        (0..500).for_each(|n| _ = pipeline.set((turn * 500 + n) * 7919 % 50_000, turn));
        pipeline.zadd("zset", "busy", turn).exec(&mut connection).unwrap();
        follower.status().state == State::Following
    });
    data::wait_until_equal(&[source.port], &[target.port]);
}
