//! What is copied.

use std::time::{Duration, Instant};

use ringcache_e2e::{
    data::{self, DEADLINE, Writer, query},
    process,
    proxy::Proxy,
    wait,
};
use ringcache_follow::{Reason, State};

use crate::{
    running::{Running, copy_once, once},
    servers::Node,
};

#[test]
fn one_copy_brings_every_kind() {
    let (source, target) = (Node::managed(&[]), Node::valkey(&[]));
    data::everything(&mut source.connect());
    target.run("SET string:1 outdated; SADD large:list outdated");
    let status = copy_once(&source.url(), &target.url(), &[]);
    data::assert_equal(&[source.port], &[target.port]);
    let keys = source.keys() + 105 + 119;
    assert_eq!(status.copied_keys, keys, "the check copies nothing that is equal");
}

#[test]
fn another_kind_is_skipped_by_name_and_leaves_no_old_value() {
    let (source, target) = (Node::newest_redis(), Node::valkey(&[]));
    source.run("SET a 1; VADD shapes VALUES 1 1 a");
    target.run("SET shapes outdated");
    let skipped = &copy_once(&source.url(), &target.url(), &[]).skipped["vectorset"];
    assert_eq!((skipped.keys, &skipped.names[..], target.keys()), (1, &["shapes".into()][..], 1));
}

#[test]
fn a_stream_comes_with_its_ids_its_groups_and_what_is_pending() {
    let (source, target) = (Node::valkey(&[]), Node::ringcache(&[]));
    (1..3000).for_each(|id| source.run(&format!("XADD jobs {id}-1 number {id} number again")));
    source.run("XDEL jobs 2999-1; XGROUP CREATE jobs workers 0; XGROUP CREATECONSUMER jobs workers idle");
    source.run(
        "XREADGROUP GROUP workers ann COUNT 2500 STREAMS jobs >; XACK jobs workers 1-1; XCLAIM jobs workers bob 0 7-1",
    );
    source.run("XGROUP CREATE empty readers $ MKSTREAM; XADD trimmed MAXLEN 0 5-5 a b");
    copy_once(&source.url(), &target.url(), &[]);
    let reads = "XRANGE jobs - +;XPENDING jobs workers;XINFO GROUPS jobs;XINFO GROUPS empty;XADD jobs 2999-* a b;XADD trimmed 5-* a b";
    for read in reads.split(';') {
        assert_eq!(target.query::<redis::Value>(read), source.query::<redis::Value>(read), "{read}");
    }
    let claimed: Vec<(String, String, u64, u64)> = target.query("XPENDING jobs workers - + 9 bob");
    assert_eq!((claimed.len(), claimed[0].3), (1, 2));
}

#[test]
fn fields_keep_their_deadlines() {
    let (source, target) = (Node::valkey(&[]), Node::valkey(&[]));
    for (prefix, members) in [("small:", 3), ("large:", 3000)] {
        data::collections(&mut source.connect(), prefix, members);
        source.run(&format!("HPEXPIREAT {prefix}hash {} FIELDS 1 1", DEADLINE - 5));
    }
    copy_once(&source.url(), &target.url(), &[]);
    for key in ["small:hash", "large:hash"] {
        assert_eq!(target.query::<Vec<i64>>(&format!("HPEXPIRETIME {key} FIELDS 2 0 1")), [-1, DEADLINE as i64 - 5]);
    }
}

#[test]
fn writes_deletes_expiries_and_flushes_are_followed_in_resp3_and_resp2() {
    for missing in [&[][..], &["HELLO"]] {
        let (source, target) = (Node::managed(missing), Node::redis(&[]));
        let follower = Running::following(&source.url(), &target.url(), &[]);
        Writer::start(source.connect(), 4).wait_for_more();
        source.run("SELECT 9; SET moved 1; MOVE moved 10; SET a 1; RENAME a b");
        data::wait_until_equal(&[source.port], &[target.port]);
        assert_eq!(follower.status().sweeps, 1);

        source.run("SELECT 1; FLUSHDB");
        data::wait_until_equal(&[source.port], &[target.port]);
        source.run("FLUSHALL");
        wait::until("the flush", || !target.query::<String>("INFO keyspace").contains("keys="));
        assert_eq!(follower.wait_for(State::Following, None).errors, 0);
    }
}

#[test]
fn a_source_that_gives_only_the_time_left_still_gives_deadlines() {
    let (source, target) = (Node::managed(&["PEXPIRETIME"]), Node::redis(&[]));
    source.run(&format!("SET a 1 PXAT {DEADLINE}"));
    copy_once(&source.url(), &target.url(), &[]);
    assert!(target.query::<u64>("PEXPIRETIME a").abs_diff(DEADLINE) < 5000);
}

#[test]
fn keys_outside_the_patterns_and_the_database_are_left_alone() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    source.run("MSET page:1 a session:1 b other c; SELECT 1; SET page:2 d");
    target.run("SET own 1; SELECT 1; SET page:1 own");
    let _follower = Running::following(&(source.url() + "/0"), &target.url(), &["--match=page:*", "--match=s*:?"]);
    source.run("MSET own 2 session:22 e page:1 f; SET session:3 g");
    wait::until("the last write", || target.query("EXISTS session:3"));
    let mut keys: Vec<String> = target.query("KEYS *");
    keys.sort();
    assert_eq!(keys, ["own", "page:1", "session:1", "session:3"]);
    source.run("FLUSHALL");
    wait::until_equal("the flush", 1, || target.keys());
    let mut second = target.connect();
    query::<()>(&mut second, "SELECT 1");
    assert_eq!(query::<Vec<Option<String>>>(&mut second, "MGET page:1 page:2"), [Some("own".into()), None]);
}

#[test]
fn a_large_collection_is_never_seen_in_part() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    data::collections(&mut source.connect(), "", 6000);
    let link = Proxy::start(source.port, Duration::from_millis(20));
    let follower = Running::start(&link.url(), &target.url(), &[]);
    let (mut writer, mut reader, mut lists) = (source.connect(), target.connect(), 0);
    // The list turns round while its pages are read, so pages of different moments would repeat some members.
    wait::until("several copies of the list", || {
        query::<()>(&mut writer, "LMOVE list list RIGHT LEFT");
        assert!([0, 6000].contains(&query(&mut reader, "HLEN hash")));
        let list: Vec<String> = query(&mut reader, "LRANGE list 0 -1");
        assert_eq!(list.iter().collect::<std::collections::HashSet<_>>().len(), list.len());
        assert!([0, 6000].contains(&list.len()));
        lists += usize::from(!list.is_empty());
        lists > 0 && follower.status().copied_keys >= 6
    });
    data::wait_until_equal(&[source.port], &[target.port]);
}

#[test]
fn a_busy_key_is_sent_once_for_many_changes() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    let link = Proxy::start(target.port, Duration::ZERO);
    let _follower = Running::following(&source.url(), &link.url(), &[]);
    let (mut writer, started) = (source.connect(), Instant::now());
    (0..3000).for_each(|number| query(&mut writer, &format!("SETRANGE busy 100000 {number}")));
    data::wait_until_equal(&[source.port], &[target.port]);
    let (copies, allowed) = (link.bytes() / 100_000, started.elapsed().as_millis() as usize / 100 + 2);
    assert!(copies <= allowed, "{copies} copies");
}

#[test]
fn reads_keep_to_their_bound() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    data::strings(&mut source.connect(), "", 500);
    let started = Instant::now();
    let _follower = Running::following(&source.url(), &target.url(), &["--max-reads=1000"]);
    assert_eq!(target.keys(), 500);
    let commands: f64 = process::info(&mut source.connect(), "total_commands_processed").parse().unwrap();
    // The first second goes to the probe, and reads nothing.
    assert!(commands - 500.0 < 1000.0 * (started.elapsed().as_secs_f64() - 0.5), "{commands} commands");
}

#[test]
fn what_the_target_cannot_hold_is_reported() {
    let (source, target) = (Node::valkey(&[]), Node::managed(&["SADD"]));
    source.run("SET a 1; SADD refused a");
    target.run("SET refused outdated");
    let (status, failure) = once(&source.url(), &target.url(), &[]);
    assert_eq!(failure, Some(Reason::KeysRefused));
    assert_eq!(status.refused["error at the target"].names, ["refused"]);
    assert_eq!(target.query::<Vec<String>>("KEYS *"), ["a"]);

    let target = Node::redis(&["--databases", "2"]);
    source.run("SELECT 5; MSET a 1 b 2");
    let (status, failure) = once(&source.url(), &target.url(), &[]);
    assert_eq!((failure, status.refused["database 5"].keys), (Some(Reason::KeysRefused), 2));
}

#[test]
fn the_check_passes_beside_writes_and_fails_for_a_target_that_evicts() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    data::strings(&mut source.connect(), "", 1000);
    let writer = Writer::start(source.connect(), 1);
    writer.wait_for_more();
    copy_once(&source.url(), &target.url(), &[]);
    drop(writer);

    let small = Node::ringcache(&["--max-entries", "500"]);
    assert_eq!(once(&source.url(), &small.url(), &["--match=[0-9]*"]).1, Some(Reason::KeysDiffer));
}

#[test]
fn odd_keys_among_many_short_strings_are_copied_whole() {
    let (source, target) = (Node::redis(&[]), Node::redis(&[]));
    let mut connection = source.connect();
    data::strings(&mut connection, "", 30_000);
    for length in [0, 2047, 2048, 2049, 100_000] {
        for copy in 0..3 {
            redis::cmd("SET").arg(format!("{length}:{copy}")).arg(vec![7u8; length]).exec(&mut connection).unwrap();
        }
    }
    data::collections(&mut connection, "", 3);
    source.run(&format!("PEXPIREAT 1 {DEADLINE}"));
    let _follower = Running::following(&source.url(), &target.url(), &[]);
    data::assert_equal(&[source.port], &[target.port]);
    let calls: String = source.query("INFO commandstats");
    assert!(calls.contains("cmdstat_getrange"), "no string was read without being measured");
}
