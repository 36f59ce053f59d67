//! One user, and the keys, channels and databases that it may use. What a request needs of those is for
//! [the commands](crate::commands) to say.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{Rules, UserId};
use crate::messages::Kind;

const SECOND_NANOS: u64 = 1_000_000_000;

/// Why a user may not run a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    Command(String),
    Key(String),
    Channel(String),
    Database(String),
}

impl Denial {
    /// What it is about, and the name of that, as in `ACL LOG`.
    pub fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Command(name) => ("command", name),
            Self::Key(name) => ("key", name),
            Self::Channel(name) => ("channel", name),
            Self::Database(name) => ("database", name),
        }
    }

    pub fn explain(&self, user: &str) -> String {
        match self.parts() {
            ("command", name) => format!("User {user} has no permissions to run the '{name}' command"),
            ("database", number) => format!("User {user} has no permissions to access database {number}"),
            (kind, name) => format!("User {user} has no permissions to access the '{name}' {kind}"),
        }
    }

    /// In Redis's words.
    pub fn message(&self, user: &str) -> String {
        match self {
            Self::Command(_) => self.explain(user),
            Self::Database(_) => "No permissions to access database".into(),
            _ => format!("No permissions to access a {}", self.parts().0),
        }
    }
}

/// The right that a request needs to one of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// To read it or to write it.
    Either,
    Read,
    Write,
    Both,
}

/// What has been worked out beforehand for one command.
#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    /// `None` if that depends on its first argument.
    pub is_allowed: Option<bool>,
    pub need: Need,
}

/// A user of the cache.
pub struct User {
    pub name: String,
    pub id: UserId,
    pub rules: Rules,
    /// In the order of the table of commands, from its first request on.
    pub(crate) verdicts: OnceLock<Vec<Verdict>>,
    /// A token bucket, as the time at which it is full again.
    full_at_nanos: AtomicU64,
}

impl User {
    pub fn new(name: String, rules: Rules) -> Self {
        Self { id: UserId::of(&name), name, rules, verdicts: OnceLock::new(), full_at_nanos: AtomicU64::new(0) }
    }

    #[inline]
    fn may_use_database(&self, database: u8) -> bool {
        self.rules.closed_databases & 1 << database == 0
    }

    #[inline]
    pub(crate) fn may_use_key(&self, name: &[u8], need: Need) -> bool {
        self.rules.keys.iter().any(|rule| {
            let is_enough = match need {
                Need::Either => true,
                Need::Read => rule.reads,
                Need::Write => rule.writes,
                Need::Both => rule.reads && rule.writes,
            };
            is_enough && rule.pattern.matches(name)
        })
    }

    /// Whether it may learn that there is such a key.
    pub fn may_read(&self, database: u8, name: &[u8]) -> bool {
        self.may_use_database(database) && self.may_read_somewhere(name)
    }

    /// The same, for a name whose database is not known.
    pub fn may_read_somewhere(&self, name: &[u8]) -> bool {
        self.may_use_key(name, Need::Read)
    }

    pub fn may_read_everywhere(&self, name: &[u8]) -> bool {
        self.rules.closed_databases == 0 && self.may_read_somewhere(name)
    }

    pub(crate) fn reads_any_name(&self) -> bool {
        self.rules.keys.iter().any(|rule| rule.reads && rule.pattern.text == "*")
    }

    /// Refuses unless it may read, and if asked write, all the keys of all databases.
    pub fn check_everything(&self, to_write: bool) -> Result<(), Denial> {
        let has_keys = self.rules.keys.iter().any(|it| it.reads && (it.writes || !to_write) && it.pattern.text == "*");
        has_keys.then_some(()).ok_or_else(|| Denial::Key("*".into()))?;
        self.check_all_databases()
    }

    pub(crate) fn check_all_databases(&self) -> Result<(), Denial> {
        (0..ringcache_store::DATABASES).try_for_each(|database| self.check_database(database))
    }

    #[inline]
    pub fn check_database(&self, database: u8) -> Result<(), Denial> {
        if self.may_use_database(database) { Ok(()) } else { Err(Denial::Database(database.to_string())) }
    }

    /// A subscription's pattern has to be one of the user's own, since it could match channels that those do not.
    pub fn may_use_channel(&self, kind: Kind, name: &[u8]) -> bool {
        self.rules.channels.iter().any(|pattern| match kind {
            Kind::Pattern => pattern.text == "*" || pattern.text.as_bytes() == name,
            _ => pattern.matches(name),
        })
    }

    /// How many of its next commands its rate limit lets run. With `whole`, that is all or none.
    pub fn admit(&self, wanted: usize, whole: bool, now_nanos: impl FnOnce() -> u64) -> usize {
        let Some(rate) = self.rules.commands_per_second else { return wanted };
        let (step, now, mut taken) = ((SECOND_NANOS / u64::from(rate.get())).max(1), now_nanos(), 0);
        let take = |full_at: u64| {
            let room = SECOND_NANOS.saturating_sub(full_at.saturating_sub(now)) / step;
            taken = if whole && room < wanted as u64 { 0 } else { room.min(wanted as u64) };
            Some(full_at.max(now) + taken * step)
        };
        self.full_at_nanos.fetch_update(Relaxed, Relaxed, take).ok();
        taken as usize
    }
}
