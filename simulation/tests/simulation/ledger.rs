//! Histories of one key, told to the checker by hand. The runs mean nothing if it misses a loss.

use ringcache_simulation::Ledger;

const KEY: usize = 0;
const A: u32 = 1;
const B: u32 = 2;
const C: u32 = 3;

fn write(ledger: &mut Ledger, token: u32) {
    ledger.note_write(KEY, vec![token], Default::default(), |_| true);
}

fn acknowledge(ledger: &mut Ledger, token: u32) {
    ledger.acknowledge_write(ledger.mark(KEY), token);
}

/// A new primary serves the key, with the value that this write left.
fn fail_over_to(ledger: &mut Ledger, token: u32) {
    ledger.note_served(KEY, vec![token]);
}

/// B is written over A, a failover undoes it, and a second one restores it. Its client has no answer yet.
fn with_a_restored_write() -> Ledger {
    let mut ledger = Ledger::new(true);
    write(&mut ledger, A);
    acknowledge(&mut ledger, A);
    write(&mut ledger, B);
    fail_over_to(&mut ledger, A);
    fail_over_to(&mut ledger, B);
    ledger
}

#[track_caller]
fn assert_b_was_lost(ledger: &Ledger) {
    let violation = &ledger.violation;
    assert!(violation.as_ref().is_some_and(|it| it.contains("[2] was acknowledged")), "{violation:?}");
}

#[test]
fn a_third_failover_may_not_lose_a_restored_write_that_was_acknowledged() {
    let mut ledger = with_a_restored_write();
    acknowledge(&mut ledger, B);
    assert_eq!(ledger.violation, None);
    fail_over_to(&mut ledger, A);
    assert_b_was_lost(&ledger);
}

#[test]
fn a_third_failover_may_not_return_to_a_later_write_that_lacks_the_acknowledged_one() {
    let mut ledger = Ledger::new(true);
    write(&mut ledger, A);
    write(&mut ledger, B);
    fail_over_to(&mut ledger, A);
    write(&mut ledger, C);
    fail_over_to(&mut ledger, B);
    acknowledge(&mut ledger, B);
    assert_eq!(ledger.violation, None);
    fail_over_to(&mut ledger, C);
    assert_b_was_lost(&ledger);
}

#[test]
fn a_read_may_miss_a_restored_write_only_if_it_began_before_the_acknowledgement() {
    let mut ledger = with_a_restored_write();
    let early = ledger.mark(KEY);
    acknowledge(&mut ledger, B);
    ledger.check_read(early, &vec![A]);
    assert_eq!(ledger.violation, None);
    ledger.check_read(ledger.mark(KEY), &vec![A]);
    assert_b_was_lost(&ledger);
}

#[test]
fn a_failover_may_lose_the_writes_that_nobody_was_told_of() {
    let mut ledger = with_a_restored_write();
    fail_over_to(&mut ledger, A);
    fail_over_to(&mut ledger, B);
    acknowledge(&mut ledger, B);
    write(&mut ledger, C);
    fail_over_to(&mut ledger, B);
    assert_eq!(ledger.violation, None);
}

#[test]
fn a_state_stands_only_while_the_present_one_comes_from_it() {
    let mut ledger = Ledger::new(true);
    let mut standing_after = |step: fn(&mut Ledger, u32), token| {
        step(&mut ledger, token);
        (0..=5).filter(|&state| ledger.keys[KEY].stands(state)).collect::<Vec<_>>()
    };
    assert_eq!(standing_after(write, A), [0, 1]);
    assert_eq!(standing_after(write, B), [0, 1, 2]);
    // A primary that lacks the second write takes one of its own, and then the first primary returns.
    assert_eq!(standing_after(fail_over_to, A), [0, 1, 3]);
    assert_eq!(standing_after(write, C), [0, 1, 3, 4]);
    assert_eq!(standing_after(fail_over_to, B), [0, 1, 2, 5]);
}
