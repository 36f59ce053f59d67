//! Which installation of the operator manages a cache, when several watch its namespace.
//!
//! The first to write `status.managedBy` does. Another asks whether that one is still there by setting
//! `status.contender`, which the manager clears, and takes over if it stays. So an installation that is alone writes
//! nothing to keep its place, and none needs to see another's Lease.

use std::time::{Duration, Instant};

use crate::crd::CacheClusterStatus;

/// Longer than an upgrade of the manager or a change of its leader takes.
const ANSWER_DEADLINE: Duration = Duration::from_secs(60);
const ASK_INTERVAL: Duration = Duration::from_secs(120);

/// What this installation should do about a cache.
#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Manage,
    /// Write `managedBy`, and manage the cache once that is seen.
    Claim,
    /// Write `contender`.
    Ask,
    Wait,
}

/// What an installation remembers of another's hold on a cache.
#[derive(Default)]
pub struct Contest {
    asked: Option<Instant>,
    /// The open question, and when it was first seen.
    question: Option<(String, Instant)>,
}

impl Contest {
    pub fn decide(&mut self, installation: &str, status: &CacheClusterStatus, now: Instant) -> Decision {
        self.question = status
            .contender
            .clone()
            .map(|contender| self.question.take().filter(|(seen, _)| *seen == contender).unwrap_or((contender, now)));
        match (&status.managed_by, &self.question) {
            (None, _) => Decision::Claim,
            (Some(manager), _) if manager == installation => Decision::Manage,
            (_, Some((_, since))) if now - *since >= ANSWER_DEADLINE => Decision::Claim,
            (_, None) if self.asked.is_none_or(|asked| now - asked >= ASK_INTERVAL) => {
                self.asked = Some(now);
                Decision::Ask
            }
            _ => Decision::Wait,
        }
    }

    /// The question could not be written, so it is due again.
    pub fn forget_asking(&mut self) {
        self.asked = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manager_is_replaced_only_when_it_leaves_a_question_unanswered() {
        let (mut contest, start) = (Contest::default(), Instant::now());
        for (seconds, manager, contender, expected) in [
            (0, None, None, Decision::Claim),
            (1, Some("other"), None, Decision::Ask),
            (2, Some("other"), Some("first"), Decision::Wait),
            (100, Some("other"), None, Decision::Wait),
            (130, Some("other"), None, Decision::Ask),
            (131, Some("other"), Some("second"), Decision::Wait),
            (200, Some("other"), Some("third"), Decision::Wait),
            (260, Some("other"), Some("third"), Decision::Claim),
            (261, Some("us"), None, Decision::Manage),
        ] {
            let (managed_by, contender) = (manager.map(String::from), contender.map(String::from));
            let status = CacheClusterStatus { managed_by, contender, ..Default::default() };
            assert_eq!(contest.decide("us", &status, start + Duration::from_secs(seconds)), expected, "{seconds}");
        }
    }
}
