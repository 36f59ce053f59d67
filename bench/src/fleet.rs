//! What 100 caches cost one operator, and whether they slow a failover.

use std::time::Duration;

use ringcache_e2e::{
    kind::{self, Cache, Kubectl, signal_container},
    manifest, wait,
};

use crate::{heading, median, millis};

const CACHES: usize = 100;
const KILLS: usize = 9;
/// Longer than the operator's own period of looking things over.
const IDLE: Duration = Duration::from_secs(35);

/// Each shard's primary is killed once, so that the kubelet restarts it at once.
fn failover_gap() -> Duration {
    let cache = Cache::start(&format!("shards: {KILLS}, maxMemory: 8Mi"));
    let gap = median((0..KILLS).map(|shard| {
        cache.start_checker(cache.pod(&cache.replica(shard)), 2000);
        cache.longest_wait();
        cache.fail_over(shard, |primary| signal_container(&cache.kubectl, primary, "KILL"));
        Duration::from_micros(cache.finish_checker().longest_wait_micros)
    }));
    cache.kubectl.run(&format!("delete {} --cascade=foreground --timeout=300s", cache.resource()));
    gap
}

/// Requests that write the kinds of object that the operator makes or changes, whoever sent them. Its Lease is not
/// among them.
fn writes(kubectl: &Kubectl) -> u64 {
    let any = |line: &str, label: &str, values: &[&str]| {
        values.iter().any(|value| line.contains(&format!("{label}=\"{value}\"")))
    };
    let kinds = ["cacheclusters", "statefulsets", "poddisruptionbudgets", "services", "configmaps", "secrets", "pods"];
    let verbs = ["POST", "PUT", "PATCH", "APPLY", "DELETE"];
    kubectl.api_requests(|line| any(line, "resource", &kinds) && any(line, "verb", &verbs))
}

fn leader_peak_mib() -> f64 {
    let node = Kubectl::operator().field(&format!("pod/{}", kind::leader()), ".spec.nodeName");
    let script = "for pid in $(pidof cache-operator); do grep VmHWM /proc/$pid/status; done";
    let peaks = kind::run("docker", &["exec", &node, "sh", "-c", script], "").expect("the operator is running");
    peaks.split_whitespace().filter_map(|word| word.parse::<f64>().ok()).fold(0.0, f64::max) / 1024.0
}

pub fn run() {
    let alone = failover_gap();
    let fleet = Cache::namespace("unused");
    let spec = "shards: 1, replicasPerShard: 0, maxMemory: 1Mi, resources: {requests: {cpu: 1m}}";
    let manifests: Vec<_> = (0..CACHES).map(|n| manifest(&format!("cache-{n}"), spec)).collect();
    fleet.kubectl.try_apply(&manifests.join("---\n")).expect("the caches are accepted");
    fleet.kubectl.run("wait cacheclusters --all --for=condition=Ready --timeout=900s");
    wait::until_equal("every pod to be ready", CACHES, || fleet.kubectl.run("get statefulsets").matches("1/1").count());

    let before = writes(&fleet.kubectl);
    std::thread::sleep(IDLE);
    let written = writes(&fleet.kubectl) - before;
    let among = failover_gap();
    let peak_mib = leader_peak_mib();

    // The pods go on taking their share of the machine, and the operator knows nothing of them.
    fleet.kubectl.run("delete cacheclusters --all --cascade=orphan --timeout=600s");
    let unmanaged = failover_gap();
    assert_eq!(fleet.kubectl.run("get pods -l ringcache.dev/cluster").matches("Running").count(), CACHES);

    heading(&[&format!("With {CACHES} caches of one pod each"), ""]);
    println!("| The leader's peak resident memory | {peak_mib:.1} MiB |");
    println!("| Writes to the API in {} idle seconds | {written} |", IDLE.as_secs());
    println!("| Gap when a primary of one more cache is killed, median of {KILLS} | {} |", millis(among));
    println!("| The same beside the {CACHES} pods, with their CacheClusters gone | {} |", millis(unmanaged));
    println!("| The same with no other pods | {} |", millis(alone));
}
