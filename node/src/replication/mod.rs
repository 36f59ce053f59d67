//! Replication and slot migration, as state machines that touch no socket and no clock.
//!
//! ```text
//!  primary                                        replica, or the primary that slots are moving to
//!  commands ─► Journal ─► Log ─► Feed ── Frame ─► Applier ─► store
//!  store ──────── copy ──────────┘  ◄──── Ack ────┘
//! ```
//!
//! A reader that cannot resume gets a copy of the store interleaved with the log from the moment it joined. An
//! effect sets a key, or a part of one, to a stated value, so the order in which the copy and the log arrive does not
//! matter once the log has passed the end of the copy. Nothing is forked, paused or buffered for it, and a large
//! collection is read in steps by the store's [`Copier`](ringcache_store::Copier).

mod applier;
mod feed;
mod old_keys;

pub use applier::{Applier, Readiness};
pub use feed::Feed;

pub use crate::{
    log::{
        Import, Log, StreamError, effects,
        frame::{Ack, FollowRequest, Frame, MAX_FRAME_BYTES, Subject},
        notes,
    },
    state::Journal,
};
