//! One client's side of `CLIENT TRACKING`: which of its requests count as reads to remember.

use ringcache_topology::{FeatureLevel, Slot};

use crate::{
    clients::{Tracking, TrackingMode},
    commands::{Access, Request, Subject},
    state::{Node, Route},
};

impl Tracking {
    /// Call it before the requests run. `together` is for those of a transaction.
    pub fn note<'r>(&mut self, node: &Node, requests: impl Iterator<Item = Request<'r>>, together: bool) {
        let view = node.snapshot();
        for request in requests {
            self.exception |= request.is_subcommand(Subject::Client, b"CACHING");
            let skipped = self.mode == if self.exception { TrackingMode::OptOut } else { TrackingMode::OptIn };
            let finds_keys = request.command.is_script() && !skipped && self.mode != TrackingMode::Broadcast;
            // A primary of release 0.2 does not say what a script has read, so its declared keys have to do.
            let is_told = view.settings().features >= FeatureLevel::TRANSACTIONS;
            if finds_keys && is_told && !std::mem::replace(&mut self.awaits_script_reads, true) {
                self.subscription.will_read_something();
            }
            for key in request.keys() {
                match request.command.access {
                    _ if finds_keys && !is_told => self.subscription.will_read(key.bytes),
                    Access::Read if request.command.is_script() => {}
                    Access::Read | Access::Claim if !skipped => self.subscription.will_read(key.bytes),
                    Access::Overwrite | Access::Write
                        if view.route(Slot::wrapping(key.place.slot())) != Route::Local =>
                    {
                        self.subscription.will_write(key.bytes);
                    }
                    _ => {}
                }
            }
            self.exception &= together;
        }
    }
}
