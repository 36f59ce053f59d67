//! TLS, rotation and the NetworkPolicy.

use ringcache_e2e::{
    certificates::Issued,
    checker::Target,
    kind::{Cache, OPERATOR_NAMESPACE, Order, mounted_file, signal_container},
    wait,
};
use ringcache_topology::Ports;
use serde_json::json;

use crate::KEYS;

const PODS: [&str; 4] = ["demo-shard-0-0", "demo-shard-0-1", "demo-shard-1-0", "demo-shard-1-1"];

pub fn issue(cache: &Cache) -> Issued {
    Issued::new(&["demo", &format!("*.{}", domain(cache))])
}

fn domain(cache: &Cache) -> String {
    format!("demo-nodes.{}.svc", cache.kubectl.0)
}

/// Returns when every pod has the Secret's new files. A change to a pod has its kubelet look now, not in a minute.
fn rotate(cache: &Cache, name: &str, files: &[(&str, &str)]) {
    cache.put_secret(name, files);
    let has_all = |pod: &&str| {
        files.iter().all(|(file, text)| mounted_file(&cache.kubectl, pod, name, file).is_ok_and(|it| it == text.trim()))
    };
    wait::until("the kubelets", || {
        let nudge = rand::random::<u32>();
        cache.kubectl.run(&format!("annotate pods -l ringcache.dev/cluster --overwrite nudge={nudge}"));
        PODS.iter().all(has_all)
    });
}

fn certificates_and_the_password_rotate_unnoticed(cache: &Cache, old: &Issued) {
    let (kubectl, new) = (&cache.kubectl, issue(cache));
    let both = [&*old.authority, &new.authority].concat();
    let login = |host: String, password: &str| Target { host, password: Some(password.into()), ..cache.service() };
    let ping = |pod: &str, password| cache.try_command(&login(format!("{pod}.{}", domain(cache)), password), "PING");
    let processes = || cache.ring().members().map(|member| member.incarnation).collect::<Vec<_>>();

    assert!(cache.try_command(&login("demo".into(), "first"), "PING").is_err(), "it answered without TLS");
    cache.trust(&both);
    // The cluster clients among these verify each name that the nodes announce.
    cache.start_checker(Target { cluster_port: Some(Ports::DEFAULT.cluster), ..login("demo".into(), "first") }, KEYS);
    let before = processes();
    for (name, files) in [
        ("auth", &[("password", "second")][..]),
        ("tls", &old.files(&both)),
        ("tls", &new.files(&both)),
        ("tls", &new.files(&new.authority)),
    ] {
        rotate(cache, name, files);
        ping(PODS[rand::random_range(0..PODS.len())], "first").unwrap();
    }
    cache.trust(&new.authority);
    for pod in PODS {
        wait::until_ok("the new certificate and password", || ping(pod, "second"));
    }
    cache.finish_checker().assert_flawless();
    assert_eq!(processes(), before);
    assert!(ping(PODS[0], "wrong").is_err());

    // The new process has never trusted the old CA, so the operator and its peers must have followed.
    cache.fail_over(0, |primary| signal_container(kubectl, primary, "KILL"));
    cache.wait_ready();
    kubectl.run("create role prober --verb=get --resource=cacheclusters");
    kubectl.run(&format!("create rolebinding prober --role=prober --serviceaccount={}:default", kubectl.0));
    let url = format!("http://ringcache-operator.{OPERATOR_NAMESPACE}:8080/admin/health-check?name=demo&namespace=");
    let token = Some(kubectl.run("create token default"));
    let probe = Order::Http { method: "POST".into(), url: url + &kubectl.0, token };
    wait::until("a health check over TLS", || {
        cache.try_order::<(u16, String)>(&probe).is_ok_and(|(_, body)| body.starts_with(r#"{"healthy":true"#))
    });
}

/// Which of a pod's plain, cluster, HTTP, metrics and peer ports the checker can connect to.
fn wait_for_open_ports(cache: &Cache, expected: [bool; 5]) {
    let Ports { plain, cluster, http, metrics, peer } = Ports::DEFAULT;
    let order = Order::Knock { host: cache.pod(PODS[0]).host, ports: vec![plain, cluster, http, metrics, peer] };
    wait::until_equal("the policy", expected, || cache.try_order::<Vec<bool>>(&order).unwrap());
}

#[test]
fn a_cache_with_tls_rotates_its_secrets_unnoticed_and_refuses_strangers() {
    let cache = Cache::namespace("demo");
    let spec = |policy: &str| {
        let limits = "limits: {maxClients: 500, commandsPerSecond: 1000000}";
        let secrets = "tls: {secretName: tls}, auth: {secretName: auth, overlap: 1h}";
        format!("shards: 2, eviction: S3FIFO, {secrets}, {limits}, networkPolicy: {{{policy}}}")
    };
    cache.put_secret("auth", &[("password", "first")]);
    cache.apply(&spec(""));
    wait::until_equal("a missing Secret", "SecretMissing", || cache.condition("Ready", "reason"));
    let first = issue(&cache);
    cache.put_secret("tls", &first.files(&issue(&cache).authority));
    wait::until_equal("a wrong Secret", "SecretInvalid", || cache.condition("Ready", "reason"));
    assert!(cache.condition("Ready", "message").contains("signed by ca.crt"));
    assert_eq!(cache.kubectl.run("get statefulsets -o name"), "");
    cache.put_secret("tls", &first.files(&first.authority));
    cache.wait_ready();

    certificates_and_the_password_rotate_unnoticed(&cache, &first);

    wait_for_open_ports(&cache, [true, true, true, true, false]);
    cache.apply(&spec("clients: [{podSelector: {matchLabels: {role: client}}}], scrapers: []"));
    wait_for_open_ports(&cache, [false; 5]);
    cache.kubectl.run("label pod/checker role=client");
    wait_for_open_ports(&cache, [true, true, true, false, false]);
    // The kubelet's probes and the operator still get through.
    cache.wait_ready();
    cache.apply(&spec("enabled: false"));
    wait_for_open_ports(&cache, [true; 5]);
}

#[test]
fn tls_is_switched_on_changes_its_ca_and_is_switched_off_with_no_key_lost() {
    let cache = Cache::namespace("demo");
    let (kubectl, old, new) = (&cache.kubectl, issue(&cache), issue(&cache));
    cache.put_secret("mine", &[("word", "sesame")]);
    cache.put_secret("old", &old.files(&old.authority));
    cache.put_secret("new", &new.files("")[..2]);
    let authority = json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": "ca" }, "data": { "root": new.authority } });
    kubectl.try_apply(&authority.to_string()).unwrap();
    let spec = |rest: &str| format!("shards: 1, auth: {{secretName: mine, secretKey: word}}, {rest}");
    let change = |rest: &str| {
        cache.apply(&spec(rest));
        cache.wait_ready();
    };
    let service = Target { password: Some("sesame".into()), ..cache.service() };
    let processes = || cache.ring().members().map(|member| member.incarnation).collect::<Vec<_>>();

    change("");
    cache.start_checker(service.clone(), KEYS);
    change("tls: {secretName: old, allowPlaintext: true}");
    cache.finish_checker().assert_nothing_lost();
    wait::until_ok("a write", || cache.try_command(&service, "SET kept yes"));

    let before = processes();
    cache.trust(&[&*old.authority, &new.authority].concat());
    cache.start_checker(service.clone(), KEYS);
    let with_new_ca = "tls: {secretName: new, ca: {configMapName: ca, key: root}}";
    change(with_new_ca);
    cache.finish_checker().assert_flawless();
    assert_eq!(processes(), before);
    cache.trust(&new.authority);
    cache.try_command(&service, "PING").unwrap();
    cache.trust("");
    assert!(cache.try_command(&service, "PING").is_err(), "it answered without TLS");

    change("");
    assert_eq!(wait::until_ok("a read", || cache.try_command(&service, "GET kept")).unwrap(), "yes");
    wait::until_equal("the key's copy to go", "", || kubectl.field("secret/demo-ringcache", ".data"));
}
