//! The first half of a sweep: deletes the keys that only the target has, if the guard allows it.

use bytes::Bytes;
use futures::{Stream, TryStreamExt};

use crate::{
    cache::Summary,
    copy::PART,
    failure::Failure,
    guard::{Count, ExtraKeys, Guard, Sighting},
    read::{Fault, Reader, Shape},
    session::Session,
    status::State,
    wire::Call,
};

/// Pages that are looked up at the source while the next are listed.
const PAGES_AT_ONCE: usize = 4;

/// One page of the target's keys.
struct Page {
    listed: usize,
    in_scope: usize,
    extra: Vec<Bytes>,
}

/// The inner error is the guard's refusal.
pub async fn prune(
    session: &Session,
    guard: &mut Guard,
    (source, target): (&Summary, &Summary),
) -> Result<Result<(), Failure>, Failure> {
    let sighting = Sighting { identity: &source.vitals.identity, empty: source.keys.is_empty() };
    let databases = session.filled(target);
    let total = databases.iter().map(|database| target.keys[&database.into()]).sum();
    match session.settings.extra_keys {
        ExtraKeys::Keep => return Ok(Ok(())),
        ExtraKeys::Guard if !guard.trusts(sighting) => {
            session.board.begin_unless_held(State::Sweeping, total);
            let mut count = Count::default();
            for database in databases.iter() {
                let mut pages = std::pin::pin!(pages(session, database));
                while let Some(page) = pages.try_next().await? {
                    count.keys += page.in_scope as u64;
                    count.extra += page.extra.len() as u64;
                    session.board.advance(page.listed);
                }
            }
            if let Err(hold) = guard.judge(sighting, count) {
                return Ok(Err(hold));
            }
            if count.extra == 0 {
                guard.pruned(sighting);
                return Ok(Ok(()));
            }
        }
        ExtraKeys::Guard | ExtraKeys::Delete => {}
    }

    session.board.begin(State::Sweeping, total);
    for database in databases.iter() {
        let mut pages = std::pin::pin!(pages(session, database));
        while let Some(page) = pages.try_next().await? {
            // The leave to delete was for the source as it was. One that has failed over since is judged anew.
            if !page.extra.is_empty() && session.source.vitals().await?.identity != source.vitals.identity {
                session.inbox.update(|work| work.sweep_is_due(std::time::Instant::now()));
                return Ok(Ok(()));
            }
            // The queue reads each key again before it deletes, in case the source has written it meanwhile.
            session.enqueue(database, &page.extra).await;
            session.board.advance(page.listed);
        }
    }
    session.inbox.until(|work| work.queue.swept() == 0).await;
    guard.pruned(sighting);
    Ok(Ok(()))
}

fn pages(session: &Session, database: u8) -> impl Stream<Item = Result<Page, Failure>> {
    let listed = session.target.scan(database, None, session.settings.page_items());
    listed.map_ok(move |keys| look_up(session, database, keys)).try_buffered(PAGES_AT_ONCE)
}

async fn look_up(session: &Session, database: u8, keys: Vec<Bytes>) -> Result<Page, Failure> {
    let abandoned = keys.iter().filter(|key| key.starts_with(PART.as_bytes()) && !key.ends_with(session.id.as_bytes()));
    let calls: Vec<_> = abandoned.map(|key| Call::new("UNLINK", &[key])).collect();
    session.target.run(database, &calls).await?;

    let in_scope: Vec<_> = keys.iter().filter(|key| session.settings.scope.includes(key)).collect();
    let absent = keep(Reader { cache: &session.source, database }, &in_scope, |it| *it == Shape::Absent).await?;
    // A kind that is never copied, such as a module's in the Redis that one goes back to, is never deleted either.
    let extra = keep(Reader { cache: &session.target, database }, &absent, |it| matches!(it, Shape::Held(..))).await?;
    Ok(Page { listed: keys.len(), in_scope: in_scope.len(), extra: extra.into_iter().cloned().collect() })
}

/// The keys whose kind passes a test. A key that this user may not read is left alone.
async fn keep<'k>(reader: Reader<'_>, keys: &[&'k Bytes], test: fn(&Shape) -> bool) -> Result<Vec<&'k Bytes>, Failure> {
    let (mut kept, side) = (Vec::new(), reader.cache.side());
    for (key, shape) in keys.iter().zip(reader.kinds(keys).await?) {
        match shape {
            Ok(shape) if test(&shape) => kept.push(*key),
            Err(Fault::Transient(error)) => return Err(Failure::unavailable(side, error)),
            _ => {}
        }
    }
    Ok(kept)
}
