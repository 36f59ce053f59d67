//! Each seed draws a cluster and a run of faults. `SIMULATION_SEEDS=10000` runs more of them, and
//! `SIMULATION_SEED=17` replays one and prints what happens.

use std::ops::Range;

use ringcache_simulation::{
    Defect,
    Outcome::{self, *},
    Outcomes, TIMEOUT_MS, Weather, World,
};

const DEFAULT_SEEDS: u64 = 240;

fn seeds() -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text: String| text.parse::<u64>().expect(name));
    number("SIMULATION_SEED").map_or(0..number("SIMULATION_SEEDS").unwrap_or(DEFAULT_SEEDS), |seed| seed..seed + 1)
}

/// Runs the seeds that fall to one kind of weather. A full run must also reach each of the outcomes.
fn run(weather: Weather, expected: &[Outcome]) {
    let (mut reached, mut failures) = (Outcomes::default(), Vec::new());
    for seed in seeds().filter(|&seed| Weather::of(seed) == weather) {
        let mut world = World::new(seed, None);
        if let Err(violation) = world.run() {
            failures.push(format!("SIMULATION_SEED={seed}: {violation}"));
            println!("{}\n{}", world.history.join("\n"), failures[failures.len() - 1]);
        } else if seeds().count() == 1 {
            println!("{}", world.history.join("\n"));
        }
        reached.add(&world.outcomes);
    }
    println!("{weather:?}: {reached:?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let missed: Vec<_> = expected.iter().filter(|&&outcome| reached.count(outcome) == 0).collect();
    assert!(missed.is_empty() || seeds().count() < DEFAULT_SEEDS as usize, "no seed reached {missed:?}");
}

fn assert_caught(defect: Defect, violation: &str) {
    let caught = (0..60).find_map(|seed| World::new(seed, Some(defect)).run().err());
    assert!(caught.as_ref().is_some_and(|caught| caught.contains(violation)), "{caught:?}");
}

#[test]
fn quorum_keeps_every_acknowledged_write_while_a_majority_keeps_its_data() {
    let notices = ["Promoted", "HandedOver", "Rebalanced", "MoveAbandoned"].map(Notice);
    let writes = [LapsedCommit, UnconfirmedCommit, BrokenForward, Uncertain, NoMajority, SpreadWrite, UndoneWrite];
    run(
        Weather::WithinQuorum,
        &[&notices[..], &writes, &[PartialResync, FullResync, RenameAcrossShards, UncertainRename, FinishedMove]]
            .concat(),
    );
}

#[test]
fn planned_changes_keep_every_acknowledged_write_without_quorum() {
    run(
        Weather::Planned,
        &[Notice("HandedOver"), Notice("Rebalanced"), PartialResync, SpreadWrite, RenameAcrossShards, FinishedMove],
    );
}

#[test]
fn any_faults_leave_one_writer_and_the_cluster_comes_back() {
    run(Weather::Wild, &[Notice("Promoted"), Notice("DataLost"), LapsedCommit, Uncertain, UndoneWrite, FullResync]);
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
fn a_seed_replays() {
    let history = || {
        let mut world = World::new(3, None);
        world.run().unwrap();
        world.history
    };
    assert_eq!(history(), history());
}
