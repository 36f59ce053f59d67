//! `KEYS`, `SCAN`, `DBSIZE`, `RANDOMKEY` and the flushes, as a part of work across shards.
//!
//! They see the committed keys of every shard, and the work's own changes. A listing locks nothing, so other clients can
//! add keys meanwhile.

use std::collections::BTreeSet;

use bytes::Bytes;
use ringcache_store::DATABASES;
use ringcache_topology::{SLOT_COUNT, Slot};

use super::{Attempt, Setback, attempt::too_much, commands::reply};
use crate::{
    commands::{KeyCursor, Request, ScanOptions, Whole},
    glob,
    limits::MAX_REPLY_BYTES,
    resp::{Protocol, Value},
    routing::{Requester, retry::error_reply, scan_page},
    scripting::{NOT_ALLOWED, parse_listing},
    users::may_read,
};

/// How many keys the shards read for one step of a whole listing.
const PAGE_KEYS: usize = 4096;

impl Attempt<'_> {
    pub async fn run_listing(
        &mut self,
        what: Whole,
        request: Request<'_>,
        protocol: Protocol,
    ) -> Result<Bytes, Setback> {
        let parsed = if what == Whole::Scripts { Err(NOT_ALLOWED) } else { parse_listing(what, request) };
        let (database, options) = match parsed {
            Ok((_, options)) => (request.database, options),
            Err(error) => return Ok(error_reply(&error)),
        };
        if what == Whole::Scan {
            let from = KeyCursor(ScanOptions::cursor(request.arg(1))?);
            let (next, mut names) = self.page(database, from, &options).await?;
            names.retain(|name| may_read(&self.user, database, name));
            let cursor = next.unwrap_or_default().0.to_string();
            return Ok(reply(protocol, |reply| reply.array(2).bulk(cursor).bulks(&names)));
        }
        if matches!(what, Whole::FlushDatabase | Whole::FlushAll) {
            for database in if what == Whole::FlushAll { 0..DATABASES } else { database..database + 1 } {
                for names in self.list(database, b"*").await?.chunks(PAGE_KEYS) {
                    let batch = self.batch(database, names.iter().map(|name| [&b"del"[..], name]));
                    self.run_each(&batch.iter().collect::<Vec<_>>(), protocol).await?;
                }
            }
            return Ok(reply(protocol, |reply| reply.ok()));
        }
        let (mut names, chance) = (self.list(database, options.pattern).await?, &self.router.node.chance);
        names.retain(|name| what == Whole::Size || may_read(&self.user, database, name));
        Ok(reply(protocol, |reply| match what {
            Whole::Size => reply.integer(names.len()),
            Whole::RandomKey => reply.optional(names.get(chance.below(names.len().max(1))).map(Vec::as_slice)),
            _ => reply.bulks(&names),
        }))
    }

    async fn list(&mut self, database: u8, pattern: &[u8]) -> Result<Vec<Vec<u8>>, Setback> {
        let (mut all, mut bytes, mut next) = (BTreeSet::new(), 0, Some(KeyCursor::default()));
        while let Some(from) = next {
            let names;
            (next, names) = self.page(database, from, &ScanOptions::matching(pattern, PAGE_KEYS)).await?;
            bytes += names.iter().map(|name| name.len() + size_of::<Vec<u8>>()).sum::<usize>();
            if bytes > MAX_REPLY_BYTES {
                return Err(too_much("it lists more than 96 MiB of keys"));
            }
            all.extend(names);
        }
        Ok(all.into_iter().collect())
    }

    async fn page(
        &mut self,
        database: u8,
        from: KeyCursor,
        options: &ScanOptions<'_>,
    ) -> Result<(Option<KeyCursor>, Vec<Vec<u8>>), Setback> {
        let page = scan_page(self.router, Requester::INTERNAL, database, from, options).await?;
        let mut names = page.keys;
        names.retain(|name| !self.written.contains(&(database, name[..].into())));
        // Each of the work's own keys is in the page that begins its slot.
        let end = page.next.map_or(SLOT_COUNT, |next| next.slot() + usize::from(next.is_inside_slot()));
        let slots = from.slot() + usize::from(from.is_inside_slot())..end;
        let is_wanted = |name: &[u8]| slots.contains(&Slot::of(name).index()) && glob::matches(options.pattern, name);
        let own = self.written.iter().filter(|(db, name)| *db == database && is_wanted(name));
        let batch = self.batch(database, own.map(|(_, name)| [&b"type"[..], name]));
        let requests: Vec<_> = batch.iter().collect();
        for (request, kind) in requests.iter().zip(self.run_each(&requests, Protocol::Resp2).await?) {
            let is_listed =
                |kind: &[u8]| kind != b"none" && options.kind.is_none_or(|it| it.eq_ignore_ascii_case(kind));
            if matches!(Value::of(&kind), Some(Value::Status(kind)) if is_listed(kind)) {
                names.push(request.arg(1).into());
            }
        }
        Ok((page.next, names))
    }
}
