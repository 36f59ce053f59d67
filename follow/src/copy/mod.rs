//! Takes names from the queue, and makes the target's keys what the source's are.

mod batch;
mod check;
mod expected;
mod large;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use batch::Batch;
use bytes::Bytes;
use expected::Expected;
use futures::future::try_join_all;
pub use large::PART;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::JoinSet};

use crate::{
    failure::Failure,
    queue::{Backlog, Lane, Need, Outcome},
    session::Session,
};

/// Changes that come within this time are read together.
const TICK: Duration = Duration::from_millis(10);
const REPORT: Duration = Duration::from_millis(200);
/// The values that a lane may hold between reading and writing them.
const LANE_KIB: usize = 16 << 10;

/// Copies keys for one session.
pub struct Copier {
    session: Arc<Session>,
    room: [Semaphore; 3],
    /// Whether a sweep's keys are first compared, and copied only if they differ.
    pub checking: AtomicBool,
    /// The keys that were found to differ.
    pub differences: AtomicU64,
    expected: Mutex<Expected>,
}

impl Copier {
    pub fn new(session: Arc<Session>) -> Arc<Self> {
        Arc::new(Self {
            session,
            room: [LANE_KIB; 3].map(Semaphore::new),
            checking: false.into(),
            differences: 0.into(),
            expected: Mutex::default(),
        })
    }

    pub async fn run(self: &Arc<Self>) -> Result<Infallible, Failure> {
        let Session { inbox, board, settings, .. } = &*self.session;
        // The tasks of each lane, and the keys of each task. Many tasks keep a distant link busy.
        let keys = settings.batch_keys();
        let limits = [(Lane::Changes, 32, keys), (Lane::Sweep, 16, keys), (Lane::Large, 4, 1)];
        let mut lanes = limits.map(|limits| (limits, JoinSet::new()));
        let mut reported = Instant::now();
        loop {
            if inbox.read(|work| work.queue.is_empty()) {
                board.backlog(Backlog::default());
                inbox.until(|work| !work.queue.is_empty()).await;
            }
            inbox.update(|work| work.queue.wake(Instant::now()));
            for &mut ((lane, most_tasks, most_keys), ref mut tasks) in &mut lanes {
                while let Some(ended) = tasks.try_join_next() {
                    ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?;
                }
                while tasks.len() < most_tasks {
                    let names = inbox.update(|work| work.queue.take(lane, most_keys));
                    if names.is_empty() {
                        break;
                    }
                    tasks.spawn(self.clone().copy(lane, names));
                }
            }
            if reported.elapsed() >= REPORT {
                board.backlog(inbox.read(|work| work.queue.backlog(Instant::now())));
                reported = Instant::now();
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn copy(self: Arc<Self>, lane: Lane, names: Vec<(Bytes, Need)>) -> Result<(), Failure> {
        let batches = self.session.used().iter().map(|database| Batch::new(&self, lane, database, &names).run());
        let mut outcomes = vec![Outcome::Done(batch::REST); names.len()];
        for (index, outcome) in try_join_all(batches.collect::<Vec<_>>()).await?.into_iter().flatten() {
            outcomes[index] = outcomes[index].max(outcome);
        }
        let now = Instant::now();
        let done = names.iter().zip(&outcomes).filter(|(_, outcome)| matches!(outcome, Outcome::Done(_)));
        self.session.board.changes_applied(done.filter_map(|((_, need), _)| Some(now - need.noticed?)));
        self.session.inbox.update(|work| {
            names.into_iter().zip(outcomes).for_each(|((key, _), outcome)| work.queue.finish(key, outcome, now));
        });
        Ok(())
    }
}
