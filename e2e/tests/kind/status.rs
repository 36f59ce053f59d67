//! `cache-operator status` as kubectl runs it, from outside the pods' network.

use std::{env, fs, os::unix::fs::symlink, path::PathBuf};

use ringcache_e2e::{
    kind::{self, Cache},
    wait,
};
use serde_json::{Value, json};

#[test]
fn the_plugin_shows_what_the_users_rights_allow() {
    let cache = Cache::start("shards: 1");
    let (kubectl, folder) = (&cache.kubectl, tempfile::TempDir::new().unwrap());
    // `e2e/cluster` keeps the binaries of the images beside the kubeconfig.
    let kubeconfig = PathBuf::from(env::var_os("KUBECONFIG").unwrap());
    symlink(kubeconfig.with_file_name("binaries/cache-operator"), folder.path().join("kubectl-ringcache")).unwrap();
    let path = format!("PATH={}:{}", folder.path().display(), env::var("PATH").unwrap());
    let shows = |kubeconfig: &PathBuf, parts: &[&str]| {
        let kubeconfig = kubeconfig.to_str().unwrap();
        let line = [&path, "kubectl", "ringcache", "status", "demo", "-n", &kubectl.0, "--kubeconfig", kubeconfig];
        wait::until_ok(&format!("{parts:?}"), || {
            let text = kind::run("env", &line, "")?;
            if parts.iter().all(|part| text.contains(part)) { Ok(text) } else { Err(text) }
        })
    };
    cache.command("SET greeting hello");
    let figures = ["/demo  Healthy", "Keys 1 ", "primary  serving", "replica  in sync"];
    let text = shows(&kubeconfig, &figures);
    assert!(!text.contains("No node's overview"), "{text}");

    let mut config: Value = serde_json::from_str(&kubectl.run("config view --raw --minify -o json")).unwrap();
    config["users"][0]["user"] = json!({ "token": kubectl.run("create token default") });
    let viewer = folder.path().join("kubeconfig");
    fs::write(&viewer, config.to_string()).unwrap();
    let grant = |role: &str, resources: &str| {
        kubectl.run(&format!("create role {role} --verb=get --resource={resources}"));
        kubectl.run(&format!("create rolebinding {role} --role={role} --serviceaccount={}:default", kubectl.0));
    };
    grant("viewer", "cacheclusters,configmaps");
    shows(&viewer, &["demo-shard-0-1", "secrets \"demo-auth\" is forbidden", "No metrics", "\"pods/proxy\""]);
    grant("scraper", "pods/proxy");
    shows(&viewer, &figures);
}
