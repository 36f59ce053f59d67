//! Kinds and databases in the HTTP API and the metrics.

use std::collections::BTreeSet;

use ringcache_e2e::local::LocalCluster;
use serde_json::json;

use super::{KINDS, line, run_all};
use crate::{http::Api, wire::Wire};

#[test]
fn every_kind_and_database_is_listed_inspected_and_counted() {
    let cluster = LocalCluster::start("shards: 1");
    let (api, mut wire) = (Api(cluster.replicas(0)[0].ports.http), Wire::to(cluster.primary(0).ports.plain));
    wire.expect(&[("SET kept 1", "+OK"), ("SELECT 2", "+OK")]);
    run_all(&mut wire, KINDS.iter().flat_map(|(kind, write, _)| (0..150).map(|member| line(write, kind, member))));
    for (kind, ..) in KINDS {
        assert_eq!(api.json(&format!("GET /keys?db=2&type={kind}"), "").1["keys"], json!([kind]));
        let value = &api.json("POST /inspect?db=2", kind).1["value"];
        let (status, body) = api.json(&format!("GET /cache/{kind}?db=2"), "");
        assert_eq!(value["type"], kind);
        if kind != "string" {
            assert_eq!((&value["length"], value["members"].as_array().unwrap().len()), (&json!(150), 100));
            assert_eq!((status, &body["error"]), (409, &json!("wrong_type")));
        }
        assert_eq!(api.json("POST /inspect", kind).1["value"], json!(null));
    }
    wire.expect(&[(&format!("ZADD zset -inf {}", "x".repeat(300)), ":1")]);
    let first = &api.json("POST /inspect?db=2", "zset").1["value"]["members"][0];
    assert_eq!(*first, json!({ "value": "x".repeat(256), "score": "-inf", "cut": true }));

    let metrics = String::from_utf8(Api(cluster.primary(0).ports.metrics).send("GET /metrics", &[], b"").2).unwrap();
    for expected in [r#"cache_entries_by_type{type="zset"} 1"#, r#"cache_entries_by_database{database="2"} 5"#] {
        assert!(metrics.lines().any(|line| line == expected), "{metrics}");
    }

    assert_eq!(api.send("PUT /cache/new?db=2", &[], b"v").0, 204);
    let operations = json!({ "operations": [{ "op": "get", "key": "new" }, { "op": "delete", "key": "list" }] });
    let results = api.json("POST /batch?db=2", &operations.to_string()).1;
    assert_eq!(results["results"], json!([{ "value": "v" }, { "deleted": true }]));
    for refused in ["GET /keys?db=16", "GET /keys?type=graph", "GET /cache/kept?db=-1", "POST /flush?db="] {
        assert_eq!(api.json(refused, "").0, 400, "{refused}");
    }

    run_all(&mut wire, (0..3000).map(|at| format!("SET {{t}}{at} 1")));
    let (mut cursor, mut listed) = (json!(""), Vec::new());
    while let Some(from) = cursor.as_str() {
        let mut page = api.json(&format!("GET /keys?db=2&limit=700&cursor={from}"), "").1;
        listed.extend(page["keys"].as_array().unwrap().iter().map(|key| key.to_string()));
        cursor = page["cursor"].take();
    }
    assert_eq!([listed.len(), listed.iter().collect::<BTreeSet<_>>().len()], [3005; 2]);

    assert_eq!(api.json("POST /flush?db=2", "").0, 204);
    wire.expect(&[("DBSIZE", ":0"), ("SELECT 0", "+OK"), ("DBSIZE", ":1")]);
}
