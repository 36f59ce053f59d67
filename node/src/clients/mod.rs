//! Who is connected, and what each connection has chosen.

mod delays;
mod pushes;
mod registry;
pub mod slowlog;
mod written;

use std::sync::Arc;

pub use delays::Delays;
pub use pushes::{Redirect, Unconfirmed};
pub use registry::{ClientEntry, Clients, Doing};
pub use written::Written;

use crate::{
    messages::Subscriber,
    resp::Protocol,
    tracking::{Interest, Subscription},
    users::{DEFAULT_USER, Limited},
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
    /// The [version](crate::users::Users::version) of the users that `user` is from.
    pub(crate) users_version: u64,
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
