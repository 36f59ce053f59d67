//! Warm restarts, of one node and of a cluster.

use std::{
    fs::{self, File},
    path::Path,
    process::Command,
    time::Instant,
};

use ringcache_e2e::{
    data,
    local::{LocalCluster, Node, http},
    process::{self, PortBlock, Server, Signal, binary},
    wait,
};
use tempfile::TempDir;

use crate::wire::Wire;

const KEYS: usize = 5000;

/// One node's data folder and log, over several runs.
struct Home(TempDir, PortBlock);

impl Home {
    fn new() -> Self {
        Self(TempDir::new().unwrap(), PortBlock::reserve())
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(binary("cache-server"));
        command.args(["--http-port=0", "--data-dir"]).arg(self.0.path());
        command
    }

    fn start(&self, flags: &[&str]) -> (Server, Wire) {
        let server =
            Server::start(self.command().args(flags).stderr(File::create(self.path("log")).unwrap()), self.1.base);
        let mut wire = Wire::to(server.port);
        wire.expect(&[("PING", "+PONG")]);
        (server, wire)
    }

    #[track_caller]
    fn assert_logged(&self, text: &str) {
        let log = fs::read_to_string(self.path("log")).unwrap();
        assert!(log.contains(text), "{log}");
    }
}

fn stop(mut server: Server) {
    process::signal(server.child.id(), Signal::TERM);
    assert!(server.child.wait().unwrap().success());
}

fn fill(port: u16, value: &str) {
    let mut pipe = redis::pipe();
    (0..KEYS).for_each(|key| _ = pipe.set(key, value).ignore());
    pipe.exec(&mut process::connect("127.0.0.1", port).unwrap()).unwrap();
}

/// How many of the keys have the value. No key may have any other.
#[track_caller]
fn count(port: u16, value: &str) -> usize {
    let mut connection = process::connect("127.0.0.1", port).unwrap();
    let values: Vec<Option<String>> =
        redis::cmd("MGET").arg((0..KEYS).collect::<Vec<_>>()).query(&mut connection).unwrap();
    values.iter().flatten().inspect(|found| assert_eq!(*found, value)).count()
}

#[test]
fn a_clean_stop_keeps_every_key_with_its_deadline() {
    let home = Home::new();
    let (server, mut wire) = home.start(&[]);
    fill(server.port, "v");
    wire.call(&[&b"SET"[..], b"\xff large", &vec![7; 3 << 20]]);
    wire.expect(&[("SET later 1 PXAT 4102444800123", "+OK"), ("SET soon 1 PX 300", "+OK")]);
    let refused = home.command().arg("--port=0").output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("another cache-server is using it"));
    stop(server);

    let (server, mut wire) = home.start(&[]);
    assert_eq!((count(server.port, "v"), wire.call(&[&b"STRLEN"[..], b"\xff large"])), (KEYS, ":3145728".into()));
    wire.expect(&[("PEXPIRETIME later", ":4102444800123")]);
    wait::until("a key to expire", || wire.run("GET soon") == "$-1");
    stop(server);

    let (server, mut wire) = home.start(&["--max-entries=100"]);
    wire.expect(&[("DBSIZE", ":100")]);
    drop(server);
    let (_server, mut wire) = home.start(&["--snapshot-max-age=1ms"]);
    wire.expect(&[("DBSIZE", ":0")]);
    home.assert_logged("past the maximum age");
    assert!(home.path("snapshot.rejected").exists());
}

#[test]
fn a_kill_in_the_middle_of_a_snapshot_leaves_the_previous_one() {
    let home = Home::new();
    let (server, _) = home.start(&[]);
    fill(server.port, "v");
    stop(server);
    let (server, _) = home.start(&["--snapshot-interval=1ms"]);
    wait::until("a snapshot to be half written", || {
        process::signal(server.child.id(), Signal::CONT);
        Wire::to(server.port).run("PING");
        process::signal(server.child.id(), Signal::STOP);
        home.path("snapshot.partial").exists()
    });
    drop(server);
    assert_eq!(count(home.start(&[]).0.port, "v"), KEYS);
    assert!(!home.path("snapshot.partial").exists());
}

#[test]
fn a_bad_file_or_a_full_disk_is_explained_and_destroys_nothing() {
    let home = Home::new();
    let (server, _) = home.start(&[]);
    fill(server.port, &"v".repeat(200));
    stop(server);
    let good = fs::read(home.path("snapshot")).unwrap();

    let (server, mut wire) = home.start(&[]);
    std::os::unix::fs::symlink("/dev/full", home.path("snapshot.partial")).unwrap();
    wire.expect(&[("FLUSHALL", "+OK")]);
    stop(server);
    home.assert_logged("No space left on device");
    assert!(fs::read(home.path("snapshot")).unwrap() == good);

    let edited = |at: usize| [&good[..at], &[good[at] ^ 8], &good[at + 1..]].concat();
    for (bytes, cause, number) in [
        (good[..good.len() - 100].to_vec(), "it is cut short", ""),
        (edited(good.len() - 100), "a checksum is wrong", ".2"),
        (edited(11), "it has format version 9, and this release reads versions 1 to 3", ".3"),
        (b"REDIS0011".to_vec(), "it is not a ringcache snapshot", ".4"),
    ] {
        fs::write(home.path("snapshot"), &bytes).unwrap();
        let (server, mut wire) = home.start(&[]);
        wire.expect(&[("DBSIZE", ":0"), ("SET a 1", "+OK")]);
        stop(server);
        home.assert_logged(cause);
        assert!(fs::read(home.path(&format!("snapshot.rejected{number}"))).unwrap() == bytes, "{cause}");
    }
}

fn start(spec: &str, folder: &Path) -> LocalCluster {
    LocalCluster::start_with(spec, &["--data-dir", folder.to_str().unwrap()])
}

fn port(cluster: &LocalCluster) -> u16 {
    cluster.primary(0).ports.plain
}

#[test]
fn a_cluster_comes_back_warm_from_the_newest_snapshots_and_only_when_it_must() {
    let (folder, spec) = (TempDir::new().unwrap(), "shards: 2");
    let file = |member: &str| folder.path().join(member).join("snapshot");
    fill(port(&start(spec, folder.path())), "first");
    let oldest = fs::read(file("shard-0-0")).unwrap();

    let cluster = start(spec, folder.path());
    assert_eq!(count(port(&cluster), "first"), KEYS);
    cluster.wait_for_log("from a snapshot that is", 2);
    fill(port(&cluster), "second");
    cluster.wait_until_replicated(0);
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    cluster.wait_ready();
    assert_eq!(count(port(&cluster), "second"), KEYS, "a live replica beats any snapshot");
    cluster.wait_until_replicated(1);
    drop(cluster);

    fs::write(file("shard-0-0"), oldest).unwrap();
    File::options().write(true).open(file("shard-1-1")).and_then(|file| file.set_len(1000)).unwrap();
    let cluster = start(spec, folder.path());
    assert_eq!(count(port(&cluster), "second"), KEYS);
    cluster.wait_for_log("test-shard-1-1 cannot use the snapshot", 1);
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    assert_eq!(count(port(&cluster), "second"), KEYS, "replicas have what was restored");
    assert!(!cluster.log().contains("keeps it as"), "no snapshot had keys that the cache lacks");
    drop(cluster);

    let (stopped, backup) = (Instant::now(), fs::read(file("shard-1-0")).unwrap());
    wait::until("the snapshots to age", || stopped.elapsed().as_millis() > 1000);
    let cluster = start("shards: 2, persistence: {maxAge: 1s}", folder.path());
    assert_eq!(count(port(&cluster), "second"), 0);
    cluster.wait_for_log("which is past the maximum age, and keeps it as", 4);
    Wire::to(port(&cluster)).expect(&[("SAVE", "+OK")]);
    let node = cluster.node("test-shard-1-0");
    assert!(download(&node, "?file=snapshot.rejected") == backup);
    restore(&node, &backup).unwrap();
    assert_eq!(count(port(&cluster), "second"), cluster.key_counts()[1]);
    assert_ne!(cluster.key_counts()[1], 0);
}

fn download(node: &Node, query: &str) -> Vec<u8> {
    let response = http().get(format!("http://127.0.0.1:{}/snapshot{query}", node.ports.http)).call();
    response.unwrap().body_mut().with_config().limit(u64::MAX).read_to_vec().unwrap()
}

fn restore(node: &Node, file: &[u8]) -> Result<String, String> {
    let mut response = http().post(format!("http://127.0.0.1:{}/restore", node.ports.http)).send(file).unwrap();
    let text = response.body_mut().read_to_string().unwrap();
    if response.status().is_success() { Ok(text) } else { Err(text) }
}

#[test]
fn a_backup_that_is_taken_on_demand_fills_a_cache_of_another_shape_with_every_kind() {
    let folder = TempDir::new().unwrap();
    let (original, copy) = (start("shards: 2", folder.path()), LocalCluster::start("shards: 3, failoverTimeout: 10s"));
    let (mut connection, mut wire) = (original.primary(0).connect(), Wire::to(port(&original)));
    data::strings(&mut connection, "", KEYS);
    data::collections(&mut connection, "", 30_000);
    wire.expect(&[("SELECT 3", "+OK"), ("SET other 1 EX 1000", "+OK")]);
    let started = wire.run("LASTSAVE");
    wait::until("a later snapshot of every shard", || {
        wire.run("BGSAVE").starts_with('+') && wire.run("LASTSAVE") > started
    });
    wire.expect(&[("SET last 1", "+OK"), ("SAVE", "+OK")]);

    let files = [0, 1].map(|shard| download(&original.primary(shard), ""));
    let refusal = restore(&copy.primary(0), &files[0][..files[0].len() - 20]).unwrap_err();
    assert!(refusal.contains("it is cut short") && refusal.contains("were stored before that"), "{refusal}");
    files.iter().for_each(|file| drop(restore(&copy.replicas(1)[0], file).unwrap()));
    (0..3).for_each(|shard| copy.wait_until_replicated(shard));
    copy.fail_over(2, |primary| primary.signal(Signal::KILL));
    data::assert_equal(&[port(&original)], &[port(&copy)]);
    Wire::to(port(&copy))
        .expect(&[("SAVE", "-ERR this cache keeps no snapshots"), ("BGSAVE", "-ERR this cache keeps no")]);
}

#[test]
fn a_file_that_is_put_into_the_folder_of_a_running_node_is_not_overwritten() {
    let home = Home::new();
    let (_server, mut wire) = home.start(&[]);
    wire.expect(&[("SET a 1", "+OK"), ("SAVE", "+OK"), ("SAVE", "+OK")]);
    assert!(!home.path("snapshot.rejected").exists());
    fs::write(home.path("snapshot"), "a backup").unwrap();
    wire.expect(&[("SAVE", "+OK")]);
    assert_eq!(fs::read_to_string(home.path("snapshot.rejected")).unwrap(), "a backup");
}

#[test]
fn a_snapshot_brings_back_nothing_from_slots_that_have_been_elsewhere() {
    let (folder, spec) = (TempDir::new().unwrap(), |shards| format!("shards: {shards}, replicasPerShard: 0"));
    let file = |shard| folder.path().join(format!("shard-{shard}-0/snapshot"));
    fill(port(&start(&spec(2), folder.path())), "old");
    let old = [0, 1].map(|shard| fs::read(file(shard)).unwrap());

    let cluster = start(&spec(2), folder.path());
    let stayed = cluster.key_counts()[0];
    for shards in [1, 2] {
        cluster.edit(&spec(shards));
        cluster.wait_ready();
        Wire::to(port(&cluster)).expect(&[("FLUSHALL", "+OK")]);
    }
    assert_eq!(count(port(&cluster), "old"), 0, "the new shard 1 ignores its old folder");
    drop(cluster);

    [0, 1].into_iter().for_each(|shard| fs::write(file(shard), &old[shard]).unwrap());
    let cluster = start(&spec(2), folder.path());
    assert_eq!(cluster.key_counts(), [stayed, 0]);
    cluster.wait_for_log("the shard starts empty", 1);
}
