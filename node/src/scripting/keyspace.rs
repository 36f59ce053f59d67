//! `KEYS`, `SCAN`, `DBSIZE`, `RANDOMKEY` and the flushes, as a part of atomic work.

use ringcache_store::DATABASES;
use ringcache_topology::SLOT_COUNT;

use super::{Interruption, Listing, Reach};
use crate::{
    commands::{CommandError, Context, KeyCursor, Outcome, Request, ScanOptions, Scanned, Whole, holds::Depth},
    glob,
    users::{Limited, may_read},
};

pub fn run(
    what: Whole,
    cx: &mut Context,
    reach: &mut dyn Reach,
    user: &Limited,
    request: Request<'_>,
) -> Result<Outcome, Interruption> {
    let (first_slot, options) = match parse(what, request) {
        Ok(parsed) => parsed,
        Err(error) => return Ok(Err(error)),
    };
    let (database, store) = (request.database, cx.node.store());
    let listing = Listing { database, pattern: options.pattern.into(), first_slot, complete: what != Whole::Scan };
    if matches!(what, Whole::FlushDatabase | Whole::FlushAll) {
        for database in if what == Whole::FlushAll { 0..DATABASES } else { database..database + 1 } {
            for name in list(cx, reach, &Listing { database, ..listing.clone() }, usize::MAX)?.1 {
                let key = store.key(&name).in_db(database);
                cx.txn.remove(key);
                cx.node.fill_leases().void(key.place);
            }
        }
        cx.reply.ok();
        return Ok(Ok(()));
    }
    let (next, mut names) = list(cx, reach, &listing, options.count)?;
    names.retain(|name| what == Whole::Size || may_read(user, database, name));
    if let Some(kind) = options.kind {
        names.iter().try_for_each(|name| reach.key(cx, store.key(name).in_db(database), Depth::Value))?;
        names.retain(|name| {
            let entry = cx.txn.peek(store.key(name).in_db(database));
            entry.is_some_and(|entry| kind.eq_ignore_ascii_case(entry.kind().name().as_bytes()))
        });
    }
    match what {
        Whole::Size => cx.reply.integer(names.len()),
        Whole::RandomKey => cx.reply.optional(names.get(cx.node.chance().below(names.len().max(1))).map(|it| &it[..])),
        Whole::Scan => cx.reply.array(2).bulk((next % SLOT_COUNT).to_string()).bulks(&names),
        _ => cx.reply.bulks(&names),
    };
    Ok(Ok(()))
}

/// Gives the slot to begin at, and what to look for.
pub fn parse(what: Whole, request: Request<'_>) -> Result<(usize, ScanOptions<'_>), CommandError> {
    let pattern = match what {
        Whole::Scan => {
            return Ok((
                KeyCursor(ScanOptions::cursor(request.arg(1))?).slot(),
                ScanOptions::parse(request, Scanned::Keys, 2)?,
            ));
        }
        Whole::Keys => request.arg(1),
        _ if request.words() == 1 => b"*",
        _ if request.words() == 2 && matches!(request.keyword(1).as_bytes(), b"SYNC" | b"ASYNC") => b"*",
        _ => return Err(CommandError::SYNTAX),
    };
    ScanOptions::check_pattern(pattern).map(|()| (0, ScanOptions::matching(pattern, usize::MAX)))
}

type KeyName = Box<[u8]>;

/// Reads whole slots until it has seen `count` keys. Gives the next slot, and the keys that match.
fn list(
    cx: &mut Context,
    reach: &mut dyn Reach,
    listing: &Listing,
    count: usize,
) -> Result<(usize, Vec<KeyName>), Interruption> {
    let (end, mut seen, mut names) = (reach.listing(cx, listing)?, 0, Vec::new());
    for slot in (listing.first_slot..end).filter(|&slot| reach.lists(slot as u16)) {
        if seen >= count {
            return Ok((slot, names));
        }
        let entries = cx.txn.entries_in(slot as u16, listing.database).inspect(|_| seen += 1);
        names.extend(
            entries.map(|entry| entry.key()).filter(|name| glob::matches(&listing.pattern, name)).map(Box::from),
        );
    }
    Ok((end, names))
}
