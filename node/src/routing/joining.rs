//! What a node does with requests that arrive before its first topology.
//!
//! Until then it cannot tell which features the cache has. To guess would refuse what the cache can do, or take a
//! `FLUSHDB` for that of a cache with only one database.

use ringcache_topology::FeatureLevel;

use super::{RequestDeadline, Router};
use crate::commands::{Action, CommandError, Outcome, Request, Subject};

impl Request<'_> {
    /// Whether the cache's [`FeatureLevel`] decides if this request runs, or how.
    pub fn depends_on_features(self) -> bool {
        self.command.needs > FeatureLevel::STRINGS
            || matches!(self.command.action, Action::Whole(_))
            || self.command.subject == Subject::Database && self.arg(1) != b"0"
            || self.is_subcommand(Subject::Settings, b"SET")
    }
}

impl Router {
    /// `false` from the start of a cluster's node until the operator has reached it.
    #[inline]
    pub fn has_topology(&self) -> bool {
        !self.node.view().topology.shards.is_empty()
    }

    /// Waits for the first topology, for as long as a request waits for its shard.
    pub async fn await_topology(&self, mut deadline: RequestDeadline) -> Outcome {
        while !self.has_topology() {
            if !deadline.wait(self).await {
                return Err(CommandError::fixed("CLUSTERDOWN This node has not joined its cache yet"));
            }
        }
        Ok(())
    }
}
