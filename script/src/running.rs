//! Whether a thread is running a script's own code, for a panic hook. A panic there ends only the script.

use std::cell::Cell;

thread_local! {
    static RUNNING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside a script, and not in a command that the script has called.
pub fn is_running() -> bool {
    RUNNING.get()
}

pub(crate) fn inside_script<T>(work: impl FnOnce() -> T) -> T {
    with_running(true, work)
}

/// For the host's code, in which a panic may have left the data half changed.
pub(crate) fn outside_script<T>(work: impl FnOnce() -> T) -> T {
    with_running(false, work)
}

#[inline]
fn with_running<T>(is_running: bool, work: impl FnOnce() -> T) -> T {
    let outer = RUNNING.replace(is_running);
    let outcome = work();
    RUNNING.set(outer);
    outcome
}
