//! The HTTP API and the metrics port.

use std::collections::BTreeSet;

use ringcache_e2e::local::{LocalCluster, Node, http};
use serde_json::{Value, json};
use ureq::http::{HeaderMap, Request};

use crate::{standalone, wire::Wire};

pub struct Api(pub u16);

impl Api {
    /// `request` is a method and a path.
    pub fn send(&self, request: &str, headers: &[(&str, &str)], body: &[u8]) -> (u16, HeaderMap, Vec<u8>) {
        let (method, path) = request.split_once(' ').unwrap();
        let builder = Request::builder().method(method).uri(format!("http://127.0.0.1:{}{path}", self.0));
        let builder = headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
        let (head, mut body) = http().run(builder.body(body).unwrap()).unwrap().into_parts();
        (head.status.as_u16(), head.headers, body.read_to_vec().unwrap())
    }

    pub fn json(&self, request: &str, body: &str) -> (u16, Value) {
        let (status, _, body) = self.send(request, &[], body.as_bytes());
        (status, serde_json::from_slice(&body).unwrap_or_default())
    }
}

#[test]
fn any_node_serves_the_same_values_as_resp() {
    let cluster = LocalCluster::start("shards: 3");
    let node = cluster.replicas(0).remove(0);
    let (api, mut wire) = (Api(node.ports.http), Wire::to(cluster.primary(1).ports.plain));

    let page = b"<script>\xff\0";
    assert_eq!(api.send("PUT /cache/a/b%20%C3%BC?ttl=5m", &[("content-type", "text/html")], page).0, 204);
    assert_eq!(wire.call(&["GET", "a/b ü"]), r"$10 <script>\xff\x00");
    let (status, headers, body) = api.send("GET /cache/a%2Fb%20%C3%BC", &[], b"");
    assert_eq!((status, &body[..]), (200, &page[..]));
    assert!((1..=300).contains(&headers["cache-ttl"].to_str().unwrap().parse::<u32>().unwrap()));
    assert_eq!([&headers["content-type"], &headers["x-content-type-options"]], ["application/octet-stream", "nosniff"]);

    assert_eq!(api.json("POST /cache/n/incr?by=41", ""), (200, json!({ "value": 41 })));
    assert_eq!(api.json("POST /cache/n/incr", ""), (200, json!({ "value": 42 })));
    assert!(!api.send("GET /cache/n", &[], b"").1.contains_key("cache-ttl"));
    assert_eq!(api.json("POST /cache/n/expire?ttl=600", "").0, 204);
    assert_eq!(api.json("POST /cache/n%2Fincr", "text").0, 204);
    wire.expect(&[("GET n/incr", "$4 text"), ("PERSIST n", ":1")]);
    assert_eq!([api.json("DELETE /cache/n", "").0, api.json("DELETE /cache/n", "").0], [204, 404]);

    for (request, status, error, cause) in [
        ("GET /cache/n", 404, "no_such_key", "not in the cache"),
        ("POST /cache/n/expire?ttl=1", 404, "no_such_key", "not in the cache"),
        ("POST /cache/n/expire", 400, "invalid_request", "missing field `ttl`"),
        ("PUT /cache/n?ttl=soon", 400, "invalid_request", "\"soon\" is not"),
        ("PUT /cache/n?tll=5", 400, "invalid_request", "unknown field `tll`"),
        ("POST /cache/n%2Fincr/incr", 400, "invalid_request", "not an integer"),
        ("GET /keys?cursor=x", 400, "invalid_request", "cursor"),
        ("POST /batch", 400, "invalid_request", "EOF"),
        ("GET /flush", 405, "wrong_method", "openapi"),
        ("GET /nothing", 404, "no_such_route", "openapi"),
    ] {
        let (actual, body) = api.json(request, "");
        assert!(
            actual == status && body["error"] == error && body["message"].as_str().unwrap().contains(cause),
            "{request}: {actual} {body}"
        );
    }

    let binary = json!({ "base64": "/wA=" });
    let mut operations: Vec<_> = (0..250)
        .map(|n| json!({ "op": "set", "key": format!("{{{}}}{n}", n % 5), "value": "v", "ttl": 600 }))
        .collect();
    operations.extend([
        json!({ "op": "set", "key": binary, "value": binary, "ttl": "1h" }),
        json!({ "op": "get", "key": binary }),
        json!({ "op": "delete", "key": binary }),
        json!({ "op": "get", "key": binary }),
    ]);
    let (_, results) = api.json("POST /batch", &json!({ "operations": operations }).to_string());
    assert_eq!(
        results["results"].as_array().unwrap()[250..],
        [json!({ "stored": true }), json!({ "value": binary }), json!({ "deleted": true }), json!({ "value": null })]
    );

    let (mut listed, mut cursor) = (Vec::new(), json!(""));
    while let Some(from) = cursor.as_str() {
        let (_, mut page) = api.json(&format!("GET /keys?pattern=%7B*&limit=30&cursor={from}"), "");
        assert!(page["keys"].as_array().unwrap().len() <= 30);
        listed.extend(page["keys"].as_array().unwrap().iter().map(Value::to_string));
        cursor = page["cursor"].take();
    }
    assert_eq!((listed.len(), BTreeSet::from_iter(&listed).len()), (250, 250));

    let (_, stats) = api.json("GET /cluster/stats", "");
    assert_eq!(
        (&stats["total"]["entries"], &stats["complete"], stats["nodes"].as_array().unwrap().len()),
        (&json!(252), &json!(true), 6)
    );
    assert_eq!(stats["total"]["hitRate"], 5.0 / 7.0);
    let owner = cluster.ring().owner(ringcache_topology::Slot::of(b"foo")).unwrap().primary.clone();
    assert_eq!(api.json("GET /cluster/locate/foo", "").1["shard"]["primary"]["name"], json!(owner));
    assert_eq!(api.json("GET /cluster/info", "").1["shards"].as_array().unwrap().len(), 3);
    assert_eq!(api.json("POST /flush", "").0, 204);
    wire.expect(&[("DBSIZE", ":0")]);

    let monitoring = Api(node.ports.metrics);
    assert_eq!(
        ["GET /livez", "GET /readyz", "GET /cache/n"].map(|request| monitoring.json(request, "").0),
        [200, 200, 404]
    );
    let metrics = String::from_utf8(monitoring.send("GET /metrics", &[], b"").2).unwrap();
    assert!(metrics.contains("\ncache_hits_total 0\n") && metrics.contains("\ncache_max_bytes 268435456"), "{metrics}");

    // The node forwarded all its requests, and each still counts once in the cluster.
    let total = |series: &str| -> f64 {
        let scrape = |node: Node| String::from_utf8(Api(node.ports.metrics).send("GET /metrics", &[], b"").2).unwrap();
        let value = |text: String| text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse::<f64>().ok());
        cluster.nodes().into_iter().map(scrape).filter_map(value).sum()
    };
    assert_eq!([total("cache_hits_total"), total("cache_misses_total"), total("cache_primary")], [5.0, 2.0, 3.0]);
    assert_eq!(total(r#"cache_operation_duration_seconds_count{operation="get"}"#), 7.0);
    assert!(
        [r#"le="0.00001""#, r#"le="+Inf""#].iter().all(|bound| metrics.contains(bound))
            && total("cache_forwarded_requests_total") > 250.0,
        "{metrics}"
    );
}

#[test]
fn every_documented_route_needs_the_password_unless_it_says_otherwise() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame\n").unwrap();
    let (server, _ports) = standalone(&["--password-file", file.path().to_str().unwrap()]);
    let api = Api(server.port + 1);
    let (_, document) = api.json("GET /openapi.json", "");
    assert!(document["paths"]["/cache/{key}"].is_object());
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let request = format!("{} {}", method.to_uppercase(), path.replace("{key}", "k"));
            let with = |token| api.send(&request, &[("authorization", token)], b"");
            assert_eq!(with("Bearer wrong").0, if operation["security"] == json!([]) { 200 } else { 401 }, "{request}");
            let (status, _, body) = with("Bearer sesame");
            assert!(
                ![401, 405].contains(&status) && !String::from_utf8_lossy(&body).contains("no_such_route"),
                "{request}"
            );
        }
    }
}

#[test]
fn web_pages_of_other_origins_are_kept_out() {
    let (server, _ports) = standalone(&["--max-memory", "1Mi"]);
    let api = Api(server.port + 1);
    assert_eq!(api.send("PUT /cache/k", &[("origin", &format!("http://127.0.0.1:{}", api.0))], b"kept").0, 204);
    assert_eq!(api.send("POST /flush", &[("origin", "https://example.com")], b"").0, 403);
    assert_eq!(api.send("GET /cache/k", &[("host", "rebound.example.com")], b"").0, 403);
    assert_eq!(api.send("PUT /cache/k", &[], &vec![0; 1 << 20]).0, 413);
    assert_eq!(api.send("GET /cache/k", &[], b"").2, b"kept");
}
