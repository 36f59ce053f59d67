//! The CEL rules that the API server checks at admission.

use ringcache_topology::users::{CATEGORIES, COMMAND_NAMES};

use super::{
    MAX_NAME_CHARS,
    validate::{KEYSPACE_EVENT_LETTERS, MAX_TOKENS},
};

pub(super) const LABELS: [&str; 4] =
    ["spec.commonLabels", "spec.podTemplate.labels", "spec.service.labels", "spec.monitoring.labels"];
pub(super) const ANNOTATIONS: [&str; 3] =
    ["spec.commonAnnotations", "spec.podTemplate.annotations", "spec.service.annotations"];

pub(super) const COMMAND_LISTS: [&str; 2] = ["spec.users.*.commands.allow", "spec.users.*.commands.deny"];

/// The path of a field, a rule for it, and the message for when that fails.
type Rule = (String, String, String);

/// They must accept nothing that `validate` refuses.
pub(super) fn all() -> Vec<Rule> {
    [settings(), references(), users(), additions()].concat()
}

fn settings() -> Vec<Rule> {
    let amount = |field: &str| format!("quantity(string({field}))");
    let between = |least: &str| {
        let size = amount("self");
        // Kubernetes also takes billionths of a byte, and more decimals than we count with.
        let form = "string(self).matches('^[+]?[0-9]*([.][0-9]{0,20})?([mkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$')";
        format!(
            "{form} && isQuantity(string(self)) && {size}.compareTo(quantity('{least}')) >= 0 && {size}.compareTo(quantity('1Pi')) <= 0"
        )
    };
    let duration = r"self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')";
    let has = |path: &str| {
        let prefixes = path.match_indices('.').map(|(at, _)| &path[..at]).chain([path]);
        prefixes.map(|prefix| format!("has(self.{prefix})")).collect::<Vec<_>>().join(" && ")
    };
    // Both are there and well formed, and the first is not below the second. Other rules see to the form.
    let at_least = |big: &str, small: &str, strictly: bool| {
        let valid = |path: &str| format!("{} && isQuantity(string(self.{path}))", has(path));
        let (a, b) = (amount(&format!("self.{big}")), amount(&format!("self.{small}")));
        format!("!({} && {}) || {a}.compareTo({b}) >= {}", valid(big), valid(small), u8::from(strictly))
    };
    let mut rules = Vec::new();
    let mut rule = |path: &str, rule: &str, message: &str| rules.push((path.into(), rule.into(), message.into()));

    rule(
        "",
        &format!("self.metadata.name.size() <= {MAX_NAME_CHARS} && self.metadata.name.matches('^[a-z][-a-z0-9]*$')"),
        &format!(
            "metadata.name must be at most {MAX_NAME_CHARS} lower-case letters, digits and dashes, and start with a letter, because Services and pods are named after it"
        ),
    );
    rule(
        "spec",
        "self.writeConcern != 'Quorum' || self.replicasPerShard >= 2",
        "writeConcern Quorum needs replicasPerShard of at least 2",
    );
    rule(
        "spec",
        &format!("self.shards * self.virtualNodes <= {MAX_TOKENS}"),
        &format!("shards times virtualNodes must be at most {MAX_TOKENS}, or the ring would not fit in a ConfigMap"),
    );
    rule(
        "spec",
        &at_least("resources.limits.memory", "maxMemory", true),
        "resources.limits.memory must be more than maxMemory; leave it out to have it worked out",
    );
    rule(
        "spec.virtualNodes",
        "self == oldSelf",
        "virtualNodes cannot be changed, because that would move nearly every key",
    );
    rule(
        "spec.maxMemory",
        &between("1Mi"),
        "must be a size from 1Mi to 1Pi, such as 256Mi or 2Gi; a lower-case m means thousandths of a byte, and mb is not a Kubernetes unit",
    );
    rule("spec.rebalance.maxBandwidth", &between("64Ki"), "must be bytes a second from 64Ki to 1Pi, such as 50Mi");
    for (path, least, most, example) in [
        ("spec.failoverTimeout", "500ms", "5m", "2s"),
        ("spec.memcached.readTimeout", "10ms", "5s", "80ms"),
        ("spec.auth.overlap", "0s", "720h", "10m"),
        ("spec.persistence.interval", "1s", "8760h", "5m"),
        ("spec.persistence.maxAge", "1s", "8760h", "1h"),
        ("spec.follow.sweepEvery", "1s", "8760h", "6h"),
    ] {
        rule(
            path,
            &format!("{duration} && duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"),
            &format!("must be a duration from {least} to {most}, such as {example}"),
        );
    }
    rule(
        "spec.defaultTTL",
        &format!("{duration} && duration(self) >= duration('1ms')"),
        "must be a duration of at least 1ms in ms, s, m or h, such as 90s or 24h",
    );
    rule(
        "spec.keyspaceEvents",
        &format!("self.matches('^[{KEYSPACE_EVENT_LETTERS}]*$')"),
        &format!("must be made of the letters {KEYSPACE_EVENT_LETTERS}, such as Ex"),
    );
    rule("spec.persistence", "has(self.size)", "size must be set; allow twice maxMemory");
    rule("spec.persistence.size", &between("1Mi"), "must be a size from 1Mi to 1Pi, such as 1Gi");
    rule(
        "spec.persistence",
        "has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
        "storageClassName cannot be changed, because a StatefulSet's volumes cannot",
    );
    // No rule here can see the CPU. The chart has an admission policy for it.
    let requests_fit = at_least("limits.memory", "requests.memory", false);
    rule("spec.resources", &requests_fit, "requests.memory must not be more than limits.memory");
    for side in ["requests", "limits"] {
        rule(&format!("spec.resources.{side}.memory"), &between("1Mi"), "must be a size of at least 1Mi, such as 1Gi");
    }
    rules
}

/// The names of other objects, and of keys in them.
fn references() -> Vec<Rule> {
    let mut rules = Vec::new();
    let mut rule = |path: &str, rule: &str, message: &str| rules.push((path.into(), rule.into(), message.into()));
    rule(
        "spec.auth",
        "!has(self.secretName) || !has(self.enabled) || self.enabled",
        "secretName cannot be set while enabled is false",
    );
    rule("spec.auth", "!has(self.secretKey) || has(self.secretName)", "secretKey needs secretName");
    rule(
        "spec.follow.url",
        "self.matches('^rediss?://[^@/?# ]+(/[0-9]*)?(#[^@ ]+)?$')",
        "must be redis://HOST:PORT or rediss://HOST:PORT; a user name and a password go in the Secret of secretName",
    );
    rule("spec.tls.ca", "has(self.secretName) != has(self.configMapName)", "set either secretName or configMapName");
    for (path, kind) in [
        ("spec.auth.secretName", "Secret"),
        ("spec.follow.secretName", "Secret"),
        ("spec.tls.secretName", "Secret"),
        ("spec.tls.ca.secretName", "Secret"),
        ("spec.tls.ca.configMapName", "ConfigMap"),
        ("spec.podTemplate.serviceAccountName", "ServiceAccount"),
    ] {
        rule(path, "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", &format!("must be the name of a {kind}"));
    }
    for path in ["spec.auth.secretKey", "spec.tls.ca.key"] {
        rule(path, "self.matches('^[-._a-zA-Z0-9]+$')", "must be letters, digits, dashes, dots and underscores");
    }
    rules
}

fn users() -> Vec<Rule> {
    let categories = ["all"].into_iter().chain(CATEGORIES.split(' ')).map(|name| format!("'@{name}'"));
    let names: Vec<_> = categories.chain(COMMAND_NAMES.split(' ').map(|name| format!("'{name}'"))).collect();
    let is_known = format!("self.lowerAscii().split('|')[0] in [{}]", names.join(","));
    let message = "must be a command such as get, a subcommand such as client|list, or a category such as @read";
    let mut rules = COMMAND_LISTS.map(|path| (format!("{path}.*"), is_known.clone(), message.into())).to_vec();
    let mut rule = |rule: &str, message: &str| rules.push(("spec.users.*".into(), rule.into(), message.into()));
    rule("self.name != 'default' || !has(self.secretName)", "the default user's password is set by spec.auth");
    rule("!has(self.secretKey) || has(self.secretName)", "secretKey needs secretName");
    rules
}

/// What is added to the cache's objects.
fn additions() -> Vec<Rule> {
    let mut rules = Vec::new();
    let mut rule = |path: &str, rule: &str, message: &str| rules.push((path.into(), rule.into(), message.into()));
    let name = "[A-Za-z0-9]([-_.A-Za-z0-9]{0,61}[A-Za-z0-9])?";
    for (paths, prefix) in [(&LABELS[..], "a-z0-9"), (&ANNOTATIONS, "A-Za-z0-9")] {
        for path in paths {
            rule(
                path,
                &format!("self.all(key, key.matches('^([{prefix}]([-.{prefix}]*[{prefix}])?/)?{name}$'))"),
                "each key must be a name of at most 63 letters, digits, dashes, dots and underscores, with an optional domain and slash before it",
            );
        }
    }
    for path in ["spec.commonLabels", "spec.commonAnnotations"] {
        rule(path, "self.all(key, !key.startsWith('ringcache.dev/'))", "keys under ringcache.dev/ are the operator's");
    }
    for path in ["spec.podTemplate.extraContainers", "spec.podTemplate.initContainers"] {
        rule(path, "self.all(it, it.name != 'cache')", "the name cache is the operator's");
        rule(path, "self.all(it, has(it.image))", "each container needs an image");
    }
    rule(
        "spec.podTemplate.volumes",
        "self.all(it, !(it.name in ['peer', 'auth', 'tls', 'data']))",
        "the names peer, auth, tls and data are the operator's",
    );
    rule(
        "spec.podTemplate",
        "!has(self.volumeMounts) || self.volumeMounts.all(mount, has(self.volumes) && self.volumes.exists(it, it.name == mount.name))",
        "each of volumeMounts must name one of volumes",
    );
    rule(
        "spec.podTemplate.env",
        "self.all(it, it.name != 'RINGCACHE_NODE_NAME')",
        "RINGCACHE_NODE_NAME is the operator's",
    );
    rule(
        "spec.service",
        "!has(self.loadBalancerSourceRanges) || has(self.type) && self.type == 'LoadBalancer'",
        "loadBalancerSourceRanges needs type LoadBalancer",
    );
    let octet = "(25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])";
    let (v4, v6) = (format!("({octet}[.]){{3}}{octet}/(3[0-2]|[12]?[0-9])"), "[0-9a-fA-F]*:[0-9a-fA-F:.]+/[0-9]{1,3}");
    rule(
        "spec.service.loadBalancerSourceRanges",
        &format!("self.all(range, range.matches('^({v4}|{v6})$'))"),
        "each must be a network such as 10.0.0.0/8",
    );
    rules
}
