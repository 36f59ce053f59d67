//! `spec.users`, with their Secrets.

use ringcache_e2e::{
    kind::{Cache, Order},
    wait,
};

#[test]
fn users_get_secrets_and_rights_and_new_passwords_with_no_restart() {
    let cache = Cache::start("shards: 1");
    let (pods, host) = (cache.pod_fields(".metadata.uid"), cache.pod(&cache.replica(0)).host);
    for (user, words) in [
        ("{name: a, commands: {deny: [flushal]}}", "must be a command such as get"),
        ("{name: a, keys: {readOnly: ['a b']}}", "spec.users[0].keys.readOnly[0]"),
        ("{name: a, databases: [16]}", "spec.users[0].databases[0]"),
        ("{name: default, secretName: mine}", "is set by spec.auth"),
        ("{name: a}, {name: a}", "uplicate"),
    ] {
        let refusal = cache.try_apply(&format!("shards: 1, users: [{user}]")).unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }

    let shop = "{name: shop, keys: {readWrite: ['shop:*']}, commands: {allow: ['@ALL'], deny: ['client|kill']}}";
    cache.apply(&format!("shards: 1, users: [{shop}, {{name: audit, secretName: mine, keys: {{readOnly: ['*']}}}}]"));
    cache.wait_for_reason("Ready", "SecretMissing");
    cache.put_secret("mine", &[("password", "first\n")]);
    cache.wait_ready();
    let entry = |key: &str| {
        let template = format!("go-template={{{{.data.{key} | base64decode}}}}");
        cache.kubectl.try_with(&["get", "secret", "demo-user-shop", "-o", &template], "").unwrap()
    };
    let password = entry("password");
    assert_eq!(entry("url"), format!("redis://shop:{password}@demo.{}.svc:6379/0", cache.kubectl.0));
    assert!(!cache.kubectl.run("get configmap/demo-ring -o json").contains(&password));
    let read = |login: &str, key: &str| {
        let order =
            Order::Http { method: "GET".into(), url: format!("http://{login}@{host}:8080/cache/{key}"), token: None };
        cache.try_order::<(u16, String)>(&order).unwrap().0
    };
    cache.command("MSET shop:1 v other v");
    let login = format!("shop:{password}");
    assert_eq!([read(&login, "shop:1"), read(&login, "other"), read("shop:wrong", "shop:1")], [200, 403, 401]);

    cache.put_secret("mine", &[("password", "second")]);
    wait::until_equal("the new password", 200, || read("audit:second", "other"));
    assert_eq!(read("audit:first", "other"), 200);
    cache.apply("shards: 1");
    cache.wait_ready();
    assert_eq!(read(&login, "shop:1"), 401);
    assert_eq!(cache.pod_fields(".metadata.uid"), pods);
}
