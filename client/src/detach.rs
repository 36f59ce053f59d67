//! Work that must not stop half-way because its caller did.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use tokio::runtime::Handle;

/// Runs in the caller's task, and moves to a task of its own only if it is dropped unfinished.
pub(crate) struct RunToEnd<T: Send + 'static>(Option<BoxFuture<'static, T>>);

pub(crate) fn run_to_end<T: Send>(work: impl Future<Output = T> + Send + 'static) -> RunToEnd<T> {
    RunToEnd(Some(Box::pin(work)))
}

impl<T: Send> Future for RunToEnd<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // Taken out, so that work that panics is not resumed.
        let mut work = self.0.take().expect("polled after it ended");
        let poll = work.as_mut().poll(context);
        self.0 = poll.is_pending().then_some(work);
        poll
    }
}

impl<T: Send> Drop for RunToEnd<T> {
    fn drop(&mut self) {
        if let (Some(work), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(work);
        }
    }
}
