//! Waiting for a condition. The deadline only keeps a failing test from hanging.

use std::{
    fmt::Debug,
    thread,
    time::{Duration, Instant},
};

const DEADLINE: Duration = Duration::from_secs(180);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Calls `attempt` until it succeeds. Panics with its last error at the deadline.
#[track_caller]
pub fn until_ok<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        let attempted = Instant::now();
        match attempt() {
            Ok(value) => return value,
            Err(error) if started.elapsed() > DEADLINE => panic!("gave up waiting for {what}: {error:?}"),
            Err(_) => {
                // A costly attempt, such as a run of kubectl, must leave the processor to what it is waiting for.
                let pause = (started.elapsed() / 20).max(attempted.elapsed() * 3);
                thread::sleep(pause.clamp(Duration::from_millis(2), LONGEST_PAUSE));
            }
        }
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    until_ok(what, || if holds() { Ok(()) } else { Err("it never held") });
}

#[track_caller]
pub fn until_equal<T: PartialEq<U> + Debug, U: Debug>(what: &str, expected: U, mut current: impl FnMut() -> T) {
    until_ok(what, || {
        Some(current()).filter(|it| *it != expected).map_or(Ok(()), |it| Err(format!("{it:?} is not {expected:?}")))
    });
}
