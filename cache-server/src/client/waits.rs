//! Commands that keep a connection waiting.

use std::time::Duration;

use super::{Port, connection::Connection, socket::Closing};
use crate::{
    commands::{CommandError, Request, Waiting},
    resp::Reply,
    routing::RequestDeadline,
};

const COVERAGE_TIMEOUT: Duration = Duration::from_secs(2);

impl Connection<'_> {
    pub(super) async fn wait_for_replicas(&mut self, replicas: i64, timeout_ms: Option<u64>) -> Result<(), Closing> {
        let (frontend, written) = (self.frontend, self.client.written.clone());
        let count = self.while_connected(written.replicated(&frontend.router, replicas, timeout_ms)).await?;
        Reply::new(&mut self.socket.out.buffer, self.client.protocol).integer(count);
        Ok(())
    }

    pub(super) async fn wait_for_fill(&mut self, index: usize, waiting: Waiting) -> Result<(), Closing> {
        let host = &self.frontend.router.host;
        let exception = self.client.tracking.as_ref().is_some_and(|tracking| tracking.exception);
        loop {
            if let Some(tracking) = &mut self.client.tracking {
                tracking.exception = exception;
            }
            // The reply is then all that the output holds.
            self.socket.flush().await?;
            self.note_reads(index..index + 1);
            self.pipeline.begin(index..index + 1, RequestDeadline::default());
            while !self.pipeline.is_finished() {
                self.step().await;
            }
            let Some(at) = waiting.next_attempt(self.socket.out.front(), host.clock_ms()) else { return Ok(()) };
            self.socket.out.advance(self.socket.out.front().len());
            self.while_connected(host.sleep_until(at)).await?;
        }
    }

    /// For what may take long: earlier replies and invalidations go out meanwhile, and it ends if the client leaves.
    async fn while_connected<T>(&mut self, wait: impl Future<Output = T>) -> Result<T, Closing> {
        let mut wait = std::pin::pin!(wait);
        loop {
            self.send_pushes().await?;
            self.socket.flush().await?;
            tokio::select! {
                outcome = &mut wait => return Ok(outcome),
                read = self.socket.read_ahead() => read?,
                () = self.client.news() => {}
            }
        }
    }

    /// Until the other primaries' changes reach this node, every read on the plain port is invalidated at once. A
    /// client that has just turned tracking on is spared that.
    pub(super) async fn wait_for_coverage(&mut self) {
        if let Some(tracking) = self.client.tracking.as_ref().filter(|_| self.client.entry.port == Port::Plain) {
            tokio::time::timeout(COVERAGE_TIMEOUT, self.frontend.router.node.tracker.covered()).await.ok();
            tracking.subscription.take();
        }
    }
}

pub(super) fn wait_arguments(request: Request<'_>) -> Result<(i64, Option<u64>), CommandError> {
    let replicas = request.integer(1)?;
    let timeout_ms = u64::try_from(request.integer(2)?).map_err(|_| CommandError::fixed("ERR timeout is negative"))?;
    Ok((replicas, Some(timeout_ms).filter(|&ms| ms > 0)))
}
