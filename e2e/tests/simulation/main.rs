//! The real planner, replication, leases and write path, on a simulated network and simulated clocks.
//!
//! Each seed draws a cluster and a run of faults. Safety is checked at every step, and convergence once the faults
//! stop. `SIMULATION_SEEDS=10000` runs more, and `SIMULATION_SEED=17` replays one and prints what happens.

mod clients;
mod faults;
mod network;
mod operator;
mod process;
mod world;

use std::ops::Range;

use faults::Weather;
use world::{Fencing, World};

fn seeds(default: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text: String| text.parse::<u64>().expect(name));
    number("SIMULATION_SEED").map_or(0..number("SIMULATION_SEEDS").unwrap_or(default), |seed| seed..seed + 1)
}

/// Runs the seeds that fall to one kind of weather, and returns the reasons of all the notices that they gave.
fn run(weather: Weather) -> Vec<&'static str> {
    let mut reasons = Vec::new();
    for seed in seeds(240).filter(|&seed| Weather::of(seed) == weather) {
        let mut world = World::new(seed, Fencing::On);
        if let Err(violation) = world.run() {
            panic!("{}\nSIMULATION_SEED={seed}: {violation}", world.history.join("\n"));
        }
        if seeds(240).count() == 1 {
            println!("{}", world.history.join("\n"));
        }
        reasons.extend(world.operator.reasons);
    }
    reasons
}

/// A run in which nothing happened would pass too.
fn assert_met(reasons: &[&str], expected: &[&str]) {
    assert!(seeds(240).count() < 100 || expected.iter().all(|reason| reasons.contains(reason)), "{reasons:?}");
}

#[test]
fn quorum_keeps_every_acknowledged_write_while_a_majority_keeps_its_data() {
    assert_met(&run(Weather::WithinQuorum), &["Promoted", "HandedOver", "Rebalanced", "MoveAbandoned"]);
}

#[test]
fn planned_changes_keep_every_acknowledged_write_without_quorum() {
    assert_met(&run(Weather::Planned), &["HandedOver", "Rebalanced"]);
}

#[test]
fn an_update_and_a_drain_at_the_same_moment_keep_a_copy() {
    World::new(820, Fencing::On).run().unwrap();
}

#[test]
fn a_stopping_primary_keeps_a_replica_that_the_spec_no_longer_wants() {
    World::new(9388, Fencing::On).run().unwrap();
}

#[test]
fn any_faults_leave_one_writer_and_the_cluster_comes_back() {
    assert_met(&run(Weather::Wild), &["Promoted", "DataLost"]);
}

#[test]
fn without_fencing_there_are_two_writers() {
    let caught = (0..60).find_map(|seed| World::new(seed, Fencing::Off).run().err());
    assert!(caught.as_ref().is_some_and(|violation| violation.contains("two writers")), "{caught:?}");
}

#[test]
fn a_seed_replays() {
    let history = || {
        let mut world = World::new(3, Fencing::On);
        world.run().unwrap();
        world.history
    };
    assert_eq!(history(), history());
}
