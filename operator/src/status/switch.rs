//! `cache-operator can-switch`: whether an application may move from the source of a follower to its target.

use std::io::{self, Write};

use super::{Source, StatusError, Target, text};
use crate::crd::READY_TO_SWITCH;

/// Prints a yes, or fails with all that stands in the way.
pub async fn can_switch(target: Target) -> Result<(), StatusError> {
    let conditions = match Source::open(target).await? {
        Source::Kubernetes(mut source) => source.read().await?.conditions,
        Source::Url(source) => source.conditions().await?,
    };
    let condition = conditions.iter().find(|condition| condition.kind == READY_TO_SWITCH);
    let condition = condition.ok_or_else(|| StatusError::NotSafe("this cache follows no other".into()))?;
    match (&*condition.status, text::inert(&condition.message)) {
        ("True", message) => writeln!(io::stdout(), "It is safe to switch: {message}.").map_err(StatusError::Output),
        (_, message) => Err(StatusError::NotSafe(message)),
    }
}
