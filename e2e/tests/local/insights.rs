//! What the owner of a cache is told of its keys, its clients and its size.

use std::process::Command;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringcache_e2e::{
    local::{LocalCluster, http},
    process::binary,
    wait,
};
use serde_json::Value;

use crate::{standalone, wire::Wire};

fn get(port: u16, path: &str) -> Value {
    let text = http().get(format!("http://127.0.0.1:{port}{path}")).call().unwrap().body_mut().read_to_string();
    serde_json::from_str(&text.unwrap()).unwrap()
}

fn send(client: &mut Wire, lines: impl Iterator<Item = String>) -> Vec<String> {
    let lines: Vec<_> = lines.collect();
    let exchange = |lines: &[String]| {
        client.write((lines.join("\r\n") + "\r\n").as_bytes());
        lines.iter().map(|_| client.reply()).collect::<Vec<_>>()
    };
    lines.chunks(200).flat_map(exchange).collect()
}

#[test]
fn prefixes_and_clients_are_of_the_whole_cache_and_count_no_replica() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let (mut client, port) = (Wire::to(cluster.primary(0).ports.plain), cluster.replicas(1)[0].ports.http);
    client.expect(&[("CLIENT SETNAME loader", "+OK")]);
    send(&mut client, (0..2000).map(|id| format!("SET user:{id}:cart {}", "v".repeat(1000))));
    send(&mut client, (1700..2100).map(|id| format!("GET user:{id}:cart")));
    client.expect(&[("SELECT 2", "+OK")]);
    send(&mut client, (0..5000u32).map(|id| format!("SET session:{:08x} v", id.wrapping_mul(2_654_435_761))));

    let rows = || get(port, "/cluster/prefixes")["prefixes"].as_array().unwrap().clone();
    let sizes =
        || rows().iter().map(|row| format!("{} {} {}", row["db"], row["prefix"], row["keys"])).collect::<Vec<_>>();
    wait::until_equal("the survey", [r#"0 "user:*:cart" 2000"#, r#"2 "session:*" 5000"#], sizes);
    let [bytes, hits, misses] = ["bytes", "hits", "misses"].map(|name| rows()[0][name].as_u64().unwrap());
    assert!((2_000_000..2_400_000).contains(&bytes) && hits > misses && misses > 0, "{:?}", rows());
    wait::until("the loader to be the busiest", || {
        send(&mut client, (0..200).map(|_| "PING".into()));
        get(port, "/cluster/clients")["clients"][0]["name"] == "loader"
    });

    let status = Command::new(binary("cache-operator")).args(["status", &format!("http://127.0.0.1:{port}")]).output();
    let status = String::from_utf8(status.unwrap().stdout).unwrap();
    for words in ["The cache is large enough", "session:*  in database 2", "127.0.0.1 loader default"] {
        assert!(status.contains(words), "{status}");
    }
}

#[test]
fn capacity_misses_are_those_that_a_cache_of_twice_the_size_does_not_have() {
    const READS: usize = 60_000;
    let replay = |entries: &str| {
        let (_server, ports) = standalone(&["--max-entries", entries]);
        let (mut client, mut rng) = (Wire::to(ports.base), StdRng::seed_from_u64(1));
        for _ in 0..READS / 20 {
            let keys: Vec<_> = (0..20).map(|_| (rng.random::<f64>().powi(3) * 20_000.0) as u32).collect();
            let replies = send(&mut client, keys.iter().map(|key| format!("GET k{key}")));
            send(
                &mut client,
                keys.iter().zip(replies).filter(|it| it.1 == "$-1").map(|(key, _)| format!("SET k{key} v")),
            );
        }
        get(ports.base + 1, "/cluster/sizing")
    };
    let (small, large) = (replay("2000"), replay("4000"));
    let share = |sizing: &Value, name: &str| {
        sizing[name].as_f64().unwrap() / (sizing["hits"].as_f64().unwrap() + sizing["misses"].as_f64().unwrap())
    };
    let gain = share(&large, "hits") - share(&small, "hits");
    assert!(gain > 0.08 && (share(&small, "capacityMisses") - gain).abs() < 0.02, "{small} {large}");
    assert!(small["advice"].as_str().unwrap().starts_with("The cache is too small"));
}
