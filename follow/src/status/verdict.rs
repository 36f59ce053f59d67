//! Whether it is safe to point the application at the target now.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{LeftOut, State, Status};

/// Changes are usually copied in a fraction of this.
const MAX_LAG_SECONDS: f64 = 2.0;
const MAX_NAMED: usize = 20;

/// The answer, and if it is no, everything that stands in the way.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub safe: bool,
    /// One word for the first obstacle.
    pub reason: String,
    pub message: String,
}

impl Verdict {
    pub fn of(status: &Status) -> Self {
        let Status { state, lag_seconds, evicted_keys, .. } = *status;
        let mut obstacles = Vec::new();
        if !matches!(state, State::Following | State::Done) {
            let why = status.message.clone().unwrap_or("the copy is not complete yet".into());
            obstacles.push(("NotFollowing", why));
        } else if lag_seconds >= MAX_LAG_SECONDS {
            let waiting = Some(status.waiting_keys.join(", ")).filter(|names| !names.is_empty());
            let waiting = waiting.map(|names| format!(", and waits for {names}")).unwrap_or_default();
            obstacles.push(("Lagging", format!("the copy is {lag_seconds:.0} s behind{waiting}")));
        }
        if evicted_keys > 0 {
            obstacles.push(("KeysEvicted", evictions(evicted_keys)));
        }
        obstacles
            .extend(counts(&status.refused).map(|it| ("KeysRefused", format!("some keys could not be copied ({it})"))));
        obstacles
            .extend(counts(&status.skipped).map(|it| ("KeysSkipped", format!("some kinds of key are skipped ({it})"))));
        if !status.lacking_commands.is_empty() {
            obstacles.push(("CommandsLacking", lacking(&status.lacking_commands)));
        }
        let (reasons, messages): (Vec<_>, Vec<_>) = obstacles.into_iter().unzip();
        match reasons.first() {
            Some(&reason) => Self { safe: false, reason: reason.into(), message: messages.join("; ") },
            None => {
                let message = "the target has every key and the latest changes, and knows the commands that are in use";
                Self { safe: true, reason: "InStep".into(), message: message.into() }
            }
        }
    }
}

pub fn evictions(keys: u64) -> String {
    format!("the target has evicted {keys} keys since the last sweep began, so it is too small")
}

pub fn lacking(commands: &BTreeMap<String, u64>) -> String {
    let names: Vec<_> = commands.keys().take(MAX_NAMED).map(|name| name.to_uppercase()).collect();
    let more = if commands.len() > MAX_NAMED { " and more" } else { "" };
    format!("the source's clients use {}{more}, which the target lacks", names.join(", "))
}

/// Each cause with its number of keys, if there is any.
pub fn counts(causes: &BTreeMap<String, LeftOut>) -> Option<String> {
    let each: Vec<_> = causes.iter().map(|(cause, it)| format!("{cause}: {}", it.keys)).collect();
    (!each.is_empty()).then(|| each.join(", "))
}
