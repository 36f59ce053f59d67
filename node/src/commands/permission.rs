//! Whether a user may run a request, or hear a message.

use ringcache_topology::FeatureLevel;

use super::{
    Action, Command, CommandError, KeyUse, Outcome, Request, Subject, Whole, databases, describe_client, monitor,
    quoted,
    table::{self, COMMANDS, Categories},
};
use crate::{
    clients::ClientState,
    clock::Now,
    messages::{Kind, Message},
    state::Node,
    users::{Denial, Need, Rules, User, Users, Verdict},
};

impl Denial {
    pub fn error(&self, user: &str) -> CommandError {
        CommandError::new(format!("NOPERM {}", self.message(user)))
    }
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

fn verdicts(rules: &Rules) -> Vec<Verdict> {
    let verdict = |command: &Command| {
        let is_split = rules.commands.iter().any(|it| it.1.split_once('|').is_some_and(|it| it.0 == command.name));
        let is_allowed = (!is_split && !command.has_subcommands()).then(|| allows(rules, command, ""));
        Verdict { is_allowed, need: command.usual_need() }
    };
    COMMANDS.iter().map(verdict).collect()
}

impl User {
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
            let verdict = self.verdicts.get_or_init(|| verdicts(&self.rules))[index];
            usual = verdict.need;
            if verdict.is_allowed != Some(true) {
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
        match (request.command.action, request.command.subject) {
            (Action::Data(_), _) => check_named(2),
            (_, Subject::Database) => check_named(1),
            (Action::Whole(Whole::FlushAll), _) => self.check_all_databases(),
            (Action::Whole(Whole::Scripts), _) => Ok(()),
            (Action::Whole(_), _) => self.check_database(request.database),
            (Action::SortByKeys, _) if !self.reads_any_name() => Err(Denial::Key("*".into())),
            (_, Subject::Message(kind)) => check_channels(kind, 1),
            (_, Subject::Subscription(kind)) => check_channels(kind, usize::MAX),
            (_, Subject::Logs) if request.has_subcommand(b"GET") || request.has_subcommand(b"LOG") => {
                self.check_everything(false)
            }
            _ => Ok(()),
        }
    }
}

impl ClientState {
    /// Takes up a change to the users. Returns false if the connection has to end, because its user is gone, or may no
    /// longer have one of its subscriptions.
    #[inline]
    pub fn follow_users(&mut self, users: &Users) -> bool {
        self.users_version == users.version() || !self.authenticated || self.reload_user(users)
    }

    #[cold]
    fn reload_user(&mut self, users: &Users) -> bool {
        let version = users.version();
        let Some(user) = users.rights_of(self.user_name()) else { return false };
        self.log_in(user);
        self.users_version = version;
        self.user.as_ref().zip(self.subscriber.as_ref()).is_none_or(|(user, subscriber)| {
            let may_monitor = || table::find(b"monitor").is_some_and(|it| user.check_command(it, "").is_ok());
            let may_keep = |kind| subscriber.names(kind).iter().all(|name| user.may_use_channel(kind, name));
            [Kind::Channel, Kind::Pattern, Kind::ShardChannel].into_iter().all(may_keep)
                && (subscriber.names(Kind::Monitor).is_empty() || may_monitor())
        })
    }

    /// Refuses a request that its user may not run, and logs that. `context` is as in `ACL LOG`.
    pub fn check_rights(
        &self,
        node: &Node,
        request: Request<'_>,
        context: &'static str,
        now: impl FnOnce() -> Now,
    ) -> Outcome {
        let Some(user) = &self.user else { return Ok(()) };
        // While nodes of an earlier release run, nobody would check what a script calls or a transaction lists.
        let lists = context == "multi" && matches!(request.command.action, Action::Whole(_));
        let is_unchecked =
            || (lists || request.command.is_script()) && node.view().settings().features < FeatureLevel::TRANSACTIONS;
        match user.check(request) {
            Ok(()) if is_unchecked() => Err(CommandError::UPGRADING),
            Ok(()) => Ok(()),
            Err(denial) => {
                let now = now();
                let client = describe_client(node, &self.entry, now.clock_ms);
                node.users.note_denial(user, &denial, context, client, now.unix_ms);
                Err(denial.error(&user.name))
            }
        }
    }
}

/// The database of a channel of keyspace notifications, and what follows it.
fn keyspace_channel<'c>(channel: &'c [u8], start: &[u8]) -> Option<(u8, &'c [u8])> {
    let rest = channel.strip_prefix(start)?;
    let (number, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'_')?);
    Some((databases::parse(number).ok()?, rest.strip_prefix(b"__:")?))
}
