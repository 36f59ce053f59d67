//! What job queues ask of a server, and what two real ones get done.

use std::{
    io::{BufRead, BufReader, Read, Write},
    process::{Command, Stdio},
};

use ringcache_e2e::process::cpu_time;

use crate::{
    load::{CONNECTIONS, Load, Wire, in_turns, socket},
    report::Table,
    servers::{Cluster, Product, Running},
};

const JOB: &[u8] = b"*2\r\n$4\r\njobs\r\n$3\r\njob\r\n";

/// Pushes one job at a time to a list on which many workers are blocked. The one that gets it blocks again.
fn hand_out(server: &Running, jobs: u64) -> f64 {
    let (mut producer, mut workers) = (Wire::to(server.port()), [(); CONNECTIONS].map(|()| socket(server.port())));
    let (mut reply, before) = ([0; JOB.len()], cpu_time(server.pid()));
    for _ in 0..jobs.div_ceil(CONNECTIONS as u64) {
        workers.iter_mut().for_each(|worker| worker.write_all(b"BLPOP jobs 0\r\n").expect("the server takes requests"));
        for _ in &workers {
            producer.resp(&[b"RPUSH", b"jobs", b"job"], &[]);
            producer.exchange(|_| ());
        }
        workers.iter_mut().for_each(|worker| worker.read_exact(&mut reply).expect("a job"));
        assert_eq!(reply, JOB);
    }
    jobs as f64 / (cpu_time(server.pid()) - before).as_secs_f64()
}

pub fn one_shard(scale_down: u64) -> Table {
    let mut table = Table::with_ratio(&["Per CPU-second", "ringcache", &Product::Valkey.title()]);
    let servers = [Product::Ringcache, Product::Valkey].map(Product::start);
    let rounds = in_turns::<2>(|turn| hand_out(&servers[turn], 20_000 / scale_down.min(4)));
    table.compare_rates("RPUSH with a blocked BLPOP, no pipeline", &rounds);
    for server in &servers {
        let mut wire = Wire::to(server.port());
        wire.resp(&[b"XGROUP", b"CREATE", b"events", b"workers", b"0", b"MKSTREAM"], &[]);
        wire.exchange(|_| ());
    }
    for (name, command) in [
        ("XADD of two fields, pipeline 32", "XADD events * event completed job __rand_int__"),
        ("XREADGROUP of one entry, pipeline 32", "XREADGROUP GROUP workers one COUNT 1 STREAMS events >"),
    ] {
        let load = Load { requests: 150_000 / scale_down.min(4), ..Load::new(command, 32, scale_down) };
        table.compare_rates(
            name,
            &in_turns::<2>(|turn| load.per_cpu_second(servers[turn].port(), &[servers[turn].pid()])),
        );
    }
    table
}

/// The programs are those that `e2e/apps/install` has put in the folder `RINGCACHE_APPS`.
pub fn libraries(scale_down: u64) -> Table {
    let (folder, backlog) =
        (std::env::var("RINGCACHE_APPS").expect("run this with `make bench`"), 100_000 / scale_down);
    let mut table = Table::with_ratio(&["Jobs a second", "Three shards", &format!("One {}", Product::Valkey.title())]);
    for (name, interpreter, program, queue) in [
        ("Laravel", "php", "php/rate.php", "rate"),
        ("BullMQ", "node", "node/rate.js", "rate"),
        ("BullMQ, with a hash tag", "node", "node/rate.js", "{rate}"),
    ] {
        let (ours, valkey) = (Cluster::start(3, 0), Product::Valkey.start());
        let mut children = [ours.port, valkey.port()].map(|port| {
            let mut command = Command::new(interpreter);
            command.current_dir(&folder).args([program, &port.to_string(), &backlog.to_string(), queue]);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("the program starts")
        });
        let mut work_for_a_second = |turn: usize| {
            let (child, mut rate) = (&mut children[turn], String::new());
            let (input, output) = child.stdin.as_mut().zip(child.stdout.as_mut()).expect("pipes");
            writeln!(input, "1").and_then(|()| BufReader::new(output).read_line(&mut rate)).expect("the program runs");
            rate.trim().parse().expect("a rate")
        };
        // The first answers come once the backlogs are there.
        let _: [f64; 2] = [0, 1].map(&mut work_for_a_second);
        table.compare_rates(name, &in_turns::<2>(work_for_a_second));
        children.iter_mut().for_each(|child| assert!(child.wait().expect("the program ends").success()));
    }
    table
}
