//! Keeps one Redis-speaking cache a copy of another, as an ordinary client of both.
//!
//! ```text
//!  source ── tracking: changed names ──► inbox ◄── sweep: the names in both caches
//!                                          │
//!  source ── the values, read again ─────► copy ── whole values and deletes ──► target
//! ```
//!
//! Only names are queued, and a key is always copied as it is now. So the work can be repeated, merged or begun again
//! without harm, and the follower stores nothing. When any connection breaks, the session is dropped, and the next one
//! starts with a sweep.
//!
//! The decisions are in `queue`, `guard`, `scope`, `pace` and `value`, which do no I/O.

mod cache;
mod commands;
mod copy;
mod databases;
mod endpoint;
mod failure;
mod follower;
mod guard;
mod heartbeat;
mod inbox;
mod options;
mod pace;
mod probe;
mod prune;
mod queue;
mod read;
mod scope;
mod session;
mod status;
mod stream;
mod sweep;
mod tracking;
mod value;
mod wire;

pub use failure::{Failure, Reason};
pub use follower::Follower;
pub use options::{Options, check_source};
pub use status::{Board, LeftOut, State, Status, Verdict};

/// Runs `cache-operator follow` until a single copy is done, a loop is found, or `stop` ends.
pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), Failure> {
    let follower = Follower::new(options)?;
    let (board, once, address) = (follower.board(), follower.settings.once, follower.settings.status_address);
    let serve = async {
        let Some(address) = address else { return std::future::pending().await };
        let served = async { status::serve::serve(status::serve::listen(address).await?, board.clone()).await };
        served.await.map_err(|error| Failure::invalid(format!("cannot serve the status on {address}: {error}")))
    };
    let follow = async {
        match follower.follow().await {
            // Whatever watches the status must be able to read why it gave up.
            Err(failure) if address.is_some() && !once => {
                tracing::error!(reason = ?failure.reason, "{failure}; nothing more is copied until a restart");
                std::future::pending().await
            }
            ended => ended,
        }
    };
    tokio::select! {
        biased;
        () = stop => if once { Err(Failure::new(Reason::Stopped, "stopped before the copy was complete")) } else { Ok(()) },
        served = serve => served,
        ended = follow => ended,
        never = status::progress::draw(board.clone()) => match never {},
    }
}
