//! How a primary is to run the requests that it is sent.

use ringcache_topology::{Epoch, Offset};

use crate::{
    log::notes::{CallId, WorkId},
    resp::Protocol,
    state::Floor,
    users::UserId,
};

/// All that comes with a batch of requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub protocol: Protocol,
    pub style: Style,
    /// The term of the primary that the sender meant. Requests that were delayed past a failover are refused.
    pub term: Epoch,
    /// See [`Requester::writer`](super::Requester::writer).
    pub writer: u64,
    /// For writes whose replies the shard is to record.
    pub attempt: Option<Attempt>,
    /// The answer is to name the keys that scripts have read.
    pub reports_reads: bool,
    /// For reads that a replica may answer, if it has this much.
    pub floor: Option<Floor>,
    pub user: UserId,
}

impl Mode {
    /// For requests that a node makes up itself, and sends once.
    pub fn internal(style: Style, term: Epoch) -> Self {
        Self {
            protocol: Protocol::Resp2,
            style,
            term,
            writer: 0,
            attempt: None,
            reports_reads: false,
            floor: None,
            user: UserId::UNLIMITED,
        }
    }
}

/// How the requests of a batch belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// They run one by one, up to the first that cannot.
    Each,
    /// They run as one transaction, or none runs.
    Atomic,
    /// The same, wherever their keys are. The primary leads the work if it turns out to span shards.
    Lead,
    /// They are a step of work that spans shards.
    Step(WorkId, Step),
}

/// What the leader of some work asks of a shard, or a shard of the leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Lock the requests' keys and do this. Only the first step may begin the shard's part; for a later one, a part that
    /// is missing has been ended.
    Work {
        task: Task,
        is_first: bool,
    },
    /// Promise to commit, and answer 1. A part that has changed nothing ends here, and answers 0. If the work `writes`
    /// anywhere, what the part has read must be as safe as a write.
    Prepare {
        writes: bool,
    },
    Commit,
    Abort,
    /// What has become of this work? The answer is a [`Verdict`](super::across::Verdict).
    Ask,
}

/// What is to be done with the requests of a [`Step::Work`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Run,
    /// The same, for work that has removed something, and so may use the reserve of a full shard.
    RunOnReserve,
    /// Only say whether there is memory for them.
    CheckCapacity,
    /// Run them on keys of other shards, to make copies that a later command can use.
    Borrow,
}

/// One sending of a call that may be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub call: CallId,
    /// From 0.
    pub number: u32,
    /// The term that the first attempt was sent in. A log that has begun since cannot tell whether that one ran.
    pub first_term: Epoch,
    /// If the first attempt ran with no record in the log, where the log ended before it.
    pub unrecorded_after: Option<Offset>,
}
