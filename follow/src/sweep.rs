//! Goes over both caches at the start, and whenever a change may have been missed.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use futures::{TryStreamExt, future::try_join};
use tokio::time::timeout;

use crate::{
    cache::Summary,
    copy::Copier,
    databases::{DATABASES, Databases},
    failure::{Failure, Reason},
    guard::Guard,
    prune::prune,
    session::Session,
    status::State,
};

/// While a hold lasts, the keys are counted again after this long, or after ten times as long as counting took.
const RECOUNT: Duration = Duration::from_secs(5);
/// Between the sweeps of a source with no tracking, unless `--sweep-every` is given.
const UNTRACKED_PAUSE: Duration = Duration::from_secs(1);
/// Each check repairs what it finds, so the next should find nothing.
const MAX_CHECKS: usize = 3;

/// Sweeps as often as needed. It ends only after a single copy, or with a failure.
pub async fn run(session: &Session, copier: &Copier, guard: &mut Guard) -> Result<(), Failure> {
    let Session { inbox, board, settings, .. } = session;
    let mut swept_at = Instant::now();
    inbox.update(|work| work.sweep_is_due(swept_at));
    loop {
        if let Some(since) = inbox.update(|work| work.gap.take()) {
            board.behind_since(since);
            let started = Instant::now();
            let before = session.source.vitals().await?;
            if let Err(hold) = sweep(session, guard).await? {
                if settings.once {
                    return Err(hold);
                }
                board.hold(hold);
                timeout(RECOUNT.max(started.elapsed() * 10), inbox.until(|work| work.gap.is_some())).await.ok();
                inbox.update(|work| work.sweep_is_due(started));
                continue;
            }
            swept_at = Instant::now();
            let (source, target) = try_join(session.source.vitals(), session.target.vitals()).await?;
            board.note_vitals(&source, &target);
            if settings.once {
                check(session, copier).await?;
            } else if session.tracking.is_none() {
                board.swept_untracked(started, before.writes);
                tokio::time::sleep(settings.sweep_every.unwrap_or(UNTRACKED_PAUSE)).await;
                inbox.update(|work| work.sweep_is_due(started));
                continue;
            }
        }
        let new = inbox.update(|work| std::mem::take(&mut work.new_databases));
        if new != Databases::NONE {
            copy(session, &session.source.summary().await?, new, State::Copying).await?;
        }
        match inbox.read(|work| work.gap) {
            Some(since) => board.caught_up_to(since),
            None if settings.once => return board.refusal().map_or(Ok(()), Err),
            None => board.following(),
        }
        let due = inbox.until(|work| work.gap.is_some() || work.new_databases != Databases::NONE);
        let left = settings.sweep_every.map_or(Duration::MAX, |interval| interval.saturating_sub(swept_at.elapsed()));
        if timeout(left, due).await.is_err() {
            inbox.update(|work| work.sweep_is_due(Instant::now()));
        }
    }
}

/// Deleting comes first: it frees room, and lets the guard judge the target as it was. The inner error is a hold.
async fn sweep(session: &Session, guard: &mut Guard) -> Result<Result<(), Failure>, Failure> {
    let (source, target) = try_join(session.source.summary(), session.target.summary()).await?;
    // A flush that emptied the source before the summary must be known before the summary is judged.
    session.catch_up().await?;
    session.start_using(session.filled(&source) | session.filled(&target));
    if session.inbox.update(|work| std::mem::take(&mut work.flush_announced)) {
        guard.flush_announced();
    }
    if let Err(hold) = prune(session, guard, (&source, &target)).await? {
        return Ok(Err(hold));
    }
    session.board.forget_left_out(target.vitals.evicted_keys);
    session.inbox.update(|work| work.new_databases = work.new_databases - session.filled(&source));
    for (&database, &keys) in &source.keys {
        match u8::try_from(database).ok().filter(|&number| number < DATABASES) {
            Some(number) if session.followed().contains(number) || !session.settings.databases.contains(number) => {}
            None if session.settings.databases != Databases::ALL => {}
            _ => session.board.refused_database(database, keys),
        }
    }
    copy(session, &source, session.filled(&source), State::Copying).await.map(Ok)
}

async fn copy(session: &Session, source: &Summary, databases: Databases, state: State) -> Result<(), Failure> {
    let Session { settings, board, .. } = session;
    board.begin(state, databases.iter().filter_map(|database| source.keys.get(&database.into())).sum());
    let (pattern, count) = (settings.scope.scan_pattern(), settings.page_items());
    for database in databases.iter() {
        let mut pages = std::pin::pin!(session.source.scan(database, pattern, count));
        while let Some(mut keys) = pages.try_next().await? {
            board.advance(if pattern.is_some() { count } else { keys.len() });
            keys.retain(|key| settings.scope.includes(key));
            session.enqueue(database, &keys).await;
        }
    }
    session.inbox.until(|work| work.queue.swept() == 0).await;
    Ok(())
}

async fn check(session: &Session, copier: &Copier) -> Result<(), Failure> {
    let mut differences = 0;
    for _ in 0..MAX_CHECKS {
        if let Some(refusal) = session.board.refusal().filter(|_| differences > 0) {
            return Err(refusal);
        }
        let source = session.source.summary().await?;
        session.start_using(session.filled(&source));
        copier.checking.store(true, Relaxed);
        session.board.stop_counting_left_out();
        copy(session, &source, session.filled(&source), State::Checking).await?;
        copier.checking.store(false, Relaxed);
        differences = copier.differences.swap(0, Relaxed);
        if differences == 0 {
            return drain(session).await;
        }
        tracing::warn!(keys = differences, "the check found keys that differ, and copied them again");
    }
    let causes = "the target may be too small and evict them, or something else writes to it";
    Err(Failure::new(Reason::KeysDiffer, format!("{differences} keys still differed in the last check; {causes}")))
}

/// Ends once every change made before it is at the target.
async fn drain(session: &Session) -> Result<(), Failure> {
    session.catch_up().await?;
    let now = Instant::now();
    session.inbox.until(|work| work.queue.backlog(now).oldest.is_none_or(|oldest| oldest > now)).await;
    Ok(())
}
