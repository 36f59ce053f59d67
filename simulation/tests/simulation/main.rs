//! Each seed draws a cluster and a run of faults. The named seeds always run, and the environment chooses the others:
//!
//! - `SIMULATION_FIRST_SEED=5000` starts them there, and not at 0.
//! - `SIMULATION_SEEDS=10000` runs that many, and not 240.
//! - `SIMULATION_SEED=17` replays that one alone, and prints what happens.

mod ledger;

use std::{
    collections::BTreeSet,
    panic::{AssertUnwindSafe, catch_unwind},
    process::Command,
};

use ringcache_simulation::{
    Defect, FaultProfile,
    Outcome::{self, *},
    Outcomes, TIMEOUT_MS, World,
};

const DEFAULT_SEEDS: u64 = 240;
const COMMAND: &str = "cargo test --workspace --test simulation -- --nocapture";

/// Seeds that once found a fault in the product:
///
/// - 2448: a read of two shards overlapped a rename between them, and found the value under neither name.
/// - 7126: a read of two shards saw a rename half done, with the value under both names.
/// - 8771: a write that one primary had declared lost ran again, after a later failover had brought it back.
/// - 39: a move parted the keys of a command in a transaction of which other shards had run their shares.
/// - 144: a shard was removed just after a failover, before a node had asked it what became of a write.
/// - 111610458: the same, while that node was frozen and could not say that it had a write open.
/// - 362 and 548: a failover lost a decision that another shard had acted on, and the repeat ran there again.
/// - 1355: a move took a write along that the source's replica did not have, and the repeat ran at the target.
/// - 2667251766: a node that had missed a scale-in read one shard in two parts, and a transfer there came in between.
/// - 1673288769: a move took along a part of some work that no majority had, and a failover undid the other part.
const NAMED_SEEDS: [u64; 11] = [2448, 7126, 8771, 39, 144, 111_610_458, 362, 548, 1355, 2_667_251_766, 1_673_288_769];

/// A run that has missed a rare outcome goes on for at most this many further seeds.
const SPARE_SEEDS: u64 = 1200;

fn number(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

fn seeds() -> BTreeSet<u64> {
    if let Some(seed) = number("SIMULATION_SEED") {
        return [seed].into();
    }
    let first = number("SIMULATION_FIRST_SEED").unwrap_or(0);
    let varied = first..first + number("SIMULATION_SEEDS").unwrap_or(DEFAULT_SEEDS);
    varied.chain(NAMED_SEEDS).collect()
}

/// Runs the seeds that fall to one fault profile. A full run must also reach each of the outcomes.
fn run(profile: FaultProfile, expected: &[Outcome]) {
    let (seeds, mut reached, mut failures) = (seeds(), Outcomes::default(), Vec::new());
    let is_full = seeds.len() >= DEFAULT_SEEDS as usize;
    let missed = |reached: &Outcomes| -> Vec<_> { expected.iter().filter(|&&it| reached.count(it) == 0).collect() };
    let spare = seeds.last().into_iter().flat_map(|last| last + 1..=last + SPARE_SEEDS);
    for seed in seeds.iter().copied().chain(spare).filter(|&seed| FaultProfile::of(seed) == profile) {
        if !seeds.contains(&seed) && (!is_full || missed(&reached).is_empty()) {
            break;
        }
        let mut world = World::new(seed, None);
        // A panic in a node is a failure like any other, and needs its seed as much.
        let result = catch_unwind(AssertUnwindSafe(|| world.run())).unwrap_or_else(|_| Err("it panicked".into()));
        if let Err(violation) = result {
            let replay = format!("SIMULATION_SEED={seed} {COMMAND}");
            failures.push(format!("seed {seed}: {violation}\nReplay it with: {replay}"));
            println!("{}\n{}", world.history.join("\n"), failures[failures.len() - 1]);
        } else if seeds.len() == 1 {
            println!("{}", world.history.join("\n"));
        }
        reached.add(&world.outcomes);
    }
    println!("{profile:?}: {reached:?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let missed = missed(&reached);
    assert!(
        missed.is_empty() || !is_full,
        "no seed reached {missed:?}\nReplay them with: SIMULATION_FIRST_SEED={} SIMULATION_SEEDS={} {COMMAND}",
        number("SIMULATION_FIRST_SEED").unwrap_or(0),
        number("SIMULATION_SEEDS").unwrap_or(DEFAULT_SEEDS),
    );
}

/// These seeds do not vary: the question is whether the checks can notice the defect, not whether every seed meets it.
fn assert_caught(defect: Defect, violation: &str) {
    let caught = (0..60).find_map(|seed| Some((seed, World::new(seed, Some(defect)).run().err()?)));
    assert!(caught.as_ref().is_some_and(|(_, caught)| caught.contains(violation)), "{caught:?}");
}

#[test]
fn quorum_keeps_every_acknowledged_write_while_a_majority_keeps_its_data() {
    let notices = ["Promoted", "HandedOver", "Rebalanced", "MoveAbandoned"].map(Notice);
    let writes = [LapsedCommit, UnconfirmedCommit, BrokenForward, Repeated, NoMajority, SpreadWrite, UndoneWrite];
    let work = [RenameAcrossShards, Business, Wounded, WorkTakenOver, Expiry, Eviction, Full];
    run(
        FaultProfile::WithinQuorum,
        &[&notices[..], &writes, &work, &[PartialResync, FullResync, FinishedMove, Swap, ReplicaRead, CopyRead]]
            .concat(),
    );
}

#[test]
fn planned_changes_keep_every_acknowledged_write_without_quorum() {
    run(
        FaultProfile::Planned,
        &[
            Notice("HandedOver"),
            Notice("Rebalanced"),
            PartialResync,
            SpreadWrite,
            RenameAcrossShards,
            WorkTakenOver,
            FinishedMove,
        ],
    );
}

#[test]
fn any_faults_leave_one_writer_and_the_cluster_comes_back() {
    run(
        FaultProfile::Wild,
        &[Notice("Promoted"), Notice("DataLost"), LapsedCommit, Uncertain, UndoneWrite, FullResync],
    );
}

#[test]
fn a_batch_that_the_operator_seals_and_never_switches_is_served_again_within_a_failover() {
    for seed in 0..12 {
        let held_ms = World::new(seed, None).run_with_an_abandoned_seal();
        assert!(held_ms.as_ref().is_ok_and(|&ms| ms <= TIMEOUT_MS), "seed {seed}: {held_ms:?}");
    }
}

#[test]
fn without_fencing_there_are_two_writers() {
    assert_caught(Defect::NoFencing, "two writers");
}

#[test]
fn a_set_that_runs_again_after_an_unknown_outcome_takes_effect_twice() {
    assert_caught(Defect::RepeatedSets, "took effect twice");
}

#[test]
fn without_two_phase_commit_work_across_shards_is_torn() {
    assert_caught(Defect::NoTwoPhaseCommit, "is torn");
}

/// Hash tables and generators that seed themselves are alike within a process, so it takes another to find them out.
#[test]
fn a_seed_replays_in_another_process() {
    for (seed, test) in [
        (3, "quorum_keeps_every_acknowledged_write_while_a_majority_keeps_its_data"),
        (4, "planned_changes_keep_every_acknowledged_write_without_quorum"),
        (5, "any_faults_leave_one_writer_and_the_cluster_comes_back"),
    ] {
        let mut world = World::new(seed, None);
        world.run().unwrap();
        let here = world.history.join("\n");
        let mut other = Command::new(std::env::current_exe().unwrap());
        let output =
            other.args(["--exact", test, "--nocapture"]).env("SIMULATION_SEED", seed.to_string()).output().unwrap();
        let there = String::from_utf8_lossy(&output.stdout);
        // The history's last line is a digest of the run's traffic.
        assert!(output.status.success() && there.contains(&here), "seed {seed} here:\n{here}\n\nand there:\n{there}");
    }
}
