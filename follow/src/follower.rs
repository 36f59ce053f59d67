//! Opens one session after another.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::try_join;
use ringcache_topology::Backoff;

use crate::{
    commands,
    copy::Copier,
    endpoint::Address,
    failure::{Failure, Reason},
    guard::Guard,
    heartbeat,
    options::{Options, Settings},
    probe,
    session::Session,
    status::Board,
    sweep,
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Also the pause after a refusal, so that a wrong password does not get this address locked out.
const LAST_RETRY: Duration = Duration::from_secs(5);
/// A single copy gives up after this many breaks. Their pauses outlast a failover of Redis Cluster.
const ONCE_ATTEMPTS: usize = 12;

/// Keeps a target a copy of a source.
pub struct Follower {
    pub(crate) settings: Arc<Settings>,
    board: Board,
    guard: Guard,
    members: [Vec<Address>; 2],
    has_connected: bool,
}

impl Follower {
    /// Checks the options, and connects to nothing yet.
    pub fn new(options: Options) -> Result<Self, Failure> {
        let settings = Arc::new(Settings::new(options, |name| std::env::var_os(name))?);
        Ok(Self {
            settings,
            board: Board::default(),
            guard: Guard::default(),
            members: Default::default(),
            has_connected: false,
        })
    }

    /// Gives the status from now on.
    pub fn board(&self) -> Board {
        self.board.clone()
    }

    /// Ends after a single copy, or when it finds a loop. Drop the future to stop it.
    pub async fn follow(mut self) -> Result<(), Failure> {
        let (source, target) = (&self.settings.source.address, &self.settings.target.address);
        tracing::info!(%source, %target, "connecting");
        let (mut backoff, mut attempts) = (Backoff::new(FIRST_RETRY, LAST_RETRY), 0);
        loop {
            let started = Instant::now();
            let Err(failure) = self.attempt().await else {
                self.board.done();
                return Ok(());
            };
            attempts += 1;
            let transient = failure.reason.is_transient();
            let once_goes_on = transient && self.has_connected && attempts < ONCE_ATTEMPTS;
            let last = failure.reason == Reason::Loop || self.settings.once && !once_goes_on;
            self.board.interrupted(&failure, last);
            if last {
                return Err(failure);
            }
            if started.elapsed() > LAST_RETRY {
                backoff.reset();
            }
            tokio::time::sleep(if transient { backoff.pause() } else { LAST_RETRY }).await;
        }
    }

    async fn attempt(&mut self) -> Result<(), Failure> {
        let session = Arc::new(Session::open(self.settings.clone(), self.board.clone(), &mut self.members).await?);
        self.has_connected = true;
        if session.followed().iter().next().is_none() {
            return Err(Failure::new(Reason::Unsupported, "one of the caches lacks the database that the URL names"));
        }
        let vitals = try_join(session.source.vitals(), session.target.vitals()).await?;
        // The heartbeat notices only the changes that come after these vitals.
        try_join(session.source.check_abilities(), session.target.check_abilities()).await?;
        heartbeat::check_link(&session, &vitals.0)?;
        commands::compare(&session).await?;
        probe::send(&session).await?;
        let work = async {
            tokio::time::sleep(probe::ROUND_TRIP).await;
            let copier = Copier::new(session.clone());
            tokio::select! {
                ended = sweep::run(&session, &copier, &mut self.guard) => ended,
                Err(failure) = copier.run() => Err(failure),
            }
        };
        tokio::select! {
            ended = work => ended,
            Err(failure) = probe::pass_on(&session) => Err(failure),
            Err(failure) = heartbeat::beat(&session, vitals) => Err(failure),
            Err(failure) = commands::keep_comparing(&session) => Err(failure),
            Err(failure) = heartbeat::keep_alive(&session) => Err(failure),
        }
    }
}
