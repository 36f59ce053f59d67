//! The manual's own commands and manifests.

use std::fs;

use ringcache_e2e::{
    kind::{self, Cache},
    manual,
};
use tempfile::TempDir;

use crate::KEYS;

/// `e2e/cluster up` has taken the place of the first block, which installs the operator.
#[test]
fn the_quick_start_works_as_written_and_every_manifest_is_accepted() {
    let (cache, folder) = (Cache::namespace("demo"), TempDir::new().unwrap());
    // The tests' cluster has no cert-manager.
    for (page, mut manifest) in manual::manifests().into_iter().filter(|(_, it)| it["kind"] != "Certificate") {
        manifest["metadata"]["namespace"] = cache.kubectl.0.clone().into();
        let answer = cache.kubectl.try_with(&["create", "--dry-run=server", "-f", "-"], &manifest.to_string());
        assert!(answer.is_ok(), "{page}: {answer:?}");
    }

    let (page, kubeconfig) = (manual::read("docs/quick-start.md"), folder.path().join("kubeconfig"));
    fs::copy(std::env::var("KUBECONFIG").unwrap(), &kubeconfig).unwrap();
    let setup = r#"cd "$1"; export KUBECONFIG=$2; kubectl config set-context --current --namespace "$3"; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT"#;
    let script = format!("{setup}\n{}", manual::blocks(&page, "sh")[1..].concat());
    let root = manual::path("");
    let arguments =
        ["600", "bash", "-ec", &script, "bash", root.to_str().unwrap(), kubeconfig.to_str().unwrap(), &cache.kubectl.0];
    let output = kind::run("timeout", &arguments, "").unwrap();
    assert_eq!(output.lines().filter(|line| *line == "ada").count(), 2, "{output}");
}

#[test]
fn the_page_on_backups_works_as_written() {
    let (original, copy) =
        (Cache::start("shards: 2, replicasPerShard: 0, persistence: {size: 1Gi}"), Cache::namespace("demo"));
    original.store_keys(KEYS);
    let (page, folder) = (manual::read("docs/backups.md"), TempDir::new().unwrap());
    let script = format!("cd \"$1\"; from=$2 to=$3\n{}", manual::blocks(&page, "sh")[1..].concat());
    let arguments =
        ["600", "bash", "-ec", &script, "bash", folder.path().to_str().unwrap(), &original.kubectl.0, &copy.kubectl.0];
    kind::run("timeout", &arguments, "").unwrap();
    assert_eq!(copy.keys_found(KEYS), KEYS);
}
