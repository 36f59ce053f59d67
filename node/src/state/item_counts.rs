//! How memcached's operations have turned out, each counted on the node that served it.

use std::collections::BTreeMap;

use crate::per_worker::Counter;

macro_rules! item_counts {
    ($($(#[$doc:meta])* $count:ident = $name:literal,)+) => {
        /// An outcome that `stats` counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ItemCount {
            $($(#[$doc])* $count,)+
        }

        impl ItemCount {
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$count),+];

            /// As `stats` has it.
            pub fn name(self) -> &'static str {
                [$($name),+][self as usize]
            }
        }
    };
}

item_counts! {
    GetHits = "get_hits",
    GetMisses = "get_misses",
    /// Reads that were answered as misses, because no member of their shard answered in time.
    UnservedReads = "get_unserved",
    TouchHits = "touch_hits",
    TouchMisses = "touch_misses",
    Sets = "cmd_set",
    Stored = "total_items",
    TooLarge = "store_too_large",
    CasHits = "cas_hits",
    CasMisses = "cas_misses",
    CasMismatches = "cas_badval",
    DeleteHits = "delete_hits",
    DeleteMisses = "delete_misses",
    IncrementHits = "incr_hits",
    IncrementMisses = "incr_misses",
    DecrementHits = "decr_hits",
    DecrementMisses = "decr_misses",
    Flushes = "cmd_flush",
    Logins = "auth_cmds",
    FailedLogins = "auth_errors",
}

/// The counts of one node.
#[derive(Default)]
pub struct ItemCounts([Counter; ItemCount::ALL.len()]);

impl ItemCounts {
    #[inline]
    pub fn add(&self, count: ItemCount) {
        self.0[count as usize].add(1);
    }

    pub fn total(&self, count: ItemCount) -> u64 {
        self.0[count as usize].total()
    }

    /// Those that have grown since `baseline` was taken, by their names.
    pub(super) fn since(&self, baseline: &BTreeMap<String, u64>) -> BTreeMap<String, u64> {
        let growth = |count: ItemCount| self.total(count) - baseline.get(count.name()).unwrap_or(&0);
        ItemCount::ALL.into_iter().map(|count| (count.name().into(), growth(count))).filter(|it| it.1 > 0).collect()
    }
}
