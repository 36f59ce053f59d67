//! What has happened to a cache. The ring carries the latest events, so every node has them, also after a restart.

use serde::{Deserialize, Serialize};

const MAX_EVENTS: usize = 48;
const MAX_MESSAGE_BYTES: usize = 512;

/// One thing that has happened, in the words of its Kubernetes Event.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Event {
    pub unix_ms: u64,
    pub reason: String,
    pub message: String,
    pub warning: bool,
}

impl Event {
    /// Whether keys are gone that had been stored for more than a moment.
    pub fn is_loss(&self) -> bool {
        matches!(&*self.reason, "DataLost" | "Restored")
    }

    /// For how long it should keep a cache from being called healthy.
    pub fn concern_ms(&self) -> u64 {
        match &*self.reason {
            _ if self.is_loss() => 3_600_000,
            "PrimaryLost" | "SnapshotSetAside" => 600_000,
            _ => 0,
        }
    }

    /// Makes room by forgetting the oldest event, but keeps some losses however many other events follow them.
    pub(crate) fn add_to(mut self, events: &mut Vec<Self>) {
        self.message.truncate(self.message.floor_char_boundary(MAX_MESSAGE_BYTES));
        if events.len() >= MAX_EVENTS {
            let has_many_losses = events.iter().filter(|it| it.is_loss()).count() > MAX_EVENTS / 4;
            events.remove(events.iter().position(|it| has_many_losses || !it.is_loss()).unwrap_or(0));
        }
        events.push(self);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_outlasts_a_flood_of_other_events() {
        let mut events = Vec::new();
        for (unix_ms, reason) in (0..).zip(["DataLost"].into_iter().chain(["HandedOver"; 200])) {
            Event { unix_ms, reason: reason.into(), ..Event::default() }.add_to(&mut events);
        }
        let times: Vec<_> = events.iter().map(|event| event.unix_ms).collect();
        assert_eq!(times, [0].into_iter().chain(154..=200).collect::<Vec<_>>());
    }
}
