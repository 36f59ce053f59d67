//! Holds connections to their users' rights.

use std::{ops::Range, sync::Arc};

use ringcache_node::{
    commands::{Batch, Outcome},
    messages::Dismissal,
};

use super::{ClientState, Frontend, connection::Connection};

/// How many of these requests, from the first on, pass with no further question.
#[inline]
pub(super) fn permitted(client: &ClientState, batch: &Batch, requests: Range<usize>, checks_scripts: bool) -> usize {
    let Some(user) = &client.user else { return requests.len() };
    let requests = requests.map(|index| batch.get(index));
    requests
        .take_while(|&request| user.check(request).is_ok() && (checks_scripts || !request.command.is_script()))
        .count()
}

impl Connection<'_> {
    pub(super) fn check_rights(&mut self, index: usize) -> Outcome {
        if self.client.user.is_none() || !self.client.authenticated {
            return Ok(());
        }
        let (router, batch) = (&self.frontend.router, &mut self.socket.input.batch);
        // A `SELECT` in a transaction holds for what is queued after it.
        if let Some(database) = self.transaction.database().filter(|&it| it != batch.database) {
            batch.select(index, database, &router.node.store);
        }
        let context = if self.transaction.is_open() { "multi" } else { "toplevel" };
        self.client.check_rights(&router.node, batch.get(index), context, || router.host.now())
    }
}

/// Closes the connections of users that are gone, also those that send nothing.
pub async fn dismiss_removed_users(frontend: Arc<Frontend>) {
    let users = &frontend.router.node.users;
    let mut changes = users.changed.listen();
    loop {
        changes.changed().await;
        for entry in frontend.clients.all() {
            let user = entry.labels.lock().user.clone();
            if user.is_some_and(|user| users.rights_of(&user.name).is_none()) {
                entry.mailbox.dismiss(Dismissal::Killed);
            }
        }
    }
}
