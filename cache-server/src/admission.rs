//! What stands between a client and the data, on every port: TLS, the password, and the limits on each address.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ringcache_node::commands::{CommandError, Password};

use crate::{secret::SecretFile, throttle::Throttle, tls::Tls};

const FAILED_LOGINS_PER_SECOND: u64 = 10;
const FAILED_LOGINS_BURST: u64 = 20;
const LONGEST_LOGIN_WAIT: Duration = Duration::from_secs(3);

/// The checks that a client and its requests must pass.
pub struct Admission {
    pub tls: Arc<Tls>,
    pub password: Option<SecretFile>,
    /// With the number of commands a second.
    rate: Option<(Throttle, u64)>,
    logins: Throttle,
    started: Instant,
    pub failed_logins: AtomicU64,
    pub rate_limited: AtomicU64,
}

impl Admission {
    pub fn new(tls: Arc<Tls>, password: Option<SecretFile>, commands_per_second: Option<u64>) -> Self {
        Self {
            tls,
            password,
            rate: commands_per_second.map(|rate| (Throttle::new(rate, rate), rate)),
            logins: Throttle::new(FAILED_LOGINS_PER_SECOND, FAILED_LOGINS_BURST),
            started: Instant::now(),
            failed_logins: AtomicU64::new(0),
            rate_limited: AtomicU64::new(0),
        }
    }

    pub fn accepts(&self, attempt: &[u8]) -> bool {
        self.password.as_ref().is_none_or(|password| password.matches(attempt))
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

    /// How many of the address's next commands may run.
    #[inline]
    pub fn admit(&self, address: IpAddr, commands: usize) -> usize {
        self.rate.as_ref().map_or(commands, |(rate, _)| rate.take(address, commands, false, self.started.elapsed()))
    }

    /// For commands that run together or not at all.
    pub fn admit_all(&self, address: IpAddr, commands: usize) -> Result<(), CommandError> {
        if let Some((_, rate)) = self.rate.as_ref().filter(|(_, rate)| commands as u64 >= *rate && commands > 1) {
            return Err(CommandError::new(format!("ERR more commands at once than the rate limit's {rate} a second")));
        }
        let refused = |(rate, _): &(Throttle, _)| rate.take(address, commands, true, self.started.elapsed()) < commands;
        if self.rate.as_ref().is_some_and(refused) { Err(self.refuse()) } else { Ok(()) }
    }

    pub fn refuse(&self) -> CommandError {
        self.rate_limited.fetch_add(1, Relaxed);
        let rate = self.rate.as_ref().map_or(0, |(_, rate)| *rate);
        CommandError::new(format!("RATELIMIT This address may send {rate} commands a second; nothing was run"))
    }
}
