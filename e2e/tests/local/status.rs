//! `cache-operator status`, by URL and through an API server.

mod api_server;

use std::{
    fs::{self, File},
    process::{Child, Command},
};

use api_server::ApiServer;
use redis::Commands;
use ringcache_e2e::{
    local::LocalCluster,
    process::{self, Signal, binary},
    wait,
};
use ringcache_topology::Ports;
use serde_json::json;
use tempfile::{NamedTempFile, TempDir};

use crate::standalone;

/// What it printed with single spaces between the columns, or what it complained of.
fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let line = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
    let text = |bytes| String::from_utf8(bytes).unwrap().lines().map(line).collect();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn status(arguments: &[&str]) -> Command {
    let mut command = Command::new(binary("cache-operator"));
    command.arg("status").args(arguments).env_clear();
    command
}

/// Asks again until it prints all of these: on a busy machine a node may answer too late.
#[track_caller]
fn shows(mut command: Command, parts: &[&str]) -> String {
    wait::until_ok(&format!("{parts:?}"), || {
        run(&mut command).and_then(|text| if parts.iter().all(|it| text.contains(it)) { Ok(text) } else { Err(text) })
    })
}

#[track_caller]
fn fails(mut command: Command, message: &str) {
    let outcome = run(&mut command);
    assert!(outcome.as_ref().is_err_and(|text| text.contains(message)), "{command:?}: {outcome:?}");
}

fn fill(cluster: &LocalCluster, keys: usize, bytes: usize) {
    let pairs: Vec<_> = (0..keys).map(|n| (n, vec![b'v'; bytes])).collect();
    let mut connection = cluster.primary(0).connect();
    pairs.chunks(100).for_each(|pairs| connection.mset(pairs).unwrap());
}

struct Watch(Child);

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn a_local_cluster_is_shown_with_its_hottest_key_and_a_node_that_does_not_answer() {
    let cluster = LocalCluster::start("shards: 2");
    fill(&cluster, 1000, 10);
    let (primary, replica, keys) = (cluster.primary(1), cluster.replicas(1).remove(0), cluster.key_counts()[1]);
    let rows =
        [format!("{} primary serving - {keys} ", primary.name), format!("{} replica in sync 0 ms", replica.name)];
    shows(status(&[&cluster.url("")]), &["test Healthy 2 shards", "Keys 1,000 ", &rows[0], &rows[1]]);

    let (mut connection, url) = (primary.connect(), format!("http://127.0.0.1:{}/", primary.ports.http));
    std::thread::scope(|scope| {
        let shown = scope.spawn(|| shows(status(&[&url]), &["Hit rate 0.0%", "HOTTEST KEYS\n", " \\x1b[2J\\xff\n"]));
        while !shown.is_finished() {
            let _: Option<String> = connection.get(b"\x1b[2J\xff").unwrap();
        }
    });

    replica.signal(Signal::STOP);
    let silent = format!("{} cannot be reached: no answer in time", replica.name);
    shows(status(&[&url]), &["test Degraded", &silent, "replica unreachable", "Keys 1,000 "]);
    replica.signal(Signal::CONT);
}

#[test]
fn a_watch_follows_a_rebalance_and_outlasts_the_cluster() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 0, rebalance: {maxBandwidth: 64Ki}");
    // A minute of copying at that rate. The limit is lifted once the watch has shown progress.
    fill(&cluster, 2000, 4000);
    let screen = NamedTempFile::new().unwrap();
    let mut watch =
        Watch(status(&["--watch", &cluster.url("")]).stdout(File::create(&screen).unwrap()).spawn().unwrap());
    let wait_for = |text: &str| {
        wait::until_ok(text, || {
            fs::read_to_string(&screen).map(|all| all.contains(text).then_some(()).ok_or(all)).unwrap()
        });
    };
    wait_for("test  Healthy  1 shard,");
    cluster.edit("shards: 2, replicasPerShard: 0, rebalance: {maxBandwidth: 64Ki}");
    ["test  Rebalancing", "In motion: 512 from 0 to 1", "█░", " slots to move, about "].into_iter().for_each(wait_for);
    cluster.edit("shards: 2, replicasPerShard: 0");
    wait_for("test  Healthy  2 shards");
    drop(cluster);
    wait_for("; trying again");
    process::signal(watch.0.id(), Signal::INT);
    assert!(watch.0.wait().unwrap().success());
}

#[test]
fn wrong_arguments_are_explained() {
    let (server, _ports) = standalone(&[]);
    let url = format!("http://127.0.0.1:{}", server.port + 1);
    let closed = format!("http://127.0.0.1:{}", server.port + 2);
    for (arguments, message) in [
        (&[&*closed][..], "Connection refused"),
        (&["localhost:8080"], "a URL such as http://localhost:8080"),
        (&[&format!("{url}/cluster")], "and nothing more"),
        (&["http://127.0.0.1:99999"], "a host and a port"),
        (&[&url, "-n", "team"], "are for a name"),
        (&[&url, "--ca-file=ca.crt"], "for an https:// URL"),
        (&[&url, "--password-file=absent"], "absent: No such file"),
        (&["demo", "--password-file=password"], "are for a URL"),
        (&["demo", "--kubeconfig=absent"], "cannot find a Kubernetes cluster"),
    ] {
        fails(status(arguments), message);
    }
}

#[test]
fn a_password_and_tls_come_from_files_or_from_the_caches_secrets() {
    let (folder, name) = (TempDir::new().unwrap(), "demo-shard-0-0.demo-nodes.team.svc");
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    let path = |file: &str| folder.path().join(file).to_str().unwrap().to_owned();
    for (file, text) in
        [("tls.crt", &*certificate), ("ca.crt", &certificate), ("tls.key", &key), ("password", "sesame\n")]
    {
        fs::write(path(file), text).unwrap();
    }
    fs::write(path("wrong"), "barley").unwrap();
    let (server, _ports) = standalone(&["--tls-dir", &path(""), "--password-file", &path("password")]);

    let url = format!("https://127.0.0.1:{}", server.port + 1);
    let trusting = |more: &[&str]| status(&[&[&*url, "--ca-file", &path("ca.crt")], more].concat());
    fails(trusting(&[]), "not valid for name");
    fails(trusting(&["--tls-server-name", name]), "give that with --password-file");
    fails(trusting(&["--tls-server-name", name, "--password-file", &path("wrong")]), "is wrong");
    shows(trusting(&["--tls-server-name", name, "--password-file", &path("password")]), &["standalone Healthy"]);

    let api = ApiServer::start();
    let spec = json!({ "auth": { "secretName": "mine" }, "tls": { "secretName": "certificates" } });
    let shards = json!([{ "id": 0, "primary": "demo-shard-0-0", "inSyncReplicas": 0, "slots": 16384 }]);
    api.add_cache("demo", spec, json!({ "shards": shards }));
    api.add_secret("mine", "password", "sesame\n");
    api.add_secret("certificates", "ca.crt", &certificate);
    api.add_port("demo-shard-0-0", Ports::DEFAULT.http, server.port + 1);
    shows(status(&["demo", "--kubeconfig", api.kubeconfig()]), &["team/demo Healthy", "standalone primary serving"]);
}

#[test]
fn with_fewer_rights_it_shows_less_and_says_why() {
    let (cluster, api) = (LocalCluster::start("shards: 2"), ApiServer::start());
    fill(&cluster, 1000, 10);
    api.add_cache("test", json!({}), json!({ "epoch": 7, "shards": cluster.status()["shards"] }));
    api.add_secret("test-auth", "password", "unused");
    api.add("configmaps/test-ring", json!({ "metadata": {}, "data": { "ring.json": cluster.ring().to_json() } }));
    for node in cluster.nodes() {
        api.add_port(&node.name, Ports::DEFAULT.http, node.ports.http);
        api.add_port(&node.name, node.ports.metrics, node.ports.metrics);
    }
    let links = TempDir::new().unwrap();
    std::os::unix::fs::symlink(binary("cache-operator"), links.path().join("kubectl-ringcache")).unwrap();
    let plugin = |arguments: &[&str]| {
        let mut command = Command::new(links.path().join("kubectl-ringcache"));
        command.arg("status").args(arguments).env_clear().env("KUBECONFIG", api.kubeconfig());
        command
    };
    shows(plugin(&["--help"]), &["Usage: kubectl ringcache status"]);
    fails(plugin(&["absent"]), "there is no CacheCluster team/absent");
    fails(plugin(&["test", "--context=elsewhere"]), "there is no CacheCluster other/test");
    fails(plugin(&["test", "--context=absent"]), "absent");

    let (primary, replica) = (cluster.primary(1).name, cluster.replicas(1).remove(0));
    let (serving, in_sync) = (format!("{primary} primary serving"), format!("{} replica in sync 0 ms", replica.name));
    let figures = ["team/test Healthy", "Keys 1,000 ", "Requests 0/s", &serving, &in_sync];
    shows(plugin(&["test", "--context=elsewhere", "-n", "team"]), &figures);
    assert!(!api.requests().iter().any(|path| path.starts_with("configmaps")), "one node's overview is enough");

    let no_overview = "No node's overview, so no hottest keys: secrets is forbidden\n";
    api.forbid("secrets");
    shows(plugin(&["test"]), &[&figures[..], &[no_overview]].concat());
    assert!(!api.requests().iter().any(|path| path.contains("/proxy/")));
    api.forbid("portforward");
    shows(plugin(&["test"]), &[&figures[..], &[no_overview]].concat());
    api.remove_pod(&replica.name);
    shows(plugin(&["test"]), &["Degraded", &format!("{} cannot be reached: ", replica.name)]);
    api.forbid("proxy");
    let no_metrics = "No metrics, so no health and no figures: proxy is forbidden\n";
    shows(plugin(&["test"]), &[no_overview, no_metrics, &format!("{} replica - - - -\n", replica.name)]);
    api.forbid("configmaps");
    let no_ring = "No ring, so no replicas and no figures: configmaps is forbidden\n";
    shows(plugin(&["test"]), &["epoch 7\n", no_overview, no_ring, &format!("{primary} primary - - - -\n")]);
    api.forbid("cacheclusters");
    fails(plugin(&["test"]), "cannot read CacheCluster team/test: cacheclusters is forbidden");
}

#[test]
fn a_failover_and_a_loss_are_remembered_and_colour_the_state() {
    let cluster = LocalCluster::start("shards: 2");
    cluster.fail_over(0, |primary| primary.signal(Signal::TERM));
    shows(status(&[&cluster.url("")]), &["test Healthy", "HandedOver:", "which is stopping; no write was lost"]);
    cluster.wait_ready();
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    shows(status(&[&cluster.url("")]), &["test Recovered", "PrimaryLost:", "Promoted:"]);
    let replica = cluster.replicas(1).remove(0);
    replica.signal(Signal::STOP);
    cluster.fail_over(1, |primary| [primary, &replica].iter().for_each(|node| node.signal(Signal::KILL)));
    shows(status(&[&cluster.url("")]), &["test Data lost", "so the shard starts empty"]);
}

#[test]
fn a_local_cluster_follows_another_cache_and_says_when_it_is_safe_to_switch() {
    let (source, _ports) = crate::real_redis();
    let mut wire = crate::wire::Wire::to(source.port);
    wire.expect(&[("SET a 1", "+OK"), ("SWAPDB 1 2", "+OK")]);
    let cluster = LocalCluster::start(&format!("shards: 2, follow: {{url: 'redis://127.0.0.1:{}'}}", source.port));
    let can_switch = || run(Command::new(binary("cache-operator")).args(["can-switch", &cluster.url("")]));
    let refusal = "Error: it is not safe to switch: the source's clients use SWAPDB, which the target lacks\n";
    wait::until_equal("the answer", Err(refusal.to_string()), || {
        can_switch().map_err(|text| text.lines().take(1).collect::<String>() + "\n")
    });
    wire.expect(&[("CONFIG RESETSTAT", "+OK")]);
    assert!(wait::until_ok("a yes", can_switch).starts_with("It is safe to switch"));
    assert_eq!(cluster.primary(1).connect().get::<_, String>("a").unwrap(), "1");
}
