//! What lasts from one request of an HTTP connection to the next.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::routing::Written;

tokio::task_local! {
    static VISITOR: Arc<Visitor>;
}

/// The client of one connection.
#[derive(Default)]
pub struct Visitor {
    /// Its later reads must not be behind this.
    pub written: Mutex<Written>,
}

impl Visitor {
    pub fn serve<F: Future>(self: &Arc<Self>, request: F) -> impl Future<Output = F::Output> + use<F> {
        VISITOR.scope(self.clone(), request)
    }

    /// The one whose request is being served. Work that the request has spawned has one of its own.
    pub fn current() -> Arc<Self> {
        VISITOR.try_with(Arc::clone).unwrap_or_default()
    }
}
