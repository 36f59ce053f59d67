//! How following is going, for people and for programs.

mod board;
mod left_out;
pub(crate) mod progress;
pub(crate) mod serve;
mod verdict;

use std::collections::BTreeMap;

pub use board::Board;
pub(crate) use board::HEARTBEAT;
use serde::{Deserialize, Serialize};
pub use verdict::Verdict;

use crate::failure::Reason;

/// What a follower is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    #[default]
    Connecting,
    /// Looking for keys that only the target has.
    Sweeping,
    /// Copying every key of the source.
    Copying,
    /// Comparing every key, at the end of a single copy.
    Checking,
    /// The target has everything but the latest changes.
    Following,
    /// The guard keeps a sweep from deleting. Changes are still copied.
    Held,
    /// Nothing is copied. It keeps trying.
    Interrupted,
    /// Nothing is copied, and it has given up.
    Failed,
    /// A single copy has been made and checked.
    Done,
}

/// Keys that were not copied for one cause.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeftOut {
    pub keys: u64,
    /// The first few, with unprintable bytes escaped.
    pub names: Vec<String>,
}

/// The document at `/status`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    pub state: State,
    pub reason: Option<Reason>,
    pub message: Option<String>,
    /// The target has every change that the source made longer ago than this.
    pub lag_seconds: f64,
    /// Keys whose changes are announced but not yet copied.
    pub pending_keys: u64,
    /// Some of those that have waited for over a second.
    pub waiting_keys: Vec<String>,
    /// How far the current or last pass over a cache has come. Both are estimates.
    pub scanned_keys: u64,
    pub total_keys: u64,
    /// Sweeps that have ended.
    pub sweeps: u64,
    pub copied_keys: u64,
    pub copied_bytes: u64,
    pub deleted_keys: u64,
    pub errors: u64,
    pub last_error: Option<String>,
    /// Keys of kinds that ringcache does not hold, by kind, since the last sweep began.
    pub skipped: BTreeMap<String, LeftOut>,
    /// Keys that could not be read or stored, by cause, since the last sweep began.
    pub refused: BTreeMap<String, LeftOut>,
    /// By the target, since the last sweep began.
    pub evicted_keys: u64,
    /// The commands that the source's clients use and the target lacks, with the number of calls.
    pub lacking_commands: BTreeMap<String, u64>,
    /// What the rest comes to.
    pub switch: Verdict,
}
