//! What can go wrong.

use std::{sync::Arc, time::Duration};

/// Any error of a loader or a source.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The error behind an [`Error`]. It is shared, because one load answers many callers; `downcast_ref` recovers it.
pub type Cause = Arc<dyn std::error::Error + Send + Sync>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A builder was given a setting that cannot work.
    #[error("invalid setting: {0}")]
    Config(String),
    /// The cache did not answer in time, or the circuit breaker is open. A write may still have happened.
    #[error("the cache is unavailable: {0}")]
    Unavailable(Cause),
    /// The cache answered with an error, or with a reply that this library does not know.
    #[error("the cache refused: {0}")]
    Refused(Cause),
    /// The application's loader, writer or source failed.
    #[error("the source failed: {0}")]
    Source(Cause),
    /// The value could not be serialized.
    #[error("cannot encode the value: {0}")]
    Encode(Cause),
    /// What is stored is not a value of this type in a known format, or is larger than allowed.
    #[error("cannot decode the value: {0}")]
    Decode(Cause),
    /// A key or a value is over its limit.
    #[error("{bytes} bytes are more than the limit of {limit_bytes}")]
    #[non_exhaustive]
    TooLarge {
        /// Its size.
        bytes: usize,
        /// The most that is allowed.
        limit_bytes: usize,
    },
    /// The cache may still hold old values under these keys. The write to the source, if any, has happened.
    #[error("{} keys could not be invalidated", keys.len())]
    #[non_exhaustive]
    NotInvalidated {
        /// The keys as they are in the cache, with their prefix.
        keys: Vec<String>,
    },
    /// Write-behind gave up on some writes, and passed them to its handler.
    #[error("{count} writes did not reach the source")]
    #[non_exhaustive]
    Unwritten {
        /// How many.
        count: usize,
    },
    /// The store was shut down.
    #[error("the store is shut down")]
    Closed,
}

pub(crate) fn cause(error: impl Into<BoxError>) -> Cause {
    error.into().into()
}

impl Error {
    pub(crate) fn from_source(error: impl Into<BoxError>) -> Self {
        Self::Source(cause(error))
    }
}

pub(crate) fn require(holds: bool, rule: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Config(rule.into())) }
}

/// The cache counts in milliseconds, and the upper bound keeps sums of times from overflowing.
pub(crate) fn require_duration(duration: Duration, name: &str) -> Result<(), Error> {
    const ALLOWED: std::ops::RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(3650 * 86_400);
    require(ALLOWED.contains(&duration), &format!("{name} must be from a millisecond to ten years"))
}
