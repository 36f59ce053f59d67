//! Error replies. Where Redis has one for the case, the code and the words are Redis's, since clients match on them.

use std::borrow::Cow;

use ringcache_store::{MAX_COLLECTION_BYTES, PutError, WriteError, WrongKind};

/// An error reply, beginning with its code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CommandError(pub Cow<'static, str>);

impl CommandError {
    pub const NOT_IN_TRANSACTION: Self = Self::fixed("ERR Command not allowed inside a transaction");
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_FINITE: Self = Self::fixed("ERR increment would produce NaN or Infinity");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const NEGATIVE_TIMEOUT: Self = Self::fixed("ERR timeout is negative");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const REPLY_TOO_BIG: Self = Self::fixed("ERR the reply would be larger than 96 MiB");
    pub const CROSS_SLOT: Self = Self::fixed("CROSSSLOT Keys in request don't hash to the same slot");
    pub const CROSS_SHARD: Self = Self::fixed(
        "CROSSSLOT Keys in request are in different shards; give them one hash tag, as in {user1}:a and {user1}:b",
    );
    pub const UPGRADING: Self =
        Self::fixed("ERR this is switched off until every node of the cache runs a release that understands it");
    pub const UNKNOWN_OUTCOME: Self = Self::fixed(
        "UNCERTAIN The shard's primary was lost or could not confirm the command; it may have been applied",
    );

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub fn new(text: String) -> Self {
        Self(Cow::Owned(text))
    }

    pub fn arity(name: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{name}' command"))
    }

    pub fn subcommand(command: &str, subcommand: &[u8]) -> Self {
        let subcommand = quoted(subcommand);
        Self::new(format!("ERR unknown subcommand '{subcommand}' of {command}, or wrong number of arguments"))
    }
}

impl From<PutError> for CommandError {
    fn from(error: PutError) -> Self {
        Self::new(match error {
            PutError::KeyTooLong => format!("ERR {error}"),
            PutError::ValueTooLong => format!("ERR string exceeds maximum allowed size: {error}"),
            PutError::DoesNotFit { .. } => format!("OOM command not allowed: {error}"),
        })
    }
}

impl From<WrongKind> for CommandError {
    fn from(_: WrongKind) -> Self {
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value")
    }
}

impl From<WriteError> for CommandError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::WrongKind => WrongKind.into(),
            WriteError::CollectionTooLarge => {
                Self::new(format!("ERR the collection would be larger than {} MiB", MAX_COLLECTION_BYTES >> 20))
            }
            WriteError::Put(error) => error.into(),
        }
    }
}

/// The start of something that a client sent, for an error message.
pub fn quoted(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&bytes[..bytes.len().min(128)])
}
