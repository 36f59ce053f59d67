//! Notices what tracking does not announce: a silent link, a failover, a move, and a database's first keys.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use futures::future::{try_join, try_join3};
use tokio::time::sleep;

use crate::{
    cache::{Cache, Vitals},
    failure::{Failure, Reason},
    session::Session,
    status::HEARTBEAT,
};

/// Under the least `timeout` that is in use on servers.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// Starts from the vitals of the source and the target.
pub async fn beat(session: &Session, (mut source, mut target): (Vitals, Vitals)) -> Result<Infallible, Failure> {
    loop {
        sleep(HEARTBEAT).await;
        let started = Instant::now();
        let (summary, vitals, ()) =
            try_join3(session.source.summary(), session.target.vitals(), session.catch_up()).await?;
        check_link(session, &summary.vitals)?;
        session.board.note_vitals(&summary.vitals, &vitals);
        let new = session.start_using(session.filled(&summary));
        session.inbox.update(|work| work.new_databases = work.new_databases | new);
        compare(session, &session.source, &mut source, summary.vitals).await?;
        compare(session, &session.target, &mut target, vitals).await?;
        session.board.heard_from_both(started);
    }
}

/// A replica that does not hear its primary announces nothing, and so would seem to be followed closely. A single copy
/// may be all that can still be saved of it.
pub fn check_link(session: &Session, source: &Vitals) -> Result<(), Failure> {
    let message = "the source is a replica whose link to its primary is down, so its keys may be out of date";
    if source.is_cut_off && !session.settings.once { Err(Failure::new(Reason::SourceCutOff, message)) } else { Ok(()) }
}

/// A failover may have undone writes, at either end.
async fn compare(session: &Session, cache: &Cache, known: &mut Vitals, now: Vitals) -> Result<(), Failure> {
    if now.is_replica && !known.is_replica {
        return Err(Failure::unavailable(cache.side(), "its primary has become a replica"));
    }
    let before = std::mem::replace(known, now);
    if known.identity != before.identity {
        tracing::info!("the {} has changed its nodes, roles or slots; a sweep is due", cache.side());
        session.inbox.update(|work| work.sweep_is_due(Instant::now()));
    }
    if known.identity != before.identity || known.epoch != before.epoch {
        cache.check_abilities().await?;
    }
    Ok(())
}

pub async fn keep_alive(session: &Session) -> Result<Infallible, Failure> {
    loop {
        sleep(KEEP_ALIVE).await;
        try_join(session.source.keep_alive(), session.target.keep_alive()).await?;
    }
}
