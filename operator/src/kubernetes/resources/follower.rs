//! The Deployment that runs `cache-operator follow` for `spec.follow`, and its NetworkPolicy.

use std::collections::{BTreeMap, BTreeSet};

use ringcache_topology::Ports;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    Blueprint, CLUSTER_LABEL, Image, Owner, PASSWORD_KEY, TEMPLATE_ANNOTATION,
    policy::{dns_rule, operator_pods, scraper_rules, with_mesh},
    stateful_set::security_context,
};
use crate::crd::{CacheClusterSpec, Follow};

/// In place of the cluster label, which would put the pod behind the cache's Service.
pub const FOLLOWER_LABEL: &str = "ringcache.dev/follower";
const USER_KEY: &str = "username";
const CA_KEY: &str = "ca.crt";
const CERTIFICATE_KEY: &str = "tls.crt";
const PRIVATE_KEY: &str = "tls.key";

/// The labels of the follower's pod.
pub fn follower_labels(owner: &Owner, spec: &CacheClusterSpec) -> BTreeMap<String, String> {
    let given = spec.pod_template.iter().flat_map(|template| template.labels.clone()).flatten();
    let own = [("app.kubernetes.io/component".into(), "follower".into()), (FOLLOWER_LABEL.into(), owner.name.clone())];
    let labels = owner.common_labels.clone().into_iter().chain(given).chain(owner.labels(None)).chain(own);
    labels.filter(|(name, _)| name != CLUSTER_LABEL).collect()
}

pub(super) fn selector(owner: &Owner) -> Value {
    json!({ "matchLabels": { FOLLOWER_LABEL: owner.name } })
}

/// `secret_keys` are those of the Secret that `follow` names. It runs the operator's own image, since the cache's may
/// be of a release that cannot follow. The error says what is wrong with `follow`.
pub fn follower_deployment(
    owner: &Owner,
    blueprint: &Blueprint<'_>,
    follow: &Follow,
    secret_keys: &BTreeSet<String>,
    image: Image<'_>,
) -> Result<Value, String> {
    let (spec, patterns) = (blueprint.spec, follow.patterns.clone().unwrap_or_default());
    ringcache_follow::check_source(&follow.url, &patterns).map_err(|failure| failure.message)?;
    let source_tls = follow.url.starts_with("rediss:");
    if source_tls && !secret_keys.contains(CA_KEY) {
        return Err(format!("a rediss:// URL needs {CA_KEY} in the Secret of spec.follow.secretName"));
    }
    if source_tls && secret_keys.contains(CERTIFICATE_KEY) != secret_keys.contains(PRIVATE_KEY) {
        return Err(format!(
            "the Secret of spec.follow.secretName needs both {CERTIFICATE_KEY} and {PRIVATE_KEY}, or neither"
        ));
    }
    if follow.secret_name.is_some() && ![PASSWORD_KEY, USER_KEY, CA_KEY].iter().any(|key| secret_keys.contains(*key)) {
        return Err(format!(
            "the Secret of spec.follow.secretName has none of {PASSWORD_KEY}, {USER_KEY} and {CA_KEY}"
        ));
    }

    let Ports { plain, metrics, .. } = Ports::DEFAULT;
    let target = format!("{}://{}:{plain}", if spec.tls.is_some() { "rediss" } else { "redis" }, owner.name);
    let mut args = vec!["follow".into(), follow.url.clone(), target, format!("--status-address=[::]:{metrics}")];
    // Kubernetes would expand $(NAME) in an argument.
    args.extend(follow.flags().iter().map(|flag| flag.replace('$', "$$")));
    // Any node's name will do, since the certificate must hold them all.
    let node_name = format!("{}-shard-0-0.{}.{}.svc", owner.name, owner.headless_name(), owner.namespace);
    args.extend(spec.tls.as_ref().map(|_| format!("--target-tls-name={node_name}")));
    let logging = spec.logging.unwrap_or_default();
    args.extend(logging.level.map(|level| format!("--log-level={level:?}").to_lowercase()));
    args.extend(logging.format.map(|format| format!("--log-format={format:?}").to_lowercase()));

    let in_source = |key: &str| follow.secret_name.clone().filter(|_| secret_keys.contains(key)).zip(Some(key.into()));
    let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
    for (flag, file) in [
        ("source-password-file", in_source(PASSWORD_KEY)),
        ("source-ca", in_source(CA_KEY).filter(|_| source_tls)),
        ("source-cert", in_source(CERTIFICATE_KEY).filter(|_| source_tls)),
        ("source-key", in_source(PRIVATE_KEY).filter(|_| source_tls)),
        ("target-password-file", blueprint.password_secret.clone()),
        ("target-ca", spec.tls.as_ref().map(|_| (owner.addition_name(), CA_KEY.to_owned()))),
    ] {
        let Some((secret, key)) = file else { continue };
        let items = [json!({ "key": key, "path": "value" })];
        volumes.push(json!({ "name": flag, "secret": { "secretName": secret, "items": items } }));
        mounts.push(json!({ "name": flag, "mountPath": format!("/etc/ringcache/{flag}"), "readOnly": true }));
        args.push(format!("--{flag}=/etc/ringcache/{flag}/value"));
    }
    let user = in_source(USER_KEY).map(|(name, key)| {
        json!({ "name": "RINGCACHE_SOURCE_USER", "valueFrom": { "secretKeyRef": { "name": name, "key": key } } })
    });
    let container = without_nulls(json!({
        "name": "follower",
        "image": image.name,
        "imagePullPolicy": spec.image_pull_policy,
        "command": ["cache-operator"],
        "args": args,
        "env": user.as_slice(),
        "ports": [{ "name": "metrics", "containerPort": metrics, "protocol": "TCP" }],
        "resources": resources(follow),
        "volumeMounts": mounts,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
    }));

    let given = spec.pod_template.clone().unwrap_or_default();
    let own_pull_secrets = given.image_pull_secrets.iter().flatten().map(|secret| &secret.name);
    let pull_secrets: BTreeSet<_> = own_pull_secrets.chain(image.pull_secrets).collect();
    let annotations: BTreeMap<_, _> =
        owner.common_annotations.iter().chain(given.annotations.iter().flatten()).collect();
    let pod = without_nulls(json!({
        "containers": [container],
        "volumes": volumes,
        "serviceAccountName": given.service_account_name,
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": security_context(given.security_context, false),
        "nodeSelector": given.node_selector,
        "affinity": given.affinity.and_then(|it| it.node_affinity).map(|it| json!({ "nodeAffinity": it })),
        "tolerations": given.tolerations,
        "priorityClassName": given.priority_class_name,
        "imagePullSecrets": pull_secrets.into_iter().map(|name| json!({ "name": name })).collect::<Value>(),
    }));
    let mut template =
        json!({ "metadata": { "labels": follower_labels(owner, spec), "annotations": annotations }, "spec": pod });
    let digest = hex::encode(&Sha256::digest(template.to_string())[..8]);
    template["metadata"]["annotations"][TEMPLATE_ANNOTATION] = digest.into();
    Ok(json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": owner.metadata(&owner.follower_name(), None),
        "spec": {
            "replicas": 1,
            // Of two followers, one could write an old value over the other's newer one.
            "strategy": { "type": "Recreate" },
            "revisionHistoryLimit": 0,
            "selector": selector(owner),
            "template": template,
        },
    }))
}

fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    object
}

/// What is given for a resource replaces both of its defaults, so that a request is never above a limit.
fn resources(follow: &Follow) -> Value {
    let given = json!(follow.resources);
    let amounts = |name: &str, defaults: [Value; 2]| {
        let amounts = ["requests", "limits"].map(|side| given[side][name].clone());
        let as_text = |amount: Value| if amount.is_number() { amount.to_string().into() } else { amount };
        if amounts.iter().all(Value::is_null) { defaults } else { amounts.map(as_text) }
    };
    let (cpu, memory) =
        (amounts("cpu", ["100m".into(), Value::Null]), amounts("memory", ["128Mi".into(), "1Gi".into()]));
    let side = |index: usize| without_nulls(json!({ "cpu": cpu[index], "memory": memory[index] }));
    json!({ "requests": side(0), "limits": side(1) })
}

/// `None` if there is no follower, or the spec asks for no policy. It limits egress when the cache's own would.
pub fn follower_policy(
    owner: &Owner,
    spec: &CacheClusterSpec,
    operator_namespace: &str,
    egress_is_limited: bool,
) -> Option<Value> {
    let source_port = ringcache_follow::check_source(&spec.follow.as_ref()?.url, &[]).ok()?;
    let given = Some(spec.network_policy.clone().unwrap_or_default()).filter(|it| it.enabled != Some(false))?;
    let Ports { plain, metrics, .. } = Ports::DEFAULT;
    let operator = json!({ "ports": with_mesh(&[metrics]), "from": [operator_pods(operator_namespace)] });
    let mut policy = json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": owner.metadata(&owner.follower_name(), None),
        "spec": {
            "podSelector": selector(owner),
            "policyTypes": ["Ingress"],
            "ingress": std::iter::once(operator).chain(scraper_rules(&given)).collect::<Value>(),
        },
    });
    if egress_is_limited || given.egress.is_some() {
        let cache =
            json!({ "ports": with_mesh(&[plain]), "to": [{ "podSelector": { "matchLabels": owner.selector(None) } }] });
        // A policy cannot name a host, so the source is known only by its port.
        let needed = [cache, json!({ "ports": with_mesh(&[source_port]) }), dns_rule()];
        policy["spec"]["egress"] =
            needed.into_iter().chain(given.egress.iter().flatten().map(|it| json!(it))).collect();
        policy["spec"]["policyTypes"] = json!(["Ingress", "Egress"]);
    }
    Some(policy)
}

#[cfg(test)]
mod tests {
    use super::{super::network_policy, *};

    fn spec(text: &str) -> CacheClusterSpec {
        serde_saphyr::from_str(&format!("{{{text}}}")).unwrap()
    }

    fn template(text: &str, secret_keys: &[&str]) -> Result<Value, String> {
        let (owner, spec, image) = (Owner::example(), spec(text), Image { name: "operator", pull_secrets: &[] });
        let (blueprint, keys) =
            (Blueprint::new(&owner, &spec, image).unwrap(), secret_keys.iter().map(|it| it.to_string()));
        let deployment = follower_deployment(&owner, &blueprint, spec.follow.as_ref().unwrap(), &keys.collect(), image);
        Ok(deployment?["spec"]["template"].take())
    }

    #[test]
    fn the_pod_runs_a_valid_command_with_its_secrets_in_files() {
        let follow = "url: 'rediss://old:6380', secretName: old, match: ['$(A)*'], extraKeys: Keep, maxReads: 50, sweepEvery: 6h";
        let template =
            template(&format!("tls: {{secretName: tls}}, follow: {{{follow}}}"), &["password", "ca.crt"]).unwrap();
        let args: Vec<String> = serde_json::from_value(template["spec"]["containers"][0]["args"].clone()).unwrap();
        <ringcache_follow::Options as clap::Args>::augment_args(clap::Command::new("follow"))
            .try_get_matches_from(&args)
            .unwrap();
        assert_eq!(args[1..3], ["rediss://old:6380", "rediss://demo:6379"]);
        assert!(args.contains(&"--match=$$(A)*".into()));
        assert!(args.contains(&"--target-tls-name=demo-shard-0-0.demo-nodes.shop.svc".into()));
        let secrets: Vec<_> = (0..4).map(|index| &template["spec"]["volumes"][index]["secret"]["secretName"]).collect();
        assert_eq!(secrets, ["old", "old", "demo-auth", "demo-ringcache"]);
        assert!(template["metadata"]["labels"][CLUSTER_LABEL].is_null());
    }

    #[test]
    fn what_could_not_work_is_refused() {
        let refusal = |follow: &str, keys| template(&format!("follow: {{{follow}}}"), keys).unwrap_err();
        assert!(refusal("url: 'redis://:secret@old'", &[]).contains("may not hold"));
        assert!(refusal("url: 'rediss://old', secretName: old", &["password"]).contains("needs ca.crt"));
        assert!(refusal("url: 'redis://old', secretName: old", &["pass"]).contains("has none of"));
        assert!(refusal("url: 'redis://old', match: ['[a']", &[]).contains("unfinished"));
    }

    #[test]
    fn a_given_amount_replaces_the_defaults_of_its_resource() {
        let template = template("follow: {url: 'redis://old', resources: {limits: {cpu: 0.05}}}", &[]).unwrap();
        let expected = json!({ "requests": { "memory": "128Mi" }, "limits": { "cpu": "0.05", "memory": "1Gi" } });
        assert_eq!(template["spec"]["containers"][0]["resources"], expected);
    }

    #[test]
    fn closed_policies_still_let_the_follower_through() {
        let spec = spec("follow: {url: 'redis://old:7000'}, networkPolicy: {clients: [], scrapers: [], egress: []}");
        let of_cache = network_policy(&Owner::example(), &spec, "system", false).unwrap();
        assert!(of_cache["spec"]["ingress"].to_string().contains(FOLLOWER_LABEL));
        let own = follower_policy(&Owner::example(), &spec, "system", false).unwrap();
        assert_eq!([0, 1, 2].map(|rule| &own["spec"]["egress"][rule]["ports"][0]["port"]), [6379, 7000, 53]);
        assert!(own["spec"]["ingress"].as_array().unwrap().iter().all(|rule| rule["from"].is_array()));
    }
}
