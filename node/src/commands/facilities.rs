//! What a data command may use of its node, beside the keys that have been locked for it.

use parking_lot::Mutex;
use ringcache_store::Store;
use ringcache_topology::Incarnation;

use crate::{
    chance::Chance,
    clients::slowlog::Slowlog,
    hot_keys::HotKeys,
    insights::Insights,
    log::SharedLog,
    messages::Broker,
    state::{FillLeases, Holds, ItemCounts, Lines, Locks, Node, Scripts, Sleepers, WriteCounts},
};

/// A handler runs under the view's lock and its keys' locks. Nothing here lets it take either again, or change the
/// node's role.
#[derive(Clone, Copy)]
pub struct Facilities<'n>(&'n Node);

impl<'n> From<&'n Node> for Facilities<'n> {
    #[inline]
    fn from(node: &'n Node) -> Self {
        Self(node)
    }
}

macro_rules! lend {
    ($($field:ident: $kind:ty,)*) => {
        impl<'n> Facilities<'n> {$(
            #[inline]
            pub(crate) fn $field(self) -> &'n $kind {
                &self.0.$field
            }
        )*}
    };
}

lend! {
    chance: Chance,
    fill_leases: FillLeases,
    holds: Holds,
    hot_keys: HotKeys,
    incarnation: Incarnation,
    insights: Insights,
    item_counts: ItemCounts,
    lines: Lines,
    locks: Locks,
    log: SharedLog,
    messages: Broker,
    scripts: Scripts,
    sleepers: Sleepers,
    slowlog: Mutex<Slowlog>,
    store: Store,
    write_counts: WriteCounts,
}
