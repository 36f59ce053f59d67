//! Two clients that write without pause, each on a connection that it opened beforehand: one to a primary, and one to
//! the replica that will replace it.

use std::{
    sync::{Arc, OnceLock},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use redis::{Commands, Connection, RedisResult};
use serde::{Deserialize, Serialize};

use super::{LONGEST_RUN, Route};

const PACE: Duration = Duration::from_millis(2);

/// What an old primary and its successor each acknowledged.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Succession {
    /// Writes that the old primary acknowledged.
    pub acknowledged: u64,
    /// Those of them that were sent after the new primary had acknowledged one.
    pub too_late: u64,
    /// The old primary's answer to the last write, which was sent after that.
    pub last_error: Option<String>,
}

/// Writes to an old primary and to its successor at the same time.
pub struct Rivals(JoinHandle<Succession>);

fn write(connection: &mut Connection) -> RedisResult<()> {
    thread::sleep(PACE);
    connection.set("contested", "value")
}

impl Rivals {
    /// Both must be cluster ports, which pass no write on to another node.
    pub fn start(old: &Route, new: &Route) -> RedisResult<Self> {
        let (mut old, mut new) = (old.connect()?, new.connect()?);
        write(&mut old)?;
        let (started, replaced) = (Instant::now(), Arc::new(OnceLock::new()));
        let announce = replaced.clone();
        thread::spawn(move || {
            while write(&mut new).is_err() && started.elapsed() < LONGEST_RUN {}
            announce.set(())
        });
        Ok(Self(thread::spawn(move || {
            let mut succession = Succession::default();
            loop {
                let (late, outcome) = (replaced.get().is_some(), write(&mut old));
                succession.acknowledged += u64::from(outcome.is_ok());
                if late {
                    succession.too_late += u64::from(outcome.is_ok());
                    return Succession { last_error: outcome.err().map(|error| error.to_string()), ..succession };
                }
            }
        })))
    }

    /// Returns when the new primary has taken a write, and the old one has answered one more.
    pub fn finish(self) -> Succession {
        self.0.join().expect("the writer does not panic")
    }
}
