//! Users and their rights, on every port and path.

mod beside_valkey;

use std::fs;

use ringcache_e2e::{
    local::{LocalCluster, http},
    memcached::Memcached,
    wait,
};
use serde_json::Value;

use crate::{standalone, wire::Wire};

const SHOP: &str = "{name: shop, databases: [0, 1], keys: {readWrite: ['shop:*'], readOnly: ['catalog:*']}, \
    channels: {patterns: ['shop:*', '__key*']}, commands: {allow: ['@all'], deny: [flushdb]}}";
/// `shop:any`, in base 64.
const AS_SHOP: &str = "Basic c2hvcDphbnk=";

fn spec(users: &str) -> String {
    format!("shards: 3, replicasPerShard: 0, keyspaceEvents: KEA, {}, users: [{users}]", crate::PATIENT_MEMCACHED)
}

fn as_shop(port: u16) -> Wire {
    let mut client = Wire::to(port);
    client.expect(&[("AUTH shop any", "+OK")]);
    client
}

/// The status and the body.
fn get(port: u16, path: &str) -> (u16, String) {
    let mut response =
        http().get(format!("http://127.0.0.1:{port}{path}")).header("Authorization", AS_SHOP).call().unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

#[test]
fn rights_hold_in_scripts_transactions_and_waits_wherever_the_keys_are() {
    let cluster = LocalCluster::start(&spec(SHOP));
    let port = cluster.primary(0).ports.plain;
    let (mut owner, mut shop) = (Wire::to(port), as_shop(port));
    for number in 0..12 {
        let (own, secret) = (format!("shop:{number}"), format!("secret:{number}"));
        owner.expect(&[(&format!("SET {secret} v"), "+OK")]);
        shop.expect(&[(&format!("SET {own} v"), "+OK"), (&format!("MGET {own} {secret}"), "-NOPERM")]);
        for declared in [&["0"][..], &["1", &own]] {
            let reply = shop.call(&[&["EVAL", "return redis.call('GET', ARGV[1])"], declared, &[&secret]].concat());
            assert!(reply.contains("ACL failure in script: No permissions to access a key"), "{reply}");
        }
        let across = "redis.call('GET', 'shop:a') redis.call('GET', 'shop:b') redis.call('GET', 'shop:c') \
            return redis.call('DEL', ARGV[1])";
        assert!(shop.call(&["EVAL", across, "1", &own, &secret]).contains("ACL failure in script"));
        owner.expect(&[(&format!("EXISTS {secret}"), ":1")]);
    }
    assert!(shop.call(&["EVAL", "redis.call('SELECT', 2)", "0"]).contains("No permissions to access database"));
    shop.expect(&[
        ("ACL WHOAMI", "$4 shop"),
        ("GET catalog:1", "$-1"),
        ("SET catalog:1 v", "-NOPERM No permissions to access a key"),
        ("FLUSHDB", "-NOPERM User shop has no permissions to run the 'flushdb' command"),
        ("FLUSHALL", "-NOPERM"),
        ("SELECT 2", "-NOPERM"),
        ("MOVE shop:1 2", "-NOPERM"),
        ("COPY shop:1 shop:1 DB 2", "-NOPERM"),
        ("SORT shop:list GET secret:*", "-NOPERM"),
        ("BLPOP shop:list secret:list 0", "-NOPERM"),
        ("PUBLISH other m", "-NOPERM No permissions to access a channel"),
        ("PSUBSCRIBE *", "-NOPERM"),
        ("SLOWLOG GET", "-NOPERM"),
        ("MULTI", "+OK"),
        ("SET shop:1 changed", "+QUEUED"),
        ("GET secret:1", "-NOPERM"),
        ("EXEC", "-EXECABORT"),
        ("GET shop:1", "$1 v"),
        ("ACL SETUSER shop on", "-ERR users cannot be changed here; edit spec.users"),
    ]);
    assert!(
        owner.run("ACL LOG 1").contains("reason $3 key $7 context $5 multi $6 object $8 secret:1 $8 username $4 shop")
    );
    assert!(
        owner
            .run("ACL LIST")
            .contains("user shop on nopass ~shop:* %R~catalog:* &shop:* &__key* db=0,1 +@all -flushdb")
    );
    as_shop(cluster.primary(1).ports.cluster).expect(&[("GET secret:1", "-NOPERM")]);

    let ports = cluster.primary(2).ports;
    assert_eq!([get(ports.http, "/cache/shop:1").0, get(ports.http, "/cache/secret:1").0], [200, 403]);
    assert_eq!([get(ports.http, "/cache/shop:1?db=2").0, get(ports.http, "/snapshot").0], [403, 403]);
    assert!(!get(ports.http, "/cluster/overview").1.contains("shop"));

    cluster.edit(&spec(&format!(
        "{SHOP}, {{name: default, keys: {{readOnly: ['shop:*']}}, commands: {{deny: [flushdb]}}}}"
    )));
    wait::until("the default user's limits", || owner.run("GET secret:1").starts_with("-NOPERM"));
    cluster.wait_ready();
    let replies = Memcached::to(ports.memcached).run("delete shop:1|flush_all|get shop:1");
    assert!(replies.matches("permissions").count() == 2 && replies.ends_with("VALUE shop:1 0 1|v|END"), "{replies}");
}

#[test]
fn a_user_learns_no_name_of_a_key_that_it_may_not_read() {
    let cluster = LocalCluster::start(&spec(SHOP));
    let ports = cluster.primary(0).ports;
    let (mut owner, mut shop) = (Wire::to(cluster.primary(1).ports.plain), as_shop(ports.plain));
    let mut listeners = ["MONITOR", "PSUBSCRIBE __key*", "HELLO 3"].map(|line| {
        let mut listener = as_shop(ports.plain);
        assert!(!listener.run(line).starts_with('-'));
        listener
    });
    listeners[2].expect(&[("CLIENT TRACKING ON BCAST", "+OK")]);
    let mut other = Wire::to(ports.plain);
    other.run("SUBSCRIBE __keyspace@0__:secret:1");
    for number in 0..60 {
        let (own, secret) = (format!("shop:{{{}}}", number % 20), format!("secret:{{{}}}", number % 7));
        owner.expect(&[(&format!("MSET {secret} v {own} v"), "+OK")]);
        owner.call(&["EVAL", "redis.call('GET', ARGV[1]) redis.call('GET', KEYS[1])", "1", &own, &secret]);
    }
    owner.expect(&[("SELECT 2", "+OK")]);
    (0..20).for_each(|number| owner.expect(&[(&format!("SET shop:secret:{{{number}}} v"), "+OK")]));
    owner.expect(&[("SET shop:secret:{last} v", "+OK"), ("SELECT 0", "+OK")]);
    // The shards tell of a key in the order of its slot's writes.
    owner.expect(&[("SET secret:{last} v", "+OK"), ("SET shop:{last} v", "+OK")]);

    let check = |text: String| assert!(text.contains("shop:") && !text.contains("secret"), "{text}");
    for listener in &mut listeners {
        let mut heard = String::new();
        while !heard.contains("shop:{last}") {
            heard += &listener.reply();
        }
        check(heard);
    }
    for line in ["KEYS *", "SCAN 0 COUNT 100000", "RING.HOTKEYS COUNT 64"] {
        check(shop.run(line));
    }
    check(shop.call(&["EVAL", "return redis.call('KEYS', '*')", "0"]));
    shop.expect(&[("PUBSUB CHANNELS", "*0"), ("MULTI", "+OK"), ("KEYS *", "+QUEUED")]);
    check(shop.run("EXEC"));
    check((0..50).map(|_| shop.run("RANDOMKEY")).collect());
    for path in ["/keys", "/cluster/hot-keys?limit=64", "/cluster/prefixes"] {
        check(get(ports.http, path).1);
    }
    assert!(!get(ports.http, "/cluster/cross-shard").1.contains("secret"));
    let busiest = || serde_json::from_str::<Value>(&get(ports.http, "/cluster/clients").1).unwrap();
    wait::until("both users' traffic", || busiest()["users"].as_array().unwrap().len() == 2);
}

#[test]
fn a_change_reaches_open_connections_and_closes_those_of_a_removed_user() {
    let cluster = LocalCluster::start(&spec(SHOP));
    let (ports, processes) =
        (cluster.primary(0).ports, || cluster.nodes().iter().map(|node| node.pid).collect::<Vec<_>>());
    let (before, [mut idle, mut waiter, mut queued]) = (processes(), [(); 3].map(|()| as_shop(ports.plain)));
    waiter.write(b"BLPOP shop:jobs 0\r\n");
    wait::until_equal("the waiter", 1.0, || cluster.primary(0).metric("cache_blocked_clients"));
    queued.expect(&[("MULTI", "+OK"), ("SET shop:1 v", "+QUEUED")]);

    cluster.edit(&spec("{name: shop, keys: {readWrite: ['other:*']}, commandsPerSecond: 20}"));
    wait::until("the new rights", || idle.run("GET shop:1").starts_with("-NOPERM"));
    queued.expect(&[("EXEC", "-NOPERM")]);
    let mut owner = Wire::to(ports.plain);
    owner.expect(&[("RPUSH shop:jobs job", ":1")]);
    assert!(waiter.reply().starts_with("-NOPERM"));
    owner.expect(&[("LLEN shop:jobs", ":1")]);
    wait::until("the rate limit", || idle.run("GET other:1").starts_with("-RATELIMIT This user may send 20"));

    cluster.edit(&spec(""));
    assert_eq!(idle.reply(), "");
    Wire::to(ports.plain).expect(&[("AUTH shop any", "-WRONGPASS")]);
    assert_eq!(processes(), before);
}

#[test]
fn a_file_of_users_is_read_as_it_was_saved_and_a_replaced_password_overlaps() {
    let folder = tempfile::tempdir().unwrap();
    let (path, next) = (folder.path().join("users.acl"), folder.path().join("next"));
    let save = |password: &str| {
        let text =
            format!("\u{feff}# Ours\r\nuser default off\r\n\r\n user  shop\ton >{password} ~shop:* +@all -debug \r\n");
        fs::write(&next, text).and_then(|()| fs::rename(&next, &path)).unwrap();
    };
    save("first");
    let reserved = ringcache_e2e::process::PortBlock::reserve();
    let (_server, ports) =
        standalone(&["--users-file", path.to_str().unwrap(), "--memcached-port", &reserved.base.to_string()]);
    let mut client = Wire::to(ports.base);
    client.expect(&[("GET shop:1", "-NOAUTH"), ("AUTH shop wrong", "-WRONGPASS"), ("AUTH shop first", "+OK")]);
    assert_eq!(Memcached::to(reserved.base).run("set login 0 0 10|shop first|get shop:1"), "STORED|END");
    assert_eq!(get(ports.base + 1, "/cache/shop:1").0, 401);

    save("second");
    wait::until_equal("the new password", "+OK", || Wire::to(ports.base).run("AUTH shop second"));
    client.expect(&[("GET shop:1", "$-1"), ("AUTH shop first", "+OK"), ("AUTH default first", "-WRONGPASS")]);
}
