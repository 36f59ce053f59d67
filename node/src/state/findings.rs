//! Keeps the node's [insights](crate::insights) up to date, and reads them.

use ringcache_topology::{Role, insights::Findings};

use super::Node;

impl Node {
    /// Call it ten times a second. A step takes under a millisecond.
    pub fn survey_keys(&self, unix_ms: u64) {
        let is_primary = self.view().role() == Role::Primary;
        self.insights.survey(&self.store, is_primary, unix_ms);
    }

    /// Call it once a second, before the connections are [charged](crate::insights::Insights::charge).
    pub fn age_insights(&self) {
        self.insights.age(&self.stats());
    }

    /// The data that has not been used for an hour. It is zero on a replica.
    pub fn idle_bytes(&self) -> u64 {
        self.insights.idle_bytes(self.store.stats().entries)
    }

    pub fn findings(&self) -> Findings {
        let is_primary = self.view().role() == Role::Primary;
        self.insights.findings(&self.stats(), is_primary.then(|| self.store.limits().max_bytes))
    }
}
