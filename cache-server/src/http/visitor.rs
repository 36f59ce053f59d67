//! The client of an HTTP connection: who it is, and what lasts from one of its requests to the next.

use std::{net::IpAddr, sync::Arc};

use parking_lot::Mutex;
use ringcache_node::{
    commands::{Request, table},
    users::{DEFAULT_USER, Denial, Limited, User, UserId},
};

use super::ApiError;
use crate::{
    client::Frontend,
    routing::{RequestDeadline, Requester, Written},
};

tokio::task_local! {
    static VISITOR: Arc<Visitor>;
}

/// The client of one connection.
#[derive(Default)]
pub struct Visitor {
    /// Its later reads must not be behind this.
    pub written: Mutex<Written>,
    /// The user of the request that is being served, and its address.
    sender: Mutex<Option<(Limited, IpAddr)>>,
}

impl Visitor {
    pub fn serve<F: Future>(self: &Arc<Self>, request: F) -> impl Future<Output = F::Output> + use<F> {
        VISITOR.scope(self.clone(), request)
    }

    /// The one whose request is being served. Work that the request has spawned has one of its own, with all rights.
    pub fn current() -> Arc<Self> {
        VISITOR.try_with(Arc::clone).unwrap_or_default()
    }

    pub fn begin_request(&self, user: Limited, address: IpAddr) {
        *self.sender.lock() = Some((user, address));
    }
}

/// The rights of the request that is being served.
pub fn user(frontend: &Frontend) -> Limited {
    // The node may have joined its cache, and learnt the default user's rules, since the request began.
    let (user, _) = Visitor::current().sender.lock().clone()?;
    user.or_else(|| frontend.router.node.users.named(DEFAULT_USER.as_bytes()))
}

pub fn requester(frontend: &Frontend) -> Requester {
    Requester { user: user(frontend).map_or(UserId::UNLIMITED, |user| user.id), ..Requester::INTERNAL }
}

/// Refuses the request if its user fails a check.
pub fn require(frontend: &Frontend, check: impl FnOnce(&User) -> Result<(), Denial>) -> Result<(), ApiError> {
    let Some(user) = user(frontend) else { return Ok(()) };
    check(&user).map_err(|denial| {
        let client = Visitor::current().sender.lock().as_ref().map(|(_, address)| format!("addr={address}"));
        let (users, unix_ms) = (&frontend.router.node.users, frontend.router.host.now().unix_ms);
        users.note_denial(&user, &denial, "toplevel", client.unwrap_or_default(), unix_ms);
        denial.error(&user.name).into()
    })
}

pub fn require_request(frontend: &Frontend, request: Request<'_>) -> Result<(), ApiError> {
    require(frontend, |user| user.check(request))
}

/// For a route that does what a Redis command does. `name` may be `command|subcommand`.
pub async fn require_command(frontend: &Frontend, name: &str) -> Result<(), ApiError> {
    frontend.router.await_topology(RequestDeadline::default()).await?;
    let (name, subcommand) = name.split_once('|').unwrap_or((name, ""));
    let command = table::find(name.as_bytes()).expect("a route names a command of the table");
    require(frontend, |user| user.check_command(command, subcommand))
}
