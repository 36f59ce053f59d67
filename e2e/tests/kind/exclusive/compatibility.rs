//! The upgrade from the previous release, which `e2e/earlier-releases` builds.

use ringcache_e2e::{
    certificates::Issued,
    checker::{Tally, Target},
    kind::{self, Cache, Kubectl, OPERATOR_NAMESPACE, Order, PREVIOUS_IMAGE},
    wait,
};
use ringcache_topology::{FeatureLevel, Ports};

use super::chart::{CHART, helm};
use crate::KEYS;

/// The previous release's chart and operator, in the place of this one's.
struct PreviousRelease {
    own_tag: String,
}

impl PreviousRelease {
    fn install() -> Self {
        let image = Kubectl::operator().field("deployment/ringcache-operator", "..containers[0].image");
        let installed = Self { own_tag: image.rsplit(':').next().unwrap().into() };
        let chart = std::env::var("RINGCACHE_PREVIOUS").unwrap() + "/charts/ringcache";
        let values = "image.repository=localhost/ringcache,image.tag=previous";
        helm(OPERATOR_NAMESPACE, &format!("upgrade ringcache {chart} --wait --reset-values --set {values}"));
        kind::wait_for_operator();
        installed
    }
}

/// Upgrades. With `--reuse-values` the chart's newer values are unset, which is the harder case.
impl Drop for PreviousRelease {
    fn drop(&mut self) {
        let tag = format!("image.tag={}", self.own_tag);
        let upgrade =
            ["upgrade", "ringcache", CHART, "-n", OPERATOR_NAMESPACE, "--wait", "--reuse-values", "--set-string", &tag];
        let upgraded = kind::run("helm", &upgrade, "");
        assert!(upgraded.is_ok() || std::thread::panicking(), "{upgraded:?}");
    }
}

#[test]
fn an_upgrade_under_load_loses_no_key_and_fails_no_request_and_old_snapshots_load() {
    let previous = PreviousRelease::install();
    let persistence = "persistence: {size: 1Gi, interval: 1h}";
    // This one stays on the previous image, so that its snapshot is written by that.
    let pinned = Cache::namespace("demo");
    let issued = Issued::new(&["demo"]);
    pinned.put_secret("tls", &issued.files(&issued.authority));
    pinned.trust(&issued.authority);
    let pinned_spec = format!("shards: 1, replicasPerShard: 0, tls: {{secretName: tls}}, {persistence}");
    pinned.apply(&format!("{pinned_spec}, image: '{PREVIOUS_IMAGE}'"));
    let cache = Cache::start(&format!("shards: 2, {persistence}"));
    pinned.wait_ready();
    [&cache, &pinned].into_iter().for_each(|cache| cache.store_keys(KEYS));
    assert_eq!(cache.pod_fields(".spec.containers[0].image"), [PREVIOUS_IMAGE; 4]);

    cache.start_checker(Target { cluster_port: Some(Ports::DEFAULT.cluster), ..cache.service() }, KEYS);
    cache.try_order::<()>(&Order::StartTransfers(cache.service())).unwrap();
    drop(previous);
    wait::until("the new image", || !cache.pod_fields(".spec.containers[0].image").contains(&PREVIOUS_IMAGE.into()));
    wait::until_equal("the new features", FeatureLevel::NEWEST, || cache.ring().settings.features);
    cache.wait_for_status();
    cache.wait_ready();
    let tally = cache.finish_checker();
    tally.assert_nothing_lost();
    // Until all nodes are new they use the earlier release's commit, which a hand-over can leave in doubt.
    let transfers: Tally = cache.try_order(&Order::FinishTransfers).unwrap();
    assert!(transfers.operations > 100 && transfers.lost() + transfers.errors == 0, "{transfers:#?}");
    assert_eq!((cache.keys_found(KEYS), cache.count_events("PrimaryLost")), (KEYS, 0));

    pinned.apply(&format!("{pinned_spec}, hibernate: true"));
    pinned.wait_for_reason("Ready", "Hibernated");
    pinned.apply(&pinned_spec);
    pinned.wait_ready();
    pinned.wait_for_event("Restored");
    assert_eq!(pinned.keys_found(KEYS), KEYS);
}
