//! Runs the follower of `spec.follow` inside this process.

use ringcache_follow::{Board, Failure, Follower, Options};
use tokio_util::task::AbortOnDropHandle;

use crate::crd::{Follow, Following};

/// It stops when this is dropped.
pub struct LocalFollower {
    pub spec: Follow,
    board: Board,
    _task: AbortOnDropHandle<()>,
}

impl LocalFollower {
    /// The target is the first node, whose ports stay the same.
    pub fn prepare(spec: &Follow, base_port: u16) -> Result<Follower, Failure> {
        let ends = ["--".into(), spec.url.clone(), format!("redis://127.0.0.1:{}", base_port.saturating_add(10))];
        Follower::new(Options::from_arguments(&[&spec.flags()[..], &ends].concat())?)
    }

    pub fn start(spec: &Follow, base_port: u16) -> Result<Self, Failure> {
        let follower = Self::prepare(spec, base_port)?;
        let board = follower.board();
        let task = tokio::spawn(async {
            if let Err(failure) = follower.follow().await {
                tracing::error!("{failure}; nothing more is copied until spec.follow changes");
            }
        });
        Ok(Self { spec: spec.clone(), board, _task: AbortOnDropHandle::new(task) })
    }

    pub fn following(&self) -> Following {
        self.board.status().into()
    }
}
