//! The programs of `e2e/clients/`, with their default settings, through a scale-out, a hand-over and a crash.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use ringcache_e2e::{checker::Checker, local::LocalCluster, process::Signal, wait};

const ON_BOTH_PORTS: [&str; 8] =
    ["redis-py", "redis-py-cache", "ioredis", "node-redis", "go-redis", "rueidis", "jedis", "lettuce"];
const ON_THE_PLAIN_PORT: [&str; 2] = ["django", "keyv"];
const PACE: Duration = Duration::from_millis(30);

#[derive(Default)]
struct Progress {
    good_rounds: u64,
    errors: Vec<String>,
}

struct Client {
    label: String,
    progress: Arc<Mutex<Progress>>,
    thread: JoinHandle<()>,
}

/// Sets the flag that ends the clients, also when the test fails.
struct Stop(Arc<AtomicBool>);

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// A client would otherwise go on reconnecting after a test that failed.
struct Program(Child);

impl Drop for Program {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

fn command(name: &str, mode: &str, port: u16) -> Command {
    let folder = std::env::var("RINGCACHE_CLIENTS").expect("run this with `make clients`");
    let mut command = Command::new(format!("{folder}/bin/{name}"));
    command.args([mode, &port.to_string()]);
    command
}

fn start(name: &str, mode: &str, port: u16, stop: &Stop) -> Client {
    let mut command = command(name, mode, port);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let (label, progress) = (format!("{name} on the {mode} port"), Arc::new(Mutex::new(Progress::default())));
    let (shared, stop, who) = (progress.clone(), stop.0.clone(), label.clone());
    let thread = thread::spawn(move || {
        let Program(child) = &mut Program(command.spawn().unwrap());
        let (mut input, mut answers) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
        let mut acknowledged = 0;
        for round in (1..).take_while(|_| !stop.load(Relaxed)) {
            writeln!(input, "{round}").unwrap();
            let answer = answers.next().unwrap_or_else(|| panic!("{who} ended")).unwrap();
            match answer.strip_prefix("ok ") {
                Some(values) => {
                    // A round that failed may have stored some of its values.
                    let right = |value: &&str| (acknowledged..round).contains(&value.parse().unwrap_or(0));
                    assert_eq!(
                        values.split(' ').filter(right).count(),
                        40,
                        "{who}, after round {acknowledged}: {values}"
                    );
                    acknowledged = round;
                    shared.lock().unwrap().good_rounds += 1;
                }
                None => shared.lock().unwrap().errors.push(answer),
            }
            thread::sleep(PACE);
        }
    });
    Client { label, progress, thread }
}

/// Waits until every client works, and returns the errors that they met since the last call.
fn settle(clients: &[Client]) -> Vec<(&str, String)> {
    for client in clients {
        let rounds = || client.progress.lock().unwrap().good_rounds;
        let before = rounds();
        wait::until_ok(&client.label, || {
            assert!(!client.thread.is_finished(), "{} has failed", client.label);
            if rounds() >= before + 3 { Ok(()) } else { Err(client.progress.lock().unwrap().errors.last().cloned()) }
        });
    }
    let errors = |client: &Client| std::mem::take(&mut client.progress.lock().unwrap().errors);
    clients.iter().flat_map(|client| errors(client).into_iter().map(|error| (&*client.label, error))).collect()
}

#[test]
fn every_client_reads_what_it_wrote_through_a_scale_out_and_failovers() {
    let spec = |shards| format!("shards: {shards}, replicasPerShard: 2, writeConcern: Quorum");
    let cluster = LocalCluster::start(&spec(3));
    let (node, stop) = (cluster.replicas(0).remove(0), Stop(Arc::default()));
    let plain =
        ON_BOTH_PORTS.iter().chain(&ON_THE_PLAIN_PORT).map(|name| start(name, "plain", node.ports.plain, &stop));
    let clients: Vec<_> =
        plain.chain(ON_BOTH_PORTS.map(|name| start(name, "cluster", node.ports.cluster, &stop))).collect();
    let redis_rs = Checker::start(&node.both_ports(), 4000, Duration::from_millis(5));
    assert_eq!(settle(&clients), []);

    cluster.edit(&spec(4));
    cluster.wait_ready();
    assert_eq!(settle(&clients), []);

    for (shard, signal) in [(1, Signal::TERM), (2, Signal::KILL)] {
        cluster.fail_over(shard, |primary| primary.signal(signal));
        cluster.wait_ready();
        // A cluster client has its own connection to the node that ends, and may report that it broke.
        let errors = settle(&clients);
        println!("{signal:?}: {errors:#?}");
        assert!(errors.iter().all(|(who, _)| who.contains("cluster")), "{errors:#?}");
    }
    drop(stop);
    clients.into_iter().for_each(|client| client.thread.join().unwrap());
    redis_rs.finish().assert_nothing_lost();
}

#[test]
fn the_manuals_leases_from_python_work() {
    let (manual, program) = (include_str!("../../docs/patterns.md"), include_str!("../clients/python/leases.py"));
    assert!(manual.contains(&format!("```python\n{program}```")), "the manual differs from clients/python/leases.py");
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0");
    assert!(command("leases", "plain", cluster.primary(0).ports.plain).status().unwrap().success());
}

#[test]
fn glide_reads_from_the_replica_in_its_zone() {
    let cluster = LocalCluster::start_with("shards: 1, replicasPerShard: 2", &["--zones", "3"]);
    let hits = || cluster.replicas(0).iter().map(|replica| replica.metric("cache_hits_total")).collect::<Vec<_>>();
    for (index, replica) in cluster.replicas(0).iter().enumerate() {
        let (before, mut glide) = (hits(), command("glide", "cluster", cluster.primary(0).ports.cluster));
        assert!(glide.env("ZONE", replica.zone.as_ref().unwrap()).status().unwrap().success());
        let after = hits();
        assert_eq!([index, 1 - index].map(|index| after[index] - before[index]), [100.0, 0.0]);
    }
}
