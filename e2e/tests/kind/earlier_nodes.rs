//! Nodes of the first release, which know only strings, under this release's operator.

use ringcache_e2e::kind::{Cache, FIRST_IMAGE};
use ringcache_topology::EvictOnly;

use crate::KEYS;

#[test]
fn settings_that_old_nodes_lack_are_held_their_snapshots_load_and_there_is_no_way_back() {
    let spec = |rest: &str| format!("shards: 1, persistence: {{size: 1Gi, interval: 1h}}, {rest}");
    let old_image = format!("image: '{FIRST_IMAGE}'");
    let cache = Cache::start(&spec(&old_image));
    cache.store_keys(KEYS);

    cache.apply(&spec(&format!("evictOnly: Expiring, {old_image}")));
    cache.wait_for_reason("Ready", "SettingsHeld");
    assert_eq!(cache.keys_found(KEYS), KEYS);
    cache.apply(&spec("evictOnly: Expiring, hibernate: true"));
    cache.wait_for_reason("Ready", "Hibernated");
    cache.apply(&spec("evictOnly: Expiring"));
    cache.wait_ready();
    cache.wait_for_event("Restored");
    assert_eq!((cache.keys_found(KEYS), cache.ring().settings.evict_only), (KEYS, EvictOnly::Expiring));

    // The old image gets one pod and no role, until the spec is put right.
    cache.apply(&spec(&old_image));
    cache.wait_for_reason("Progressing", "ImageTooOld");
    cache.apply(&spec(""));
    cache.wait_ready();
    assert_eq!(cache.keys_found(KEYS), KEYS);
}
