//! Commands that keep a connection waiting.

use std::time::Duration;

use futures::FutureExt;

use super::{Port, connection::Connection, socket::Closing};
use crate::{
    clock::Clock,
    commands::{Batch, CommandError, Request, Waiting},
    resp::Reply,
    routing::{RequestDeadline, Requester, Waiter, is_nothing},
};

const COVERAGE_TIMEOUT: Duration = Duration::from_secs(2);

impl Connection<'_> {
    pub(super) async fn wait_for_replicas(
        &mut self,
        index: usize,
        replicas: i64,
        timeout_ms: Option<u64>,
    ) -> Result<(), Closing> {
        let (frontend, written) = (self.frontend, self.client.written.clone());
        let count = self.while_connected(index, written.replicated(&frontend.router, replicas, timeout_ms)).await?;
        Reply::new(&mut self.socket.out.buffer, self.client.protocol).integer(count);
        Ok(())
    }

    pub(super) async fn wait_for_fill(&mut self, index: usize, waiting: Waiting) -> Result<(), Closing> {
        let (host, exception) = (&self.frontend.router.host, self.caching_exception());
        loop {
            self.attempt(index, None, exception).await?;
            let Some(at) = waiting.next_attempt(self.socket.out.front(), host.clock_ms()) else { return Ok(()) };
            self.socket.out.advance(self.socket.out.front().len());
            self.while_connected(index, host.sleep_until(at)).await?;
        }
    }

    /// Serves a blocking pop, or a blocking read of streams.
    pub(super) async fn wait_for_data(&mut self, index: usize) -> Result<(), Closing> {
        let (router, exception) = (&self.frontend.router, self.caching_exception());
        let since = (Clock::system_micros(), router.host.clock_ms());
        self.attempt(index, None, exception).await?;
        if !is_nothing(self.socket.out.front()) {
            return Ok(());
        }
        let entry = &self.client.entry;
        let mut waiter = Waiter::new(router, self.socket.input.batch.get(index), entry.port, entry.id, since);
        let outcome = self.wait_in_line(index, &mut waiter, exception).await;
        waiter.leave().await;
        outcome
    }

    async fn wait_in_line(&mut self, index: usize, waiter: &mut Waiter<'_>, exception: bool) -> Result<(), Closing> {
        while is_nothing(self.socket.out.front()) {
            self.socket.out.advance(self.socket.out.front().len());
            let turn = self.while_connected(index, waiter.turn()).await?;
            if let Ok(true) = turn {
                // A client that has left or been killed in the same moment must not take anything.
                self.socket.read_ahead().now_or_never().transpose()?;
                self.send_pushes().await?;
                if let Err(error) = self.check_rights(index) {
                    Reply::new(&mut self.socket.out.buffer, self.client.protocol).error(&error.0);
                    break;
                }
                self.attempt(index, Some(&waiter.batch), exception).await?;
                continue;
            }
            let mut reply = Reply::new(&mut self.socket.out.buffer, self.client.protocol);
            match turn {
                Ok(_) => reply.null_array(),
                Err(error) => reply.error(&error.0),
            };
            break;
        }
        Ok(())
    }

    /// Whether `CLIENT CACHING` came before this request.
    fn caching_exception(&self) -> bool {
        self.client.tracking.as_ref().is_some_and(|tracking| tracking.exception)
    }

    /// Runs the request at `index` once, or the one in its `stead`. Its reply is then all that the output holds.
    async fn attempt(&mut self, index: usize, stead: Option<&Batch>, exception: bool) -> Result<(), Closing> {
        self.client.tracking.iter_mut().for_each(|tracking| tracking.exception = exception);
        self.socket.flush().await?;
        self.note_reads(index..index + 1);
        let (batch, index) = stead.map_or((&self.socket.input.batch, index), |batch| (batch, 0));
        let (router, who) = (&self.frontend.router, Requester::of(&self.client));
        self.pipeline.begin(index..index + 1, RequestDeadline::default());
        while !self.pipeline.is_finished() {
            self.pipeline.step(router, batch, who, &mut self.client.written, &mut self.socket.out).await;
        }
        Ok(())
    }

    /// For what the request at `index` may wait long for. Earlier replies and invalidations go out meanwhile, and it ends if
    /// the client leaves.
    async fn while_connected<T>(&mut self, index: usize, wait: impl Future<Output = T>) -> Result<T, Closing> {
        if self.socket.holds_too_much_to_wait() {
            self.socket.input.shrink_to_request(index);
        }
        let mut wait = std::pin::pin!(wait);
        loop {
            self.send_pushes().await?;
            self.socket.flush().await?;
            tokio::select! {
                outcome = &mut wait => return Ok(outcome),
                read = self.socket.read_while_waiting() => read?,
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
    let timeout_ms = u64::try_from(request.integer(2)?).map_err(|_| CommandError::NEGATIVE_TIMEOUT)?;
    Ok((replicas, Some(timeout_ms).filter(|&ms| ms > 0)))
}
