//! What stands between a client and the data, on every port: TLS, passwords, and the limits on each address and user.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ringcache_node::{clients::ClientState, commands::CommandError, users::User};

use crate::{logins::Passwords, throttle::Throttle, tls::Tls};

const FAILED_LOGINS_PER_SECOND: u64 = 10;
const FAILED_LOGINS_BURST: u64 = 20;
const LONGEST_LOGIN_WAIT: Duration = Duration::from_secs(3);

/// Whose rate limits a request counts against.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub address: IpAddr,
    pub user: Option<&'a User>,
}

impl<'a> From<&'a ClientState> for Sender<'a> {
    fn from(client: &'a ClientState) -> Self {
        Self { address: client.entry.remote.ip(), user: client.user.as_deref() }
    }
}

/// The checks that a client and its requests must pass.
pub struct Admission {
    pub tls: Arc<Tls>,
    pub passwords: Passwords,
    /// With the number of commands a second.
    rate: Option<(Throttle, u64)>,
    logins: Throttle,
    started: Instant,
    pub failed_logins: AtomicU64,
    pub rate_limited: AtomicU64,
}

impl Admission {
    pub fn new(tls: Arc<Tls>, passwords: Passwords, commands_per_second: Option<u64>) -> Self {
        Self {
            tls,
            passwords,
            rate: commands_per_second.map(|rate| (Throttle::new(rate, rate), rate)),
            logins: Throttle::new(FAILED_LOGINS_PER_SECOND, FAILED_LOGINS_BURST),
            started: Instant::now(),
            failed_logins: AtomicU64::new(0),
            rate_limited: AtomicU64::new(0),
        }
    }

    /// Waits until the address may try a password. After many failures a right one waits like a wrong one, or the
    /// delay itself would give the answer. [`Admission::note_login`] must follow.
    pub async fn await_login(&self, address: IpAddr) -> Result<(), CommandError> {
        let wait = self.logins.queue(address, LONGEST_LOGIN_WAIT, self.started.elapsed());
        let wait =
            wait.ok_or(CommandError::fixed("RATELIMIT Too many failed logins from this address; try again later"))?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }

    pub fn note_login(&self, address: IpAddr, succeeded: bool) {
        if succeeded {
            self.logins.refund(address);
        } else {
            self.failed_logins.fetch_add(1, Relaxed);
        }
    }

    fn take(&self, Sender { address, user }: Sender<'_>, commands: usize, whole: bool) -> usize {
        let now = || self.started.elapsed();
        let commands = self.rate.as_ref().map_or(commands, |(rate, _)| rate.take(address, commands, whole, now()));
        user.map_or(commands, |user| user.admit(commands, whole, || now().as_nanos() as u64))
    }

    /// The lower of the sender's limits, and whose that is.
    fn limit(&self, sender: Sender<'_>) -> Option<(u64, &'static str)> {
        let of_user = sender.user.and_then(|user| user.rules.commands_per_second).map(|it| (it.get().into(), "user"));
        self.rate.as_ref().map(|(_, rate)| (*rate, "address")).into_iter().chain(of_user).min()
    }

    /// How many of the sender's next commands may run.
    pub fn admit(&self, sender: Sender<'_>, commands: usize) -> usize {
        self.take(sender, commands, false)
    }

    /// For commands that run together or not at all.
    pub fn admit_all(&self, sender: Sender<'_>, commands: usize) -> Result<(), CommandError> {
        if let Some((rate, _)) = self.limit(sender).filter(|&(rate, _)| commands as u64 >= rate && commands > 1) {
            return Err(CommandError::new(format!("ERR more commands at once than the rate limit's {rate} a second")));
        }
        if self.take(sender, commands, true) < commands { Err(self.refuse(sender)) } else { Ok(()) }
    }

    pub fn refuse(&self, sender: Sender<'_>) -> CommandError {
        self.rate_limited.fetch_add(1, Relaxed);
        let (rate, whose) = self.limit(sender).unwrap_or_default();
        CommandError::new(format!("RATELIMIT This {whose} may send {rate} commands a second; nothing was run"))
    }
}
