//! What tasks wait for.

use ringcache_topology::{Epoch, Offset, Position};
use tokio::sync::watch;

use super::View;

#[derive(Default)]
pub struct Signals {
    changed: watch::Sender<()>,
    log_grew: watch::Sender<()>,
    committed: watch::Sender<Position>,
}

impl Signals {
    /// The view has changed, or something that a held request or the operator may be waiting for.
    pub fn changed(&self) {
        self.changed.send_replace(());
    }

    pub fn on_change(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    #[inline]
    pub fn log_grew(&self) {
        // Fails, at no cost, when nobody is following.
        self.log_grew.send(()).ok();
    }

    pub fn on_log_growth(&self) -> watch::Receiver<()> {
        self.log_grew.subscribe()
    }

    /// A majority of the shard has the log up to here.
    pub fn commit(&self, term: Epoch, offset: Offset) {
        let position = Position { term, offset };
        self.committed.send_if_modified(|committed| {
            let grew = position > *committed;
            *committed = position.max(*committed);
            grew
        });
    }

    pub fn on_commit(&self) -> watch::Receiver<Position> {
        self.committed.subscribe()
    }

    pub fn is_committed(&self, position: Position) -> bool {
        let committed = *self.committed.borrow();
        committed.term == position.term && committed.offset >= position.offset
    }

    /// How much of a primary's log a majority has, if the write concern asks for one.
    pub fn committed_in(&self, view: &View) -> Option<Offset> {
        let committed = *self.committed.borrow();
        let shard = view.led_shard().filter(|_| view.copies_needed() > 0)?;
        Some(if committed.term == shard.term { committed.offset } else { Offset(0) })
    }
}
