//! Keeps a worker serving while a script occupies its thread, and others wait for that script's keys.
//!
//! A worker is a runtime with one thread at a time. A thread that will be busy for long leaves the worker's other tasks to
//! a spare thread, and becomes a spare one itself when its own task next waits.

use std::{cell::Cell, future::poll_fn, sync::mpsc, task::Poll, time::Duration};

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::{Semaphore, SemaphorePermit},
    task::{JoinHandle, block_in_place},
};

/// A spare thread that has not got through the tasks that were ready by then is not waited for.
const TAKE_OVER: Duration = Duration::from_millis(100);

/// Each wait that is set aside costs a thread. Only the first request for each of the store's 64 locks needs one, since
/// later ones wait without a thread. The others are for background jobs. Further waits hold up the worker that they are on.
static FOR_WAITS: Semaphore = Semaphore::const_new(64 + 16);
/// These threads use a CPU each, and hold an interpreter. Further slow scripts hold up the worker that they are on.
static FOR_SCRIPTS: Semaphore = Semaphore::const_new(0);

thread_local! {
    static ASIDE: Cell<Option<SemaphorePermit<'static>>> = const { Cell::new(None) };
}

/// Lets this many more slow scripts run beside the workers.
pub fn allow_slow_scripts(count: usize) {
    FOR_SCRIPTS.add_permits(count);
}

fn runtime_with_spare_threads() -> Option<Handle> {
    Handle::try_current().ok().filter(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
}

/// Starts a task that may [step aside](step_aside).
pub fn spawn<T: Send + 'static>(task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    let mut task = Box::pin(task);
    tokio::spawn(poll_fn(move |cx| {
        let progress = task.as_mut().poll(cx);
        ASIDE.take();
        progress
    }))
}

/// For a thread that a script will keep busy for long. It returns once a spare thread serves the worker's other tasks.
pub fn step_aside() {
    let permit = ASIDE.take().or_else(|| {
        let (runtime, permit) = (runtime_with_spare_threads()?, FOR_SCRIPTS.try_acquire().ok()?);
        // Without the wait, this thread would at once be given the tasks back.
        let (has_taken_over, taken_over) = mpsc::channel();
        runtime.spawn(async move { has_taken_over.send(()) });
        block_in_place(|| taken_over.recv_timeout(TAKE_OVER)).ok();
        Some(permit)
    });
    ASIDE.set(permit);
}

/// Runs a long wait for a lock, while a spare thread takes over this one's other tasks.
pub fn wait_aside(wait: &mut dyn FnMut()) {
    match (FOR_WAITS.try_acquire(), runtime_with_spare_threads()) {
        (Ok(_spare), Some(_)) => block_in_place(wait),
        _ => wait(),
    }
}

/// Lets the tasks that are ready go first. Unlike Tokio's `yield_now`, it does not ask the system for more of them.
pub async fn let_ready_tasks_run() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
