//! Why following is not going on as it should.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of the two caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Source,
    Target,
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Source => "source",
            Self::Target => "target",
        })
    }
}

/// The cause of a failure, as a word that programs can match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// A URL, a pattern or a file cannot be used.
    InvalidSettings,
    SourceUnavailable,
    TargetUnavailable,
    /// A cache refused the user name or the password, or wants one.
    WrongPassword,
    /// A cache's certificate is not trusted.
    UntrustedCertificate,
    /// A cache wants a client certificate, or another one.
    CertificateRefused,
    /// The source is a replica that does not hear its primary.
    SourceCutOff,
    /// A cache refuses a command that following needs.
    Unsupported,
    /// The target's changes come back to the source.
    Loop,
    /// The source has no keys, and was not seen to be flushed.
    SourceEmpty,
    /// The source lacks more than half of the target's keys.
    TooManyExtraKeys,
    /// Some keys could not be read or stored.
    KeysRefused,
    /// The target has evicted keys since the last sweep began.
    KeysEvicted,
    /// The source does not announce its changes, so they arrive only with each sweep.
    NoTracking,
    /// The check of a single copy still found differences.
    KeysDiffer,
    /// A single copy was stopped before its end.
    Stopped,
}

impl Reason {
    /// Whether trying again may help, with nobody changing anything.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Self::SourceUnavailable | Self::TargetUnavailable | Self::SourceCutOff)
    }
}

/// A reason, and a sentence about it that never holds a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
}

impl Failure {
    pub(crate) fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(Reason::InvalidSettings, message)
    }

    pub(crate) fn unavailable(side: Side, detail: impl fmt::Display) -> Self {
        let reason = match side {
            Side::Source => Reason::SourceUnavailable,
            Side::Target => Reason::TargetUnavailable,
        };
        Self::new(reason, format!("the {side} is unavailable: {detail}"))
    }

    /// For an error reply to a command that following cannot do without.
    pub(crate) fn refused(side: Side, command: &str, error: &str) -> Self {
        match code(error) {
            "NOAUTH" => Self::new(Reason::WrongPassword, format!("the {side} needs a password")),
            _ if is_transient(error) => Self::unavailable(side, error),
            _ => Self::new(Reason::Unsupported, format!("the {side} refuses {command}: {error}")),
        }
    }
}

/// The first word of an error reply.
pub fn code(error: &str) -> &str {
    error.split(' ').next().unwrap_or_default()
}

/// Whether an error reply is about the server's state of the moment, and not about the request.
pub fn is_transient(error: &str) -> bool {
    const CODES: [&str; 11] = [
        "ASK",
        "BUSY",
        "CLUSTERDOWN",
        "LOADING",
        "MASTERDOWN",
        "MOVED",
        "NOREPLICAS",
        "RATELIMIT",
        "READONLY",
        "TRYAGAIN",
        "UNCERTAIN",
    ];
    CODES.contains(&code(error)) || error.starts_with("ERR max number of clients")
}
