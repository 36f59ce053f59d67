//! What `INFO` says to scripts. Gathering that takes locks which a script holds, so it is done beforehand.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::signal::{Listener, Signal};

const MAX_AGE_MS: u64 = 1000;

/// The title of each section, and its lines.
pub type InfoSections = Vec<(&'static str, String)>;

/// The latest reading. None is taken unless a script has asked for one.
#[derive(Default)]
pub struct ScriptInfo {
    latest: Mutex<Option<(u64, Arc<InfoSections>)>>,
    wanted: Signal,
}

impl ScriptInfo {
    /// Whether there is a reading for a script that began at this time. If not, one is asked for.
    pub fn is_ready(&self, began_ms: u64) -> bool {
        let is_ready = self.latest.lock().as_ref().is_some_and(|(at_ms, _)| at_ms + MAX_AGE_MS >= began_ms);
        if !is_ready {
            self.wanted.raise();
        }
        is_ready
    }

    pub fn sections(&self) -> Arc<InfoSections> {
        self.latest.lock().as_ref().map(|(_, sections)| sections.clone()).unwrap_or_default()
    }

    pub fn on_wanted(&self) -> Listener {
        self.wanted.listen()
    }

    pub fn set(&self, sections: InfoSections, clock_ms: u64) {
        *self.latest.lock() = Some((clock_ms, sections.into()));
    }
}
