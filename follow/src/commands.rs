//! Finds the commands that the source's clients use and the target lacks.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use crate::{
    failure::Failure,
    session::Session,
    wire::{Info, Reply},
};

const INTERVAL: Duration = Duration::from_secs(5);
const MAX_COMMANDS: usize = 1000;
/// These run the server itself, and no application needs them.
const HOUSEKEEPING: &str = "asking bgrewriteaof clusterscan commandlog debug failover lolwut migrate psync replconf replicaof \
    restore-asking sentinel shutdown slaveof sync";

pub async fn compare(session: &Session) -> Result<(), Failure> {
    let calls = calls(&session.source.infos(&[b"commandstats"]).await?);
    let names: Vec<_> = [&b"INFO"[..]].into_iter().chain(calls.keys().map(String::as_bytes)).collect();
    let known = if calls.is_empty() { Reply::Nil } else { session.target.ask("COMMAND", &names).await? };
    let lacking = calls.into_iter().zip(known.list().unwrap_or_default()).filter(|(_, known)| **known == Reply::Nil);
    session.board.lacks_commands(lacking.map(|(call, _)| call).collect());
    Ok(())
}

pub async fn keep_comparing(session: &Session) -> Result<Infallible, Failure> {
    loop {
        tokio::time::sleep(INTERVAL).await;
        compare(session).await?;
    }
}

/// How often each command has been called, its subcommands together.
fn calls(infos: &[Info]) -> BTreeMap<String, u64> {
    let mut calls = BTreeMap::<_, u64>::new();
    let each = infos.iter().flat_map(Info::fields).filter_map(|(field, counts)| {
        let name = field.strip_prefix("cmdstat_")?.split('|').next()?;
        Some((name.to_lowercase(), counts.strip_prefix("calls=")?.split(',').next()?.parse::<u64>().ok()?))
    });
    for (name, count) in each.filter(|(name, count)| *count > 0 && !HOUSEKEEPING.split(' ').any(|it| it == name)) {
        let total = calls.entry(name).or_default();
        *total = total.saturating_add(count);
    }
    calls.into_iter().take(MAX_COMMANDS).collect()
}
