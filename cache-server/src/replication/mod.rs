//! Replication and slot migration, as state machines that touch no socket and no clock.
//!
//! ```text
//!  primary                                        replica, or the primary that slots are moving to
//!  commands ─► Journal ─► Log ─► Feed ── Frame ─► Follower ─► store
//!  store ──────── copy ──────────┘  ◄──── Ack ────┘
//! ```
//!
//! A follower that cannot resume gets a copy of the store interleaved with the log from the moment it joined. Effects
//! carry whole states, so the order in which the copy and the log arrive does not matter once the log has passed the
//! end of the copy. Nothing is forked, paused or buffered for it.

mod backlog;
pub mod effects;
mod feed;
mod follower;
mod frame;
mod history;
mod journal;
mod log;

pub use feed::Feed;
pub use follower::{Follower, Readiness};
pub use frame::{Ack, FollowRequest, Frame, MAX_FRAME_BYTES, Subject};
pub use journal::Journal;
pub use log::{Import, Log};

/// Why a stream ended. The follower connects again if the topology still asks for it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("the topology does not call for this stream")]
    Obsolete,
    #[error("the follower stalled or was replaced")]
    Detached,
    #[error("the primary is loading its snapshot")]
    Restoring,
    #[error("malformed frame")]
    Malformed,
}

impl From<StreamError> for std::io::Error {
    fn from(error: StreamError) -> Self {
        Self::other(error)
    }
}
