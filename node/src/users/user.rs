//! One user, and the decision whether it may run a request.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Rules, UserId};
use crate::{
    commands::{
        Action, Command, CommandError, KeyUse, Request, Subject, Whole, databases, monitor, quoted,
        table::{COMMANDS, Categories, Need},
    },
    messages::{Kind, Message},
};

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

    pub fn error(&self, user: &str) -> CommandError {
        CommandError::new(format!("NOPERM {}", self.message(user)))
    }
}

/// What has been worked out beforehand for one command.
#[derive(Clone, Copy)]
struct Verdict {
    /// `None` if that depends on its first argument.
    is_allowed: Option<bool>,
    need: Need,
}

/// A user of the cache.
pub struct User {
    pub name: String,
    pub id: UserId,
    pub rules: Rules,
    /// In the order of [`COMMANDS`].
    verdicts: Vec<Verdict>,
    /// A token bucket, as the time at which it is full again.
    full_at_nanos: AtomicU64,
}

fn allows(rules: &Rules, command: &Command, subcommand: &str) -> bool {
    let categories = command.categories(subcommand);
    let applies = |name: &str| match (name.strip_prefix('@'), name.split_once('|')) {
        (Some(category), _) => Categories::named(category).is_some_and(|it| it.meets(categories)),
        (None, Some(names)) => names == (command.name, subcommand),
        (None, None) => name == command.name,
    };
    command.allowed.before_login || rules.commands.iter().rfind(|(_, name)| applies(name)).is_some_and(|it| it.0)
}

impl User {
    pub fn new(name: String, rules: Rules) -> Self {
        let verdict = |command: &Command| {
            let is_split = rules.commands.iter().any(|it| it.1.split_once('|').is_some_and(|it| it.0 == command.name));
            let is_allowed = (!is_split && !command.has_subcommands()).then(|| allows(&rules, command, ""));
            Verdict { is_allowed, need: command.usual_need() }
        };
        let verdicts = COMMANDS.iter().map(verdict).collect();
        Self { id: UserId::of(&name), name, rules, verdicts, full_at_nanos: AtomicU64::new(0) }
    }

    #[inline]
    fn may_use_database(&self, database: u8) -> bool {
        self.rules.closed_databases & 1 << database == 0
    }

    #[inline]
    fn may_use_key(&self, name: &[u8], need: Need) -> bool {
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

    fn reads_any_name(&self) -> bool {
        self.rules.keys.iter().any(|rule| rule.reads && rule.pattern.text == "*")
    }

    /// Refuses unless it may read, and if asked write, all the keys of all databases.
    pub fn check_everything(&self, to_write: bool) -> Result<(), Denial> {
        let has_keys = self.rules.keys.iter().any(|it| it.reads && (it.writes || !to_write) && it.pattern.text == "*");
        has_keys.then_some(()).ok_or_else(|| Denial::Key("*".into()))?;
        self.check_all_databases()
    }

    fn check_all_databases(&self) -> Result<(), Denial> {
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

    /// Whether a channel's name is free of keys that it may not read.
    pub fn may_know_channel(&self, channel: &[u8]) -> bool {
        keyspace_channel(channel, b"__keyspace@").is_none_or(|(database, key)| self.may_read(database, key))
    }

    /// Whether a message that has come through one of its subscriptions is free of such keys.
    pub fn may_hear(&self, message: &Message) -> bool {
        match (message.kind, keyspace_channel(&message.channel, b"__keyevent@")) {
            (Kind::Monitor, _) if self.check_everything(false).is_ok() => true,
            (Kind::Monitor, _) => {
                monitor::is_only_about(&message.payload, |database, key| self.may_read(database, key))
            }
            (Kind::Redirect, _) => true,
            (_, Some((database, _))) => self.may_read(database, &message.payload),
            (_, None) => self.may_know_channel(&message.channel),
        }
    }

    /// `subcommand` is in lower case.
    pub fn check_command(&self, command: &Command, subcommand: &str) -> Result<(), Denial> {
        let name = || {
            if command.has_subcommands() && !subcommand.is_empty() {
                format!("{}|{subcommand}", command.name)
            } else {
                command.name.into()
            }
        };
        allows(&self.rules, command, subcommand).then_some(()).ok_or_else(|| Denial::Command(name()))
    }

    /// A request that is wrong anyway passes, so that its client hears what is wrong.
    #[inline]
    pub fn check(&self, request: Request<'_>) -> Result<(), Denial> {
        let mut usual = Need::Read;
        if let Some((index, command)) = request.command.ruled_as() {
            usual = self.verdicts[index].need;
            if self.verdicts[index].is_allowed != Some(true) {
                self.check_command(command, &quoted(request.args_from(1).next().unwrap_or_default()).to_lowercase())?;
            }
        }
        for position in request.key_positions() {
            let key = request.key(position);
            self.check_database(key.db())?;
            if !self.may_use_key(key.bytes, request.need(position, usual)) {
                return Err(Denial::Key(quoted(key.bytes).into()));
            }
        }
        let is_plain =
            matches!(request.command.action, Action::Data(_)) && request.command.key_use != KeyUse::MoveToDatabase;
        if is_plain { Ok(()) } else { self.check_reach(request) }
    }

    /// Checks what a request uses beside the keys that it names.
    fn check_reach(&self, request: Request<'_>) -> Result<(), Denial> {
        let check_channels = |kind, count| {
            let closed = request.args_from(1).take(count).find(|name| !self.may_use_channel(kind, name));
            closed.map_or(Ok(()), |name| Err(Denial::Channel(quoted(name).into())))
        };
        let check_named = |at| databases::parse(request.arg(at)).map_or(Ok(()), |it| self.check_database(it));
        let broadcasts = || request.args_from(3).any(|word| word.eq_ignore_ascii_case(b"BCAST"));
        match (request.command.action, request.command.subject) {
            (Action::Data(_), _) => check_named(2),
            (_, Subject::Database) => check_named(1),
            (Action::Whole(Whole::FlushAll), _) => self.check_all_databases(),
            (Action::Whole(Whole::Scripts), _) => Ok(()),
            (Action::Whole(_), _) => self.check_database(request.database),
            (Action::SortByKeys, _) if !self.reads_any_name() => Err(Denial::Key("*".into())),
            (_, Subject::Message(kind)) => check_channels(kind, 1),
            (_, Subject::Subscription(kind)) => check_channels(kind, usize::MAX),
            // An invalidation does not say which database its key is in.
            (_, Subject::Client) if request.has_subcommand(b"TRACKING") && self.reads_any_name() && broadcasts() => {
                self.check_all_databases()
            }
            (_, Subject::Logs) if request.has_subcommand(b"GET") || request.has_subcommand(b"LOG") => {
                self.check_everything(false)
            }
            _ => Ok(()),
        }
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

/// The database of a channel of keyspace notifications, and what follows it.
fn keyspace_channel<'c>(channel: &'c [u8], start: &[u8]) -> Option<(u8, &'c [u8])> {
    let rest = channel.strip_prefix(start)?;
    let (number, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'_')?);
    Some((databases::parse(number).ok()?, rest.strip_prefix(b"__:")?))
}
