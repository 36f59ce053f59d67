//! The cluster port forwards nothing: it tells its client where to go.

use crate::{
    commands::{Access, CommandError, Request, databases},
    state::{Node, Route, View},
};

/// What a cluster client is told when a request is not for this node.
#[inline]
pub fn redirect(node: &Node, view: &View, request: Request<'_>, replica_reads: bool) -> Option<CommandError> {
    if request.command.crosses_databases() {
        return Some(databases::refusal_in_cluster(request));
    }
    let mut slots = request.slots();
    let slot = slots.next()?;
    if slots.any(|other| other != slot) {
        return Some(CommandError::CROSS_SLOT);
    }
    let Route::Remote(shard) = view.route(slot) else { return None };
    if replica_reads && view.is_own(shard) && request.command.access == Access::Read {
        return None;
    }
    let primary = view.shard_at(shard).primary()?;
    Some(CommandError::new(format!("MOVED {slot} {}:{}", node.announced_host(primary), primary.endpoint.ports.cluster)))
}
