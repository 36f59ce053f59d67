//! What a cache can do, who it is, and how many keys it has.

use std::collections::BTreeMap;

use super::Vitals;
use crate::{
    databases::DATABASES,
    failure::{self, Failure, Side},
    scope::RESERVED,
    wire::{Call, Connection, Info, Reply},
};

/// What differs between servers and their versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abilities {
    /// How many of the first 16 it has.
    pub databases: u8,
    /// Whether the user has the right to choose among them.
    pub may_select: bool,
    /// `PEXPIRETIME`, which Redis 6 lacks.
    pub exact_deadlines: bool,
    pub field_deadlines: bool,
}

impl Abilities {
    pub async fn of(connection: &Connection, side: Side) -> Result<Self, Failure> {
        let key = RESERVED.as_bytes();
        let mut calls =
            vec![Call::new("PEXPIRETIME", &[key]), Call::new("HPEXPIRETIME", &[key, b"FIELDS", b"1", b"a"])];
        calls.extend((1..DATABASES).chain([0]).map(select));
        let replies = connection.send(&calls.iter().collect::<Vec<_>>()).await?;
        let mut errors = replies.iter().filter_map(Reply::error);
        let redirects = |error| matches!(failure::code(error), "MOVED" | "ASK");
        if let Some(error) = errors.find(|error| failure::is_transient(error) && !redirects(error)) {
            return Err(Failure::unavailable(side, error));
        }
        let may_select = replies[2].error().is_none_or(|error| failure::code(error) != "NOPERM");
        // An error about the key, such as a redirection, still shows that the command is known.
        let known = |reply: &Reply| !reply.error().is_some_and(|error| error.contains("command"));
        let further = replies[2..].iter().take(usize::from(DATABASES) - 1).take_while(|it| it.error().is_none());
        let databases = 1 + further.count() as u8;
        Ok(Self { databases, may_select, exact_deadlines: known(&replies[0]), field_deadlines: known(&replies[1]) })
    }
}

pub fn select(database: u8) -> Call {
    Call::new("SELECT", &[database.to_string().as_bytes()])
}

/// A cache at one moment.
#[derive(Debug, Default)]
pub struct Summary {
    pub vitals: Vitals,
    /// For each database that has any.
    pub keys: BTreeMap<u32, u64>,
}

/// The keys in each database of one primary, and its `INFO`.
pub async fn ask(connection: &Connection, side: Side, databases: u8) -> Result<(Vec<(u32, u64)>, Info), Failure> {
    let selects = |database| (databases > 1).then(|| select(database));
    let calls: Vec<_> =
        (0..databases).flat_map(|it| selects(it).into_iter().chain([Call::new("DBSIZE", &[])])).collect();
    let (mut counts, info) = (Vec::new(), Info::of(connection, &[]).await?);
    for reply in connection.send(&calls.iter().collect::<Vec<_>>()).await? {
        if let Some(error) = reply.error() {
            return Err(Failure::refused(side, "SELECT or DBSIZE", error));
        }
        counts.extend(reply.integer().map(i64::unsigned_abs));
    }
    let beyond = keyspace(&info).filter(|(database, _)| *database >= databases.into());
    Ok(((0..).zip(counts).chain(beyond).filter(|(_, keys)| *keys > 0).collect(), info))
}

fn keyspace(info: &Info) -> impl Iterator<Item = (u32, u64)> {
    info.fields().filter_map(|(name, counts)| {
        Some((name.strip_prefix("db")?.parse().ok()?, counts.strip_prefix("keys=")?.split(',').next()?.parse().ok()?))
    })
}
