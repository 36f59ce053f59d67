//! Upgrading the chart, and installing it for one namespace.

use std::fs;

use ringcache_e2e::{
    kind::{self, Cache, Kubectl, OPERATOR_NAMESPACE},
    manifest, wait,
};
use tempfile::TempDir;

use crate::KEYS;

pub const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/ringcache");

/// The line is split at spaces, and CHART stands for the chart's folder.
pub fn helm(namespace: &str, line: &str) -> String {
    let words: Vec<_> = line.split(' ').map(|word| if word == "CHART" { CHART } else { word }).collect();
    kind::run("helm", &[&words[..], &["--namespace", namespace]].concat(), "").unwrap()
}

/// The chart as a later release, whose CRD describes `spec.shards` in other words.
fn later_chart() -> TempDir {
    let folder = TempDir::new().unwrap();
    kind::run("cp", &["-r", &format!("{CHART}/."), folder.path().to_str().unwrap()], "").unwrap();
    let crd = folder.path().join("files/cacheclusters.yaml");
    fs::write(&crd, fs::read_to_string(&crd).unwrap().replace("The number of shards.", "A later wording.")).unwrap();
    folder
}

#[test]
fn an_operator_with_a_new_image_rolls_its_caches_with_nothing_lost() {
    let cache = Cache::start("shards: 1");
    cache.start_checker(cache.service(), KEYS);
    let (chart, values) = (later_chart(), "image.tag=other,cacheImagePullSecrets[0].name=registry");
    helm(
        OPERATOR_NAMESPACE,
        &format!("upgrade ringcache {} --wait --reuse-values --set {values}", chart.path().display()),
    );
    wait::until("the new CRD", || cache.kubectl.run("explain cachecluster.spec.shards").contains("A later wording."));
    wait::until_equal("the new image", "localhost/ringcache:other localhost/ringcache:other", || {
        cache.kubectl.run("get pods -l ringcache.dev/cluster -o jsonpath={.items[*].spec.containers[0].image}")
    });
    cache.wait_ready();
    assert_eq!(cache.kubectl.field("pod/demo-shard-0-0", ".spec.imagePullSecrets[*].name"), "registry");
    let tally = cache.finish_checker();
    helm(OPERATOR_NAMESPACE, "rollback ringcache --wait");
    kind::wait_for_operator();
    tally.assert_nothing_lost();
}

#[test]
fn an_operator_with_roles_only_serves_its_namespace_and_leaves_its_caches_running() {
    let stopped = kind::StoppedOperator::begin();
    let cache = Cache::namespace("demo");
    let values =
        "singleNamespace=true,crd.install=false,replicas=1,image.repository=localhost/ringcache,image.tag=other";
    helm(&cache.kubectl.0, &format!("install 1x.y CHART --wait --set {values}"));
    assert!(Kubectl::operator().try_run("get clusterrole 1x.y-operator").is_err());
    cache.apply("shards: 1");
    assert!(helm(&cache.kubectl.0, "test 1x.y").contains("Succeeded"));
    assert_eq!(cache.kubectl.run("get cacheclusters -o name"), "cachecluster.ringcache.dev/demo");
    cache.wait_ready();
    cache.command("SET kept yes");

    helm(&cache.kubectl.0, "uninstall 1x.y --wait");
    assert_eq!(cache.command("GET kept").unwrap(), "yes");
    drop(stopped);
}

#[test]
fn helm_waits_for_a_cache_that_users_may_edit_and_a_second_installation_leaves_alone() {
    let (cache, chart) = (Cache::namespace("demo"), TempDir::new().unwrap());
    let (kubectl, namespace) = (&cache.kubectl, &cache.kubectl.0);
    fs::create_dir(chart.path().join("templates")).unwrap();
    fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: shop, version: 1.0.0}").unwrap();
    fs::write(chart.path().join("templates/cache.yaml"), manifest("demo", "shards: 1")).unwrap();
    // Helm 4 waits by kstatus's rules, as Flux does. No operator is there to write a status before it looks.
    let stopped = kind::StoppedOperator::begin();
    let install = ["install", "shop", chart.path().to_str().unwrap(), "-n", namespace, "--wait", "--timeout=3s"];
    assert!(kind::run("helm", &install, "").is_err());
    assert_eq!(kubectl.field("cachecluster/demo", ".status.observedGeneration"), "-1");
    drop(stopped);
    helm(namespace, &format!("upgrade shop {} --wait", chart.path().display()));
    assert_eq!(cache.condition("Ready", "status"), "True");

    for (role, may) in [("view", [true, false]), ("edit", [true, true]), ("admin", [true, true])] {
        kubectl.run(&format!("create rolebinding {role} --clusterrole={role} --user={role}"));
        let requests = ["get cachecluster/demo", "scale cachecluster/demo --replicas=1"];
        wait::until_equal(role, may, || requests.map(|line| kubectl.try_run(&format!("{line} --as={role}")).is_ok()));
    }

    let (pods, own) = (cache.pod_fields(".metadata.uid"), format!("{namespace}-own"));
    kubectl.run(&format!("create namespace {own}"));
    let values =
        "crd.install=false,replicas=1,networkPolicy.enabled=true,image.repository=localhost/ringcache,image.tag=other";
    helm(&own, &format!("install second CHART --wait --set {values} --set watchNamespaces={{{namespace},{own}}}"));
    cache.wait_for_event("ManagedElsewhere");
    let manager = || kubectl.field("cachecluster/demo", ".status.managedBy}{.status.contender");
    wait::until_equal("the answer", format!("{OPERATOR_NAMESPACE}/ringcache-operator"), manager);
    assert_eq!((cache.pod_fields(".metadata.uid"), cache.count_events("ManagedElsewhere")), (pods, 1));

    // It is handed over by hand here, which spares the minutes after which a silent manager is replaced.
    let second = format!("{own}/second-operator");
    kubectl.run(&format!(
        r#"patch cachecluster/demo --subresource=status --type=merge -p {{"status":{{"managedBy":"{second}"}}}}"#
    ));
    wait::until_equal("its image", ["localhost/ringcache:other"; 2], || cache.pod_fields(".spec.containers[0].image"));
    cache.wait_ready();
    wait::until_equal("the answer", second, manager);
    // Only the follower knows this reason, so the operator's NetworkPolicy must let it ask.
    cache.apply("shards: 1, follow: {url: 'redis://demo:1'}");
    wait::until_equal("the follower's report", "SourceUnavailable", || cache.condition("Following", "reason"));
    kubectl.run(&format!("delete namespace {own} --wait=false"));
}
