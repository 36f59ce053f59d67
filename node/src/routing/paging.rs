//! `SCAN` over all shards: what each is asked, and how their pages become one.

use ringcache_store::Kind;
use ringcache_topology::{FeatureLevel, SLOT_COUNT, Slot, SlotSet};

use super::{Requester, Router, Scatter};
use crate::{
    clients::Port,
    commands::{KeyCursor, Outcome, ScanOptions, internal},
    resp::Value,
};

/// On the cluster port the whole cache means this shard, because cluster clients ask every shard themselves.
pub fn scope(router: &Router, who: Requester, from: usize) -> SlotSet {
    let rest = SlotSet::from_ranges([(from as u16, SLOT_COUNT as u16 - 1)]).unwrap_or_default();
    match who.port {
        Port::Plain | Port::Memcached => rest,
        Port::Cluster => {
            router.node.view().own_shard().map(|shard| shard.slots.intersection(&rest)).unwrap_or_default()
        }
    }
}

/// Whether all nodes know of kinds, of databases, and of reading or flushing part of a slot.
pub fn has_collections(router: &Router) -> bool {
    router.node.view().settings().features >= FeatureLevel::COLLECTIONS
}

/// Adds the request for one page to `scatter`.
pub fn ask(router: &Router, scatter: &mut Scatter, who: Requester, from: KeyCursor, options: &ScanOptions) -> Outcome {
    ScanOptions::check_pattern(options.pattern)?;
    let named = |name: &[u8]| Kind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()));
    let (kind, extended) = (options.kind.map(named), has_collections(router));
    let may_exist = kind.is_none_or(|kind| kind.is_some_and(|kind| extended || kind == Kind::String));
    let slots = if may_exist { scope(router, who, from.slot()) } else { SlotSet::default() };
    let owners =
        router.node.view().topology.shards.iter().filter(|it| !it.slots.intersection(&slots).is_empty()).count();
    let (each, cursor) = (options.count.div_ceil(owners.max(1)).to_string(), (from.0 as i64).to_string());
    let kind = kind.flatten().map_or(internal::ANY_KIND, |kind| kind.name().as_bytes());
    let arguments = [each.as_bytes(), options.pattern, kind, cursor.as_bytes()];
    scatter.add_for_slots(router, internal::SCAN, slots, &arguments[..if extended { 4 } else { 2 }]);
    Ok(())
}

/// The first place that some shard has not read, and the keys before it.
pub fn merge<'a>(replies: impl Iterator<Item = Value<'a>>) -> (Option<KeyCursor>, Vec<&'a [u8]>) {
    let (mut unread, mut inside, mut keys) = (SLOT_COUNT, None, Vec::new());
    for reply in replies {
        let Value::Array(parts) = reply else { continue };
        let mut parts = parts.into_iter();
        let (Some(Value::Integer(slot)), Some(found)) = (parts.next(), parts.next()) else { continue };
        if (slot as usize) < unread {
            (unread, inside) = (slot as usize, parts.next().and_then(|cursor| cursor.integer()));
        }
        keys.extend(found.into_bulks());
    }
    // Only the shard that stopped in that slot can have keys of it.
    keys.retain(|key| Slot::of(key).index() <= unread);
    ((unread < SLOT_COUNT).then(|| KeyCursor(inside.map_or(unread as u64, |cursor| cursor as u64))), keys)
}
