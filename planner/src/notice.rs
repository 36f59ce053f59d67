//! Something that a person may want to know, which becomes an Event or a log line.

use ringcache_topology::Event;

/// The content of one Event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub warning: bool,
    pub reason: &'static str,
    pub message: String,
}

impl Notice {
    pub fn normal(reason: &'static str, message: String) -> Self {
        Self { warning: false, reason, message }
    }

    pub fn at(&self, unix_ms: u64) -> Event {
        Event { unix_ms, reason: self.reason.into(), message: self.message.clone(), warning: self.warning }
    }

    pub fn warning(reason: &'static str, message: String) -> Self {
        Self { warning: true, reason, message }
    }
}
