//! Following another cache, in the spec and in the status. The doc comments are what `kubectl explain` shows.

use ringcache_follow::{LeftOut, State, Status, Verdict};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pods::Resources;
use crate::plan::Finding;

/// The cache to follow, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Follow {
    /// `redis://HOST:PORT` or `rediss://HOST:PORT` of a Redis or Valkey, any node of a cluster of them, a Sentinel, or the
    /// plain port of another ringcache. End it in /N to follow only that database, and in #NAME for one of a Sentinel's
    /// several primaries.
    #[schemars(length(max = 300))]
    pub url: String,
    /// A Secret in this namespace with any of the keys password, username, ca.crt, tls.crt and tls.key. rediss:// needs
    /// ca.crt.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// Follow only keys that match one of these patterns, written as in SCAN. Every key by default.
    #[serde(rename = "match")]
    #[schemars(length(max = 255), inner(length(min = 1, max = 1024)))]
    pub patterns: Option<Vec<String>>,
    /// What a sweep does with keys that only this cache has. Guard, the default, deletes them unless the source seems
    /// to have lost its data. Delete always does, and Keep never.
    pub extra_keys: Option<ExtraKeys>,
    /// The most reads a second at the source. Each command is one, and so is each KiB of its reply. 250000 by default.
    #[schemars(range(min = 10))]
    pub max_reads: Option<i32>,
    /// Also sweep at this interval, from 1s to 8760h. By default there is a sweep only after a break.
    #[schemars(length(max = 32))]
    pub sweep_every: Option<String>,
    /// The follower's requests and limits. By default it requests 100m and 128Mi, and may use 1Gi.
    pub resources: Option<Resources>,
}

impl Follow {
    /// The options of `cache-operator follow` that say the same, but for those of the Secret.
    pub fn flags(&self) -> Vec<String> {
        let mut flags: Vec<_> = self.patterns.iter().flatten().map(|pattern| format!("--match={pattern}")).collect();
        flags.extend(self.extra_keys.map(|rule| format!("--extra-keys={rule:?}").to_lowercase()));
        flags.extend(self.max_reads.map(|reads| format!("--max-reads={reads}")));
        flags.extend(self.sweep_every.iter().map(|interval| format!("--sweep-every={interval}")));
        flags
    }
}

/// What a sweep does with keys that only this cache has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum ExtraKeys {
    Guard,
    Delete,
    Keep,
}

/// What the follower last said. Nothing here changes while all is well, so the status is then not written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FollowStatus {
    /// This cache has every change that the source made longer ago than this, rounded down.
    pub lag_seconds: i64,
    /// How far the current pass over the keys has come.
    pub progress_percent: i32,
    /// Breaks, and errors about single keys, since the follower's pod started.
    pub errors: i64,
    /// The latest of them.
    pub last_error: Option<String>,
    /// Keys of kinds that ringcache does not hold.
    pub skipped: Vec<KeysLeftOut>,
    /// Keys that could not be read or stored.
    pub refused: Vec<KeysLeftOut>,
    /// Keys that this cache has evicted since the last sweep began.
    #[serde(default)]
    pub evicted_keys: i64,
    /// Some of the keys whose changes have waited for over a second.
    #[serde(default)]
    pub waiting_keys: Vec<String>,
    /// Commands that the source's clients use and ringcache lacks.
    #[serde(default)]
    pub lacking_commands: Vec<String>,
}

/// Keys that were not copied for one cause.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeysLeftOut {
    /// Their kind, or what kept them from being copied.
    pub cause: String,
    /// How many there are.
    pub keys: i64,
    /// The first few.
    pub names: Vec<String>,
}

/// What the status should say about the follower.
#[derive(Clone, Debug, PartialEq)]
pub struct Following {
    /// The `Following` condition's truth, reason and message.
    pub holds: bool,
    pub reason: String,
    pub message: String,
    /// The `ReadyToSwitch` condition.
    pub switch: Verdict,
    /// `None` unless the follower has answered.
    pub figures: Option<FollowStatus>,
}

impl From<Finding> for Following {
    fn from(Finding { reason, message }: Finding) -> Self {
        let switch = Verdict { safe: false, reason: "NotFollowing".into(), message: message.clone() };
        Self { holds: false, reason: reason.into(), message, switch, figures: None }
    }
}

impl From<Status> for Following {
    fn from(status: Status) -> Self {
        let Status { state, reason, message, scanned_keys, total_keys, .. } = status;
        let count = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
        let left_out = |(cause, LeftOut { keys, names })| KeysLeftOut { cause, keys: count(keys), names };
        let figures = FollowStatus {
            lag_seconds: status.lag_seconds as i64,
            progress_percent: scanned_keys.saturating_mul(100).checked_div(total_keys).unwrap_or(100).min(100) as i32,
            errors: count(status.errors),
            last_error: status.last_error,
            skipped: status.skipped.into_iter().map(left_out).collect(),
            refused: status.refused.into_iter().map(left_out).collect(),
            evicted_keys: count(status.evicted_keys),
            waiting_keys: status.waiting_keys,
            lacking_commands: status.lacking_commands.into_keys().collect(),
        };
        let (lag, percent) = (figures.lag_seconds, figures.progress_percent);
        let message = message.unwrap_or_else(|| match state {
            State::Following if lag == 0 => "the lag is under a second".into(),
            State::Following => format!("the lag is {lag} s"),
            State::Connecting => "connecting to both caches".into(),
            _ => format!("{percent}% of about {total_keys} keys"),
        });
        let mut message = in_terms_of_the_spec(&message);
        message.extend(figures.skipped.iter().map(|it| format!("; skipped {} of kind {}", it.keys, it.cause)));
        let reason = reason.map_or_else(|| format!("{state:?}"), |reason| format!("{reason:?}"));
        let switch = Verdict { message: in_terms_of_the_spec(&status.switch.message), ..status.switch };
        Self { holds: state == State::Following, reason, message, switch, figures: Some(figures) }
    }
}

/// The follower speaks of its command line.
fn in_terms_of_the_spec(message: &str) -> String {
    let terms = [
        ("start again with --extra-keys delete or --extra-keys keep", "set spec.follow.extraKeys to Delete or Keep"),
        ("--source-ca", "ca.crt in the Secret of spec.follow.secretName"),
        ("--source-cert and --source-key", "tls.crt and tls.key in the Secret of spec.follow.secretName"),
        ("--source-cert", "tls.crt"),
    ];
    terms.into_iter().fold(message.into(), |message, (flag, field)| message.replace(flag, field))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn following(status: Value) -> Following {
        serde_json::from_value::<Status>(status).unwrap().into()
    }

    #[test]
    fn the_condition_holds_only_while_following() {
        let condition = |status| {
            let Following { holds, reason, message, .. } = following(status);
            format!("{holds} {reason}: {message}")
        };
        let copying = json!({ "state": "Copying", "scannedKeys": 50, "totalKeys": 200 });
        assert_eq!(condition(copying), "false Copying: 25% of about 200 keys");
        let skipping =
            json!({ "state": "Following", "lagSeconds": 2.5, "skipped": { "stream": { "keys": 3, "names": [] } } });
        assert_eq!(condition(skipping), "true Following: the lag is 2 s; skipped 3 of kind stream");
        let held = json!({ "state": "Held", "reason": "SourceEmpty", "message": "the source is empty" });
        assert_eq!(condition(held), "false SourceEmpty: the source is empty");
    }

    #[test]
    fn a_follower_that_keeps_up_does_not_change_the_status() {
        let after = |lag, copied| following(json!({ "state": "Following", "lagSeconds": lag, "copiedKeys": copied }));
        assert_eq!(after(0.1, 1), after(0.7, 1000));
    }
}
