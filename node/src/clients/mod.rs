//! Who is connected, and what each connection has chosen.

mod delays;
mod pushes;
mod registry;
pub mod slowlog;
mod written;

use ringcache_topology::FeatureLevel;
use std::sync::Arc;

pub use delays::Delays;
pub use pushes::{Redirect, Unconfirmed};
pub use registry::{ClientEntry, Clients, Doing};
pub use written::Written;

use crate::{
    clock::Now,
    commands::{CommandError, Outcome, Request, describe_client, table},
    messages::{Kind, Subscriber},
    resp::Protocol,
    state::Node,
    tracking::{Interest, Subscription},
    users::{DEFAULT_USER, Limited, Users},
};

/// Which port a client has come through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Any key is served, by forwarding if need be.
    Plain,
    /// Keys that are elsewhere get `MOVED`.
    Cluster,
    /// Like the plain port, in memcached's protocols.
    Memcached,
}

/// What `CLIENT REPLY` has chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// The next request gets none.
    SkipNext,
}

/// What a client's commands have changed about its connection.
pub struct ClientState {
    pub entry: Arc<ClientEntry>,
    pub protocol: Protocol,
    pub authenticated: bool,
    pub user: Limited,
    /// The [version](Users::version) of the users that `user` is from.
    users_version: u64,
    pub database: u8,
    pub replica_reads: bool,
    pub replies: Replies,
    pub written: Written,
    pub tracking: Option<Box<Tracking>>,
    pub subscriber: Option<Box<Subscriber>>,
    pub unconfirmed: Unconfirmed,
}

impl ClientState {
    pub fn new(entry: Arc<ClientEntry>, authenticated: bool) -> Self {
        entry.labels.lock().user = None;
        Self {
            entry,
            protocol: Protocol::Resp2,
            authenticated,
            user: None,
            users_version: 0,
            database: 0,
            replica_reads: false,
            replies: Replies::On,
            written: Written::default(),
            tracking: None,
            subscriber: None,
            unconfirmed: Unconfirmed::default(),
        }
    }

    pub fn log_in(&mut self, user: Limited) {
        self.entry.labels.lock().user.clone_from(&user);
        (self.authenticated, self.user, self.users_version) = (true, user, 0);
    }

    pub fn user_name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT_USER, |user| &user.name)
    }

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
        let lists = context == "multi" && matches!(request.command.action, crate::commands::Action::Whole(_));
        let is_unchecked =
            || (lists || request.command.is_script()) && node.view().settings().features < FeatureLevel::TRANSACTIONS;
        match user.check(request) {
            Ok(()) if is_unchecked() => Err(CommandError::UPGRADING),
            Ok(()) => Ok(()),
            Err(denial) => {
                let now = now();
                node.users.note_denial(
                    user,
                    &denial,
                    context,
                    describe_client(node, &self.entry, now.clock_ms),
                    now.unix_ms,
                );
                Err(denial.error(&user.name))
            }
        }
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
        self.entry.labels.lock().protocol = protocol;
    }
}

/// Which of a client's reads are remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackingMode {
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// What a client has asked for with `CLIENT TRACKING`.
pub struct Tracking {
    pub subscription: Subscription,
    pub mode: TrackingMode,
    pub interest: Interest,
    /// `CLIENT CACHING` has made an exception of the next command or transaction.
    pub exception: bool,
    pub redirect: Option<Redirect>,
    /// It has sent scripts since its invalidations were last written.
    pub awaits_script_reads: bool,
}
