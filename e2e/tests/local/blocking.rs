//! Clients that wait for data: their order, their end, and what they outlive.

use std::{collections::BTreeSet, net::Shutdown, thread};

use ringcache_e2e::{local::LocalCluster, process::Signal, wait};

use crate::{
    standalone,
    wire::{Wire, encode},
};

fn blocked_clients(port: u16) -> usize {
    let info = Wire::to(port).run("INFO clients");
    info.split("blocked_clients:").nth(1).and_then(|rest| rest.split('\\').next()?.parse().ok()).expect("a count")
}

/// Returns when the client is in line.
fn block(port: u16, line: &str) -> Wire {
    let (mut wire, before) = (Wire::to(port), blocked_clients(port));
    wire.write(&encode(&line.split(' ').collect::<Vec<_>>()));
    wait::until("the client to block", || blocked_clients(port) > before);
    wire
}

fn plain_ports(cluster: &LocalCluster) -> Vec<u16> {
    cluster.nodes().iter().map(|node| node.ports.plain).collect()
}

#[test]
fn every_blocking_command_is_woken_on_any_node_by_any_way_of_adding() {
    let cluster = LocalCluster::start("shards: 3");
    let ports = plain_ports(&cluster);
    let mut wire = Wire::to(ports[0]);
    let entry = "*1 *2 $1 s *1 *2 $3 1-1 *2 $1 f $1 v";
    for port in ports {
        for (setup, waits, write, expected) in [
            ("PING", "BLPOP a b c 0", "RPUSH c x y", "*2 $1 c $1 x"),
            ("RPUSH b x y", "BRPOP a c 0", "RENAME b a", "*2 $1 a $1 y"),
            ("PING", "BLMOVE a b LEFT RIGHT 0", "EVAL redis.call('RPUSH','a','x') 0", "$1 x"),
            ("RPUSH c x", "BRPOPLPUSH a b 0", "LMOVE c a LEFT LEFT", "$1 x"),
            ("RPUSH c 2 1", "BLMPOP 0 2 a b LEFT COUNT 5", "SORT c STORE b", "*2 $1 b *2 $1 1 $1 2"),
            ("PING", "BZPOPMIN a b 0", "ZADD b 2 y 1 x", "*3 $1 b $1 x $1 1"),
            ("ZADD c 2 y 1 x", "BZPOPMAX a 0", "ZUNIONSTORE a 1 c", "*3 $1 a $1 y $1 2"),
            ("PING", "BZMPOP 0 1 a MIN", "ZINCRBY a 1 x", "*2 $1 a *1 *2 $1 x $1 1"),
            ("XADD s 1-0 old v", "XREAD BLOCK 0 STREAMS a s $ $", "XADD s 1-1 f v", entry),
            ("XGROUP CREATE s g 0 MKSTREAM", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "XADD s 1-1 f v", entry),
            (
                "XGROUP CREATE s g 0 MKSTREAM",
                "XREADGROUP GROUP g c BLOCK 0 STREAMS s >",
                "XGROUP DESTROY s g",
                "-NOGROUP",
            ),
            ("XGROUP CREATE s g 0 MKSTREAM", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "FLUSHALL", "-NOGROUP"),
            ("SET b x", "BLMOVE a b LEFT LEFT 0", "RPUSH a x", "-WRONGTYPE"),
        ] {
            ["FLUSHALL", setup].into_iter().for_each(|line| assert!(!wire.run(line).starts_with('-')));
            let mut waiter = block(port, waits);
            wire.run(write);
            let reply = waiter.reply();
            assert!(reply.starts_with(expected), "{waits}: {reply}");
        }
    }
}

#[test]
fn waiters_of_all_nodes_are_served_in_order_and_those_that_left_take_nothing() {
    let cluster = LocalCluster::start("shards: 2");
    let ports = plain_ports(&cluster);
    let mut waiters: Vec<_> = ports.iter().cycle().take(12).map(|&port| block(port, "BLPOP jobs 0")).collect();
    waiters.drain(..2).for_each(|gone| gone.0.get_ref().shutdown(Shutdown::Both).unwrap());
    wait::until_equal("two to leave", 10, || ports.iter().map(|&port| blocked_clients(port)).sum::<usize>());
    let mut wire = Wire::to(ports[0]);
    wire.expect(&[("SET jobs other", "+OK"), ("DEL jobs", ":1"), ("RPUSH jobs 0 1 2 3 4 5 6 7 8 9 left", ":11")]);
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.reply(), format!("*2 $4 jobs $1 {number}"));
    }
    wire.expect(&[("LRANGE jobs 0 -1", "*1 $4 left")]);
}

#[test]
fn a_client_is_unblocked_through_any_node_and_then_gets_its_next_replies() {
    let cluster = LocalCluster::start("shards: 2");
    let (port, mut other) = (cluster.replicas(0)[0].ports.plain, Wire::to(cluster.primary(1).ports.plain));
    let mut wire = Wire::to(port);
    let id = wire.run("CLIENT ID")[1..].to_owned();
    for (how, expected) in [("TIMEOUT", "*-1"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        wire.write(b"BLPOP jobs 0\r\nPING\r\n");
        wait::until("the flag", || Wire::to(port).run(&format!("CLIENT LIST ID {id}")).contains("flags=b"));
        assert_eq!(other.run(&format!("CLIENT UNBLOCK {id} {how}")), ":1");
        assert_eq!([wire.reply(), wire.reply()], [expected, "+PONG"]);
    }
    assert_eq!(other.run(&format!("CLIENT UNBLOCK {id}")), ":0");
}

#[test]
fn waiters_go_on_through_a_crash_and_a_scale_out_and_pass_over_a_frozen_node() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let port = cluster.replicas(0)[0].ports.plain;
    let mut waiters: Vec<_> = (0..40).map(|number| block(port, &format!("BLPOP jobs{number} 0"))).collect();
    cluster.fail_over(1, |primary| primary.signal(Signal::KILL));
    cluster.edit("shards: 3, replicasPerShard: 1");
    wait::until("three shards", || cluster.is_ready().is_ok() && cluster.ring().shards.len() == 3);
    let mut wire = Wire::to(cluster.primary(0).ports.plain);
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(wire.run(&format!("RPUSH jobs{number} x")), ":1");
        assert!(waiter.reply().ends_with(&format!("jobs{number} $1 x")));
    }

    let frozen = &cluster.replicas(2)[0];
    let (_first, mut second) = (block(frozen.ports.plain, "BLPOP last 0"), block(port, "BLPOP last 0"));
    frozen.signal(Signal::STOP);
    wire.run("RPUSH last x");
    assert_eq!(second.reply(), "*2 $4 last $1 x");
    frozen.signal(Signal::CONT);
}

#[test]
fn under_quorum_each_acknowledged_job_is_handed_out_once_through_crashes_and_scaling() {
    let spec = |shards| format!("shards: {shards}, replicasPerShard: 2, writeConcern: Quorum, evictOnly: Nothing");
    let cluster = LocalCluster::start(&spec(3));
    let port = cluster.replicas(0)[0].ports.plain;
    let mut producer = Wire::to(port);
    producer.expect(&[
        ("XGROUP CREATE events g 0 MKSTREAM", "+OK"),
        ("CONFIG GET maxmemory-policy", "*2 $16 maxmemory-policy $10 noeviction"),
    ]);
    let work = |line: &'static str| {
        let mut wire = Wire::to(port);
        let job = move || wire.run(line).rsplit(' ').next().map(String::from).filter(|job| job != "end");
        thread::spawn(move || std::iter::from_fn(job).collect::<Vec<_>>())
    };
    let pops = ["BLPOP a b 0", "BLMOVE b done LEFT RIGHT 0", "XREADGROUP GROUP g c COUNT 1 BLOCK 0 STREAMS events >"];
    let (workers, mut sent) = ([pops, pops].concat().into_iter().map(work).collect::<Vec<_>>(), BTreeSet::new());
    thread::scope(|scope| {
        let faults = scope.spawn(|| {
            for shard in 1..3 {
                cluster.fail_over(shard, |primary| primary.signal(Signal::KILL));
                cluster.wait_ready();
            }
            cluster.edit(&spec(4));
            wait::until("four shards", || cluster.is_ready().is_ok() && cluster.ring().shards.len() == 4);
        });
        while !faults.is_finished() {
            let job = sent.len().to_string();
            let reply = producer.run(&format!("{} {job}", ["RPUSH a", "RPUSH b", "XADD events * job"][sent.len() % 3]));
            assert!(!reply.starts_with('-'), "{reply}");
            sent.insert(job);
            thread::sleep(crate::PACE);
        }
    });
    wait::until_equal("the lists to empty", ":0", || producer.run("EXISTS a b"));
    for line in ["RPUSH b end end end end", "XADD events * job end", "XADD events * job end"] {
        producer.run(line);
    }
    let mut taken: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(sent));
}

#[test]
fn a_crowd_of_waiters_holds_up_nobody_and_lines_have_a_limit() {
    let (server, _ports) = standalone(&[]);
    let join = |_| {
        let mut wire = Wire::to(server.port);
        wire.write(b"XREAD BLOCK 0 STREAMS news $\r\n");
        wire
    };
    let mut crowd: Vec<_> = (0..500).map(join).collect();
    wait::until_equal("all to block", 500, || blocked_clients(server.port));
    let (mut wire, keys) = (Wire::to(server.port), (0..600).map(|number| format!("{number:060000}")));
    let reply = wire.call(&Vec::from_iter(["BLPOP".into()].into_iter().chain(keys).chain(["0".into()])));
    assert!(reply.starts_with("-OOM the clients that are blocked"), "{reply:.100}");
    wire.expect(&[("BLPOP other 0.01", "*-1"), ("XADD news 1-1 f v", "$3 1-1")]);
    crowd.iter_mut().for_each(|reader| assert!(reader.reply().ends_with("1-1 *2 $1 f $1 v")));
}

#[test]
fn waiters_do_not_keep_the_memory_of_their_earlier_requests_from_others() {
    let (server, _ports) = standalone(&["--max-memory=8Mi"]);
    let (mut other, result) = (Wire::to(server.port), "r".repeat(300_000));
    // Together these buffers are several times the clients' pool.
    let work = |number: usize| {
        let mut worker = Wire::to(server.port);
        let store = encode(&["SET", "result", &result[..[50_000, 100_000, 300_000][number % 3]]]);
        worker.write(
            &[&store[..], b"BLPOP jobs 0\r\n", &encode(&["ECHO", "behind"]), b"*2\r\n$4\r\nECHO\r\n$4\r\nha"].concat(),
        );
        assert_eq!(worker.reply(), "+OK");
        worker
    };
    let mut workers: Vec<_> = (0..400).map(work).collect();
    wait::until_equal("all to block", 400, || blocked_clients(server.port));
    assert_eq!(other.call(&["SET", "large", &result]), "+OK");
    other.expect(&[(&format!("RPUSH jobs{}", " job".repeat(400)), ":400")]);
    for worker in &mut workers {
        worker.write(b"lf\r\n");
        assert_eq!([(); 3].map(|()| worker.reply()), ["*2 $4 jobs $3 job", "$6 behind", "$4 half"]);
    }
}

#[test]
fn a_waiter_whose_further_requests_hold_up_others_is_disconnected() {
    let (server, _ports) = standalone(&["--max-memory=8Mi"]);
    let (mut hog, mut modest, value) = (Wire::to(server.port), Wire::to(server.port), "v".repeat(1_000_000));
    modest.write(b"BLPOP jobs 0\r\n");
    hog.write(&[&b"BLPOP other 0\r\n"[..], &encode(&["SET", "k", &value]).repeat(35)].concat());
    assert_eq!(Wire::to(server.port).call(&["SET", "large", &value.repeat(7)]), "+OK");
    assert!(hog.reply().contains("holds memory that others are waiting for"));
    Wire::to(server.port).expect(&[("RPUSH jobs job", ":1")]);
    assert_eq!(modest.reply(), "*2 $4 jobs $3 job");
}
