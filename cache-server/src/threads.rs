//! Keeps the runtime serving while a script occupies one of its threads, and others wait for that script's keys.

use std::{future::poll_fn, task::Poll};

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::Semaphore,
};

/// Each wait that is set aside costs a thread. Only the first request for each of the store's 64 locks needs one, since
/// later ones wait without a thread. The others are for background jobs. Further waits hold up the thread that they are on.
static SPARE_THREADS: Semaphore = Semaphore::const_new(64 + 16);

/// For a thread that will be busy for long. The runtime's other threads may all be asleep with none of them watching the
/// sockets, and a second new task is what makes it wake one.
pub fn wake_another_thread() {
    if let Ok(runtime) = Handle::try_current() {
        (0..2).for_each(|_| drop(runtime.spawn(async {})));
    }
}

/// Runs a long wait for a lock, while a spare thread takes over this one's other tasks.
pub fn wait_aside(wait: &mut dyn FnMut()) {
    let has_threads = Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::MultiThread);
    match SPARE_THREADS.try_acquire() {
        Ok(_spare) if has_threads => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

/// Whether the runtime has one thread, on which a task can go to the back of the line at no cost. With several, that wakes
/// another.
pub fn is_single() -> bool {
    Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread)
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
