//! The numbered databases of the plain port.

use ringcache_store::DATABASES;
use ringcache_topology::FeatureLevel;

use super::{Caller, CommandError, KeyUse, Outcome, Request};
use crate::{clients::Port, resp::parse_integer};

pub fn parse(word: &[u8]) -> Result<u8, CommandError> {
    let index = u8::try_from(parse_integer(word).ok_or(CommandError::NOT_INTEGER)?).ok();
    index.filter(|&index| index < DATABASES).ok_or(CommandError::fixed("ERR DB index is out of range"))
}

/// The database that a `SELECT` goes to, or why it may not.
pub fn selected(request: Request, port: Port, features: FeatureLevel) -> Result<u8, CommandError> {
    if port == Port::Cluster && request.integer(1)? != 0 {
        return Err(CommandError::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    match parse(request.arg(1))? {
        1.. if features < FeatureLevel::COLLECTIONS => Err(CommandError::UPGRADING),
        database => Ok(database),
    }
}

pub fn select(caller: &mut Caller, request: Request) -> Outcome {
    caller.client.database = selected(request, caller.client.entry.port, caller.node.view().settings().features)?;
    caller.reply.ok();
    Ok(())
}

/// What the cluster port says to a command that [crosses databases](super::Command::crosses_databases).
#[cold]
pub fn refusal_in_cluster(request: Request) -> CommandError {
    CommandError::fixed(match request.command.key_use {
        KeyUse::MoveToDatabase => "ERR MOVE is not allowed in cluster mode",
        _ => "ERR Copying to another database is not allowed in cluster mode",
    })
}
