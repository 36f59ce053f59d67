//! One cache following another through `spec.follow`.

use std::time::Duration;

use ringcache_e2e::{
    certificates::Issued,
    checker::Target,
    kind::{Cache, Order},
    proxy::Link,
    wait,
};
use serde_json::json;

const KEYS: usize = 5000;
const SMALL: &str = "shards: 1, replicasPerShard: 0, maxMemory: 32Mi";

#[test]
fn a_cache_follows_another_until_the_field_is_removed() {
    let cache = Cache::namespace("demo");
    let kubectl = &cache.kubectl;
    let put_password = |password: &str| {
        let secret = json!({ "apiVersion": "v1", "kind": "Secret", "metadata": { "name": "login" }, "stringData": { "password": password } });
        kubectl.try_apply(&secret.to_string()).unwrap();
    };
    let wait_for = |reason: &str| wait::until_equal("the condition", reason, || cache.condition("Following", "reason"));
    // Only the checker and the follower may reach the cache, and the follower only what it needs.
    let policy = "networkPolicy: {clients: [{podSelector: {matchLabels: {role: checker}}}], scrapers: [], egress: []}";
    let follow = |more: &str| cache.apply(&format!("{SMALL}, {policy}, follow: {{secretName: login, {more}}}"));
    kubectl.run("label pod checker role=checker");
    kubectl.try_apply(&ringcache_e2e::manifest("old", SMALL)).unwrap();
    let refusal = cache.try_apply("follow: {url: 'redis://:secret@old'}").unwrap_err();
    assert!(refusal.contains("secretName"), "{refusal}");

    follow("url: 'redis://old'");
    wait_for("SecretMissing");
    cache.wait_ready();
    kubectl.run("wait cachecluster/old --for=condition=Ready --timeout=300s");
    let template = "go-template={{.data.password | base64decode}}";
    let password = kubectl.try_with(&["get", "secret", "old-auth", "-o", template], "").unwrap();
    let old = Target { host: "old".into(), password: Some(password.clone()), ..cache.service() };
    let at_old = |line: &str| wait::until_ok(line, || cache.try_command(&old, line));
    wait::until_ok("the keys", || cache.try_order::<()>(&Order::Store { target: old.clone(), keys: KEYS }));
    put_password("wrong");
    wait_for("WrongPassword");

    // A changed spec makes a new pod, which has the new password sooner than the kubelet would bring it.
    put_password(&password);
    follow("url: 'redis://old:6379'");
    wait_for("Following");
    assert_eq!(cache.condition("Following", "status"), "True");
    assert_eq!(cache.try_order::<usize>(&Order::Count { target: cache.service(), keys: KEYS }), Ok(KEYS));
    kubectl.run("wait cachecluster/demo --for=condition=ReadyToSwitch --timeout=300s");
    at_old("SET greeting hello");
    wait::until("the write", || cache.command("GET greeting").is_some());
    for shown in ["get cacheclusters,deployments,pods,events -o yaml", "logs deployment/demo-follow"] {
        assert!(!kubectl.run(shown).contains(&password), "{shown}");
    }

    kubectl.run("delete pod old-shard-0-0");
    wait_for("SourceEmpty");
    assert!(kubectl.field(&cache.resource(), ".status.follow.errors").parse::<u64>().unwrap() > 0);

    cache.apply(&format!("{SMALL}, {policy}"));
    wait_for("");
    for object in ["deployment/demo-follow", "networkpolicy/demo-follow"] {
        wait::until(object, || kubectl.run(&format!("get {object} --ignore-not-found")).is_empty());
    }
    assert_eq!(kubectl.field(&cache.resource(), ".status.follow"), "");
    assert_eq!(cache.command("DBSIZE"), Some((KEYS + 1).to_string()));
}

#[test]
fn a_cache_with_tls_follows_one_with_tls_and_needs_no_further_name_in_its_certificate() {
    let cache = Cache::namespace("demo");
    let old = Cache { kubectl: cache.kubectl.clone(), name: "old".into() };
    let nodes_of = |it: &Cache| format!("*.{}-nodes.{}.svc", it.name, it.kubectl.0);
    let (own, theirs) = (Issued::new(&[&nodes_of(&cache)]), Issued::new(&["old", &nodes_of(&old)]));
    cache.put_secret("own", &own.files(&own.authority));
    cache.put_secret("theirs", &theirs.files(&theirs.authority));
    cache.put_secret("login", &[("password", "sesame"), ("ca.crt", &theirs.authority)]);
    let auth = "auth: {secretName: login}";
    old.apply(&format!("{SMALL}, {auth}, tls: {{secretName: theirs}}"));
    cache.apply(&format!(
        "{SMALL}, {auth}, tls: {{secretName: own}}, follow: {{url: 'rediss://old', secretName: login}}"
    ));
    cache.trust(&[&*own.authority, &theirs.authority].concat());
    let login = |host: String| Target { host, password: Some("sesame".into()), ..cache.service() };

    wait::until_equal("the condition", "Following", || cache.condition("Following", "reason"));
    wait::until_ok("a write", || cache.try_command(&login("old".into()), "SET greeting hello"));
    let node = login(nodes_of(&cache).replace('*', "demo-shard-0-0"));
    wait::until_equal("its copy", Ok(Some("hello".into())), || cache.try_command(&node, "GET greeting"));
}

#[test]
fn a_second_region_ends_up_equal_after_writes_over_a_slow_link_that_is_cut() {
    let spec = "shards: 2, replicasPerShard: 0, maxMemory: 64Mi";
    let near = Cache::namespace("demo");
    let far = Cache { kubectl: near.kubectl.clone(), name: "far".into() };
    let order = |order: Order| near.try_order::<()>(&order).unwrap();
    let wait_for = |reason: &str| wait::until_equal("the condition", reason, || near.condition("Following", "reason"));
    far.apply(spec);
    far.wait_ready();
    far.command("SET doomed 1");
    order(Order::StartWriter(far.service()));
    order(Order::Relay { port: 7000, upstream: far.service(), round_trip: Duration::from_millis(80) });

    let relay = near.kubectl.field("pod/checker", ".status.podIP");
    near.apply(&format!("{spec}, follow: {{url: 'redis://{relay}:7000', secretName: far-auth}}"));
    near.wait_ready();
    wait_for("Following");
    assert_eq!(near.command("GET doomed"), Some("1".into()));

    order(Order::SetLink(Link::Cut));
    wait_for("SourceUnavailable");
    far.command("DEL doomed");
    order(Order::WaitForWriter);
    assert_eq!(near.command("GET doomed"), Some("1".into()));
    order(Order::SetLink(Link::Up));
    wait_for("Following");
    assert_eq!(near.command("GET doomed"), None);

    order(Order::WaitForWriter);
    order(Order::FinishWriter);
    let compare = Order::Compare(far.service(), near.service());
    let keys: usize = wait::until_ok("both caches to be equal", || near.try_order(&compare));
    assert!(keys > 300, "{keys} keys");
}
