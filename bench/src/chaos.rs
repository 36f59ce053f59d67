//! Faults on kind, under a client that checks every reply. An Async and a Quorum cache meet each fault.

use std::{thread, time::Duration};

use ringcache_e2e::{
    checker::Tally,
    kind::{self, ApiOutage, Cache, Frozen, Kubectl, LostNode, Partition, StoppedOperator, signal_container},
    wait,
};

use crate::{heading, median, millis};

const MODES: [(&str, &str); 2] =
    [("Async", "shards: 1"), ("Quorum", "shards: 1, replicasPerShard: 2, writeConcern: Quorum")];
const KEYS: usize = 2000;
const OUTAGE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Delete,
    Drain,
    Upgrade,
    Kill,
    Freeze,
    CutOff,
    LoseNode,
    KillWithOperator,
}

/// Whether a fault reaches beyond one cache.
fn is_wide(fault: Fault) -> bool {
    matches!(fault, Fault::Drain | Fault::LoseNode | Fault::KillWithOperator)
}

/// Makes the fault, and returns what undoes it when dropped.
fn strike(cache: &Cache, primary: &str, fault: Fault) -> Box<dyn Send> {
    let kubectl = &cache.kubectl;
    match fault {
        Fault::Delete => Box::new(kubectl.run(&format!("delete pod {primary} --wait=false"))),
        Fault::Upgrade => Box::new(kubectl.run("rollout restart statefulset/demo-shard-0")),
        Fault::Drain => {
            let node = cache.node_of(primary);
            kubectl.run(&format!("drain {node} --ignore-daemonsets --timeout=180s"));
            Box::new(kubectl.run(&format!("uncordon {node}")))
        }
        Fault::Kill => {
            signal_container(kubectl, primary, "KILL");
            Box::new(())
        }
        Fault::Freeze => Box::new(Frozen::new(kubectl, primary)),
        Fault::CutOff => Box::new(Partition::new(kubectl, primary, &["0.0.0.0/0".into()])),
        Fault::LoseNode => Box::new(LostNode::new(&cache.node_of(primary))),
        Fault::KillWithOperator => {
            let frozen = Frozen::new(&Kubectl::operator(), &kind::leader());
            signal_container(kubectl, primary, "KILL");
            Box::new(frozen)
        }
    }
}

/// Puts things as the fault's row assumes: a shard's pods on nodes of their own, the leading operator on another
/// node than the primary, and no container that the kubelet would be slow to restart a second time.
fn prepare(cache: &Cache, fault: Fault) {
    wait::until("a fit starting point", || {
        cache.wait_ready();
        let (primary, members) = (cache.primary(0), cache.ring().shards.swap_remove(0).members);
        let restarted = |pod: &str| cache.kubectl.field(&format!("pod/{pod}"), "..restartCount") != "0";
        let crowds = |pod: &str| is_wide(fault) && cache.node_of(pod) == cache.node_of(&primary);
        if let Some(unfit) =
            members.iter().map(|it| &it.name).find(|&pod| *pod != primary && (restarted(pod) || crowds(pod)))
        {
            cache.kubectl.run(&format!("delete pod {unfit}"));
            cache.wait_for_status();
            return false;
        }
        let operators = Kubectl::operator();
        if matches!(fault, Fault::LoseNode)
            && operators.field(&format!("pod/{}", kind::leader()), ".spec.nodeName") == cache.node_of(&primary)
        {
            operators.run(&format!("delete pod {}", kind::leader()));
            kind::wait_for_operator();
            return false;
        }
        true
    });
}

fn measure(cache: &Cache, fault: Fault) -> Tally {
    prepare(cache, fault);
    // No pod survives an upgrade, so that client goes through the Service.
    cache.start_checker(
        if matches!(fault, Fault::Upgrade) { cache.service() } else { cache.pod(&cache.replica(0)) },
        KEYS,
    );
    cache.longest_wait();
    let lasting = cache.fail_over(0, |primary| strike(cache, primary, fault));
    let tally = cache.finish_checker();
    drop(lasting);
    if is_wide(fault) {
        kind::wait_for_operator();
    }
    eprintln!("{fault:?}: {} µs, {} lost, {:?}", tally.longest_wait_micros, tally.lost(), tally.examples);
    tally
}

fn row(event: &str, mode: &str, tallies: &[Tally]) {
    let gaps = || tallies.iter().map(|tally| Duration::from_micros(tally.longest_wait_micros));
    let sum = |field: fn(&Tally) -> u64| tallies.iter().map(field).sum::<u64>();
    let (median, longest) = (millis(median(gaps())), millis(gaps().max().unwrap_or_default()));
    println!(
        "| {event} | {mode} | {} | {median} | {longest} | {} | {} |",
        tallies.len(),
        sum(Tally::lost),
        sum(|it| it.errors)
    );
    assert!(mode == "Async" || sum(Tally::lost) == 0, "{tallies:#?}");
}

fn outage(caches: &[Cache; 2], run: usize) -> [Tally; 2] {
    caches.iter().for_each(|cache| cache.start_checker(cache.pod(&cache.replica(0)), KEYS));
    if run.is_multiple_of(2) {
        let _stopped = StoppedOperator::begin();
        thread::sleep(OUTAGE);
    } else {
        ApiOutage::begin().last(OUTAGE);
        wait::until_ok("the kubelet to be reachable", || caches[0].kubectl.try_run("logs checker"));
    }
    kind::wait_for_operator();
    caches.each_ref().map(Cache::finish_checker)
}

pub fn run(runs: usize, only: &str) {
    use Fault::*;
    let caches = MODES.map(|(_, spec)| Cache::start(spec));
    heading(&[
        "Event",
        "Mode",
        "Runs",
        "Gap, median",
        "Gap, longest",
        "Acknowledged writes lost",
        "Errors on GET and SET",
    ]);
    let events: [(&str, &[Fault], usize); 5] = [
        ("Pod deleted, drained or upgraded", &[Delete, Upgrade, Delete, Drain, Delete], runs),
        ("Primary killed with SIGKILL", &[Kill], runs),
        ("Primary frozen or cut off", &[Freeze, CutOff], runs),
        ("Primary's node lost", &[LoseNode], runs),
        ("The leading operator lost with it", &[KillWithOperator], runs.min(3)),
    ];
    let outage_event = "Operator or API server down for 2 minutes";
    let mut names = events.iter().map(|(event, ..)| *event).chain([outage_event]);
    assert!(names.any(|event| event.contains(only)), "no event has {only:?} in its name");
    for (event, faults, runs) in events.into_iter().filter(|(event, ..)| event.contains(only)) {
        // In turns, or starting one cache's pod would take the CPU from the other's failover.
        for ((mode, _), cache) in MODES.iter().zip(&caches) {
            let tallies: Vec<_> = faults.iter().cycle().take(runs).map(|&fault| measure(cache, fault)).collect();
            row(event, mode, &tallies);
            cache.wait_ready();
        }
    }
    if !outage_event.contains(only) {
        return;
    }
    caches.iter().for_each(Cache::wait_ready);
    let (asynchronous, quorum): (Vec<_>, Vec<_>) = (0..runs.min(3)).map(|run| outage(&caches, run).into()).unzip();
    for ((mode, _), tallies) in MODES.iter().zip([asynchronous, quorum]) {
        row(outage_event, mode, &tallies);
    }
}
