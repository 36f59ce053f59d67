//! The right to fill one key.

use std::{sync::Arc, time::Duration};

use redis::{Cmd, Value, cmd};
use tokio::runtime::Handle;

use super::{Link, Request, parse};
use crate::error::{Error, cause};

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

/// What `LEASE.GET` answered. With neither a value nor a lease, another caller is loading the key.
pub(crate) struct Offer {
    pub stored: Option<Vec<u8>>,
    pub lease: Option<Lease>,
    /// The value is there and not due for a refresh.
    pub fresh: bool,
}

impl Offer {
    /// A value with at most `refresh_within` to live comes with a lease, unless another caller has that.
    pub fn command(name: &str, lease: Duration, refresh_within: Duration) -> Cmd {
        let mut command = cmd("LEASE.GET");
        command.arg(name).arg("FOR").arg(millis(lease));
        if millis(refresh_within) > 0 {
            command.arg("STALE").arg(millis(refresh_within));
        }
        command
    }

    pub fn parse(link: &Arc<Link>, name: &str, reply: Value) -> Result<Self, Error> {
        let (status, stored, token): (String, Option<Vec<u8>>, Option<Vec<u8>>) = parse(reply)?;
        let lease = token.map(|token| Lease { link: link.clone(), name: name.into(), token });
        match status.as_str() {
            "hit" | "lease" | "stale" | "busy" => Ok(Self { stored, lease, fresh: status == "hit" }),
            _ => Err(Error::Refused(cause(format!("LEASE.GET answered {status:?}")))),
        }
    }
}

/// Given back when dropped unused, so that other callers need not wait for it to expire.
pub(crate) struct Lease {
    link: Arc<Link>,
    name: String,
    /// Empty once it is used.
    token: Vec<u8>,
}

impl Lease {
    /// Returns whether the value was stored: false if the key has been written since the lease was given.
    pub async fn fill(mut self, stored: &[u8], ttl: Duration) -> Result<bool, Error> {
        let set = cmd("LEASE.SET").arg(&self.name).arg(&self.token).arg(stored).arg("PX").arg(millis(ttl)).take();
        let filled = self.link.query(Request::to_primary(&self.name, [set])).await?;
        self.token.clear();
        Ok(filled)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.token.is_empty(), Handle::try_current()) {
            let request = Request::to_primary(&self.name, [cmd("LEASE.DROP").arg(&self.name).arg(&self.token).take()]);
            let link = self.link.clone();
            runtime.spawn(async move { link.run(request).await });
        }
    }
}
