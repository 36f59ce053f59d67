//! The alerts and the Grafana dashboard in `monitoring/`, against a real Prometheus.

use std::{
    fs,
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use ringcache_e2e::{
    checker::Checker,
    local::{self, LocalCluster},
    process::{PortBlock, Signal},
    wait,
};
use serde_json::Value;
use tempfile::TempDir;

fn path(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "..", name].iter().collect()
}

fn read(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

/// With the shipped configuration, aimed at this cluster and hurried.
struct Prometheus {
    child: Child,
    ports: PortBlock,
    _folder: TempDir,
}

impl Prometheus {
    fn start(cluster: &LocalCluster) -> Self {
        let (ports, folder) = (PortBlock::reserve(), TempDir::new().unwrap());
        let operator = cluster.url("").replace("http://", "");
        let config = read("monitoring/prometheus.yaml").replace("127.0.0.1:7000", &operator).replace("5s", "1s");
        fs::write(folder.path().join("prometheus.yaml"), config).unwrap();
        fs::copy(path("monitoring/alerts.yaml"), folder.path().join("alerts.yaml")).unwrap();
        let mut command = Command::new("prometheus");
        command.current_dir(&folder).stdout(Stdio::null());
        command.args(["--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--log.level=warn"]);
        let child = command.arg(format!("--web.listen-address=127.0.0.1:{}", ports.base)).spawn();
        Self { child: child.expect("prometheus is installed"), ports, _folder: folder }
    }

    fn get(&self, route: &str, parameters: &[(&str, &str)]) -> Value {
        let url = format!("http://127.0.0.1:{}/api/v1/{route}", self.ports.base);
        let mut answer: Value = wait::until_ok("Prometheus", || {
            let mut response = local::http().get(&url).query_pairs(parameters.iter().copied()).call()?;
            anyhow::Ok(serde_json::from_str(&response.body_mut().read_to_string()?)?)
        });
        assert_eq!(answer["status"], "success", "{parameters:?}: {answer}");
        answer["data"].take()
    }

    /// Waits until the query has a result, and all of it is numbers.
    fn values(&self, query: &str) -> Vec<f64> {
        wait::until_ok(query, || {
            let data = self.get("query", &[("query", query)]);
            let values = list(&data["result"]).iter().map(|it| it["value"][1].as_str().unwrap().parse().unwrap());
            let values: Vec<f64> = values.collect();
            if !values.is_empty() && values.iter().all(|it| it.is_finite()) { Ok(values) } else { Err(data) }
        })
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

#[test]
fn each_alert_fires_when_it_should_and_has_a_runbook_entry() {
    let cases = ["monitoring/alerts.test.yaml", "monitoring/operator-alerts.test.yaml"].map(path);
    let promtool = Command::new("promtool").args(["test", "rules"]).args(cases).status();
    assert!(promtool.expect("promtool is installed").success());

    let [alerts, cases, runbook] =
        ["monitoring/alerts.yaml", "monitoring/alerts.test.yaml", "docs/operations.md"].map(read);
    let names: Vec<_> = alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(names.contains(&"CacheHitRateLow"));
    for name in names {
        assert!(cases.contains(&format!("- alertname: {name}\n")), "{name} is never seen to fire");
        assert!(runbook.contains(&format!("### {name}\n")), "{name} has no runbook entry");
    }
}

#[test]
fn every_query_of_the_dashboard_and_the_alerts_finds_its_series_on_a_live_cluster() {
    let cluster = LocalCluster::start_with("shards: 2, persistence: {interval: 1s}", &["--data-dir=data"]);
    let prometheus = Prometheus::start(&cluster);
    let _traffic = Checker::start(&cluster.primary(1).both_ports(), 2000, Duration::from_millis(10));
    prometheus.values("cache_operator_healthy_nodes == 4 and cache_operator_nodes == 4");
    prometheus.values("count(up{cache='test'} == 1) == 4");

    // A frozen primary is lost from its last answer on, which is a failoverTimeout or more before its successor.
    let frozen = cluster.fail_over(0, |primary| primary.signal(Signal::STOP));
    prometheus.values("cache_operator_healthy_nodes == 3 and cache_operator_shards_without_primary == 0");
    prometheus.values("cache_operator_failover_duration_seconds_sum >= 2");
    frozen.signal(Signal::CONT);
    cluster.wait_ready();

    let dashboard: Value = serde_json::from_str(&read("monitoring/dashboard.json")).unwrap();
    let fill = |query: &Value| {
        let variables = [("$namespace", "local"), ("$cache", "test"), ("$__rate_interval", "1m")];
        variables.iter().fold(query.as_str().unwrap().to_owned(), |query, (name, value)| query.replace(name, value))
    };
    for (variable, expected) in list(&dashboard["templating"]["list"])[1..].iter().zip(["local", "test"]) {
        let query = fill(&variable["query"]);
        let (series, label) = query["label_values(".len()..query.len() - 1].rsplit_once(", ").unwrap();
        assert_eq!(list(&prometheus.get(&format!("label/{label}/values"), &[("match[]", series)])), [expected]);
    }
    let queries: Vec<_> = list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"])).collect();
    assert!(queries.len() > 20);
    queries.into_iter().for_each(|target| drop(prometheus.values(&fill(&target["expr"]))));

    // promtool's series are made up, so only this shows that the alerts name real ones.
    for rule in list(&prometheus.get("rules", &[])["groups"][0]["rules"]) {
        assert_eq!(rule["health"], "ok", "{rule}");
        let words = rule["query"].as_str().unwrap().split(|it: char| !it.is_alphanumeric() && it != '_');
        for metric in words.filter(|word| word.starts_with("cache_")) {
            prometheus.values(&format!("{metric}{{namespace='local',cache='test'}}"));
        }
    }
}
