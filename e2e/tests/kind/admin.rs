//! Scaling by other means than `kubectl scale`.

use ringcache_e2e::{
    kind::{Cache, OPERATOR_NAMESPACE, Order},
    wait,
};

#[test]
fn the_admin_api_acts_with_the_callers_rights() {
    let cache = Cache::start("shards: 1, replicasPerShard: 0");
    let kubectl = &cache.kubectl;
    let call = |method: &str, route: &str, token: Option<&String>| -> (u16, String) {
        let url = format!(
            "http://ringcache-operator.{OPERATOR_NAMESPACE}:8080/admin/{route}?namespace={}&name=demo",
            kubectl.0
        );
        let order = Order::Http { method: method.into(), url, token: token.cloned() };
        wait::until_ok("the operator's Service", || cache.try_order(&order))
    };
    let token = kubectl.run("create token default");
    assert_eq!(call("POST", "node", None).0, 401);
    assert_eq!(call("POST", "node", Some(&"forged".into())).0, 401);
    assert_eq!(call("POST", "node", Some(&token)).0, 403);
    assert_eq!(call("POST", "health-check", Some(&token)).0, 403);

    kubectl.run("create role scaler --verb=get,patch --resource=cacheclusters,cacheclusters/scale");
    kubectl.run(&format!("create rolebinding scaler --role=scaler --serviceaccount={}:default", kubectl.0));
    wait::until("the rights", || call("POST", "health-check", Some(&token)).1.starts_with(r#"{"healthy":true"#));
    assert_eq!(call("POST", "node", Some(&token)), (202, r#"{"shards":2}"#.into()));
    cache.wait_ready();
    assert_eq!(cache.ring().shards.len(), 2);
    assert_eq!(call("DELETE", "node", Some(&token)), (202, r#"{"shards":1}"#.into()));
    assert_eq!(call("DELETE", "node", Some(&token)).0, 422);

    // With no metrics server, an autoscaler still enforces its bounds.
    kubectl.run("autoscale cachecluster/demo --min=2 --max=4");
    wait::until_equal("the autoscaler", "2", || kubectl.field("cachecluster/demo", ".spec.shards"));
}
