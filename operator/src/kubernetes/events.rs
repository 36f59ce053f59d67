//! Turns notices into Events. kube's own recorder would merge those that differ only in their message.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, api::ObjectMeta};
use tokio::sync::mpsc;

use super::{calls::write, resources::Owner, watches::cluster_kind};
use crate::{
    crd::CacheClusterStatus,
    plan::{Finding, Notice},
    tells_of_terminating_namespace,
};

/// The API server's limit on a note.
const MAX_NOTE_BYTES: usize = 1024;

/// A problem that comes back sooner than this is taken to have lasted.
const RELAPSE: Duration = Duration::from_secs(60);

/// The problems that have had their Event, by reason. Messages vary while a problem lasts, and are in the conditions.
pub struct Complaints(HashMap<String, Option<Instant>>);

impl Complaints {
    /// What the previous leader has put in the status, it has also announced.
    pub fn already_made(status: &CacheClusterStatus) -> Self {
        Self(status.conditions.iter().map(|condition| (condition.reason.clone(), None)).collect())
    }

    /// Those of the present problems that need an Event.
    pub fn new_among(&mut self, present: &[Finding], now: Instant) -> Vec<Finding> {
        self.0.retain(|_, ended| ended.is_none_or(|ended| now - ended < RELAPSE));
        self.0.values_mut().for_each(|ended| *ended = ended.or(Some(now)));
        present.iter().filter(|finding| self.0.insert(finding.reason.into(), None).is_none()).cloned().collect()
    }
}

pub async fn publish(client: Client, owner: Owner, identity: String, mut notices: mpsc::Receiver<Notice>) {
    let (api, kind) = (Api::<Event>::namespaced(client, &owner.namespace), cluster_kind());
    while let Some(Notice { warning, reason, mut message }) = notices.recv().await {
        message.truncate(message.floor_char_boundary(MAX_NOTE_BYTES));
        let now = Timestamp::now();
        let event = Event {
            metadata: ObjectMeta {
                name: Some(format!("{}.{:x}", owner.name, now.as_nanosecond())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(kind.api_version.clone()),
                kind: Some(kind.kind.clone()),
                namespace: Some(owner.namespace.clone()),
                name: Some(owner.name.clone()),
                uid: Some(owner.uid.clone()),
                ..ObjectReference::default()
            }),
            type_: Some(if warning { "Warning" } else { "Normal" }.into()),
            action: Some(reason.into()),
            reason: Some(reason.into()),
            note: Some(message),
            event_time: Some(MicroTime(now)),
            reporting_controller: Some("ringcache.dev/operator".into()),
            reporting_instance: Some(identity.clone()),
            ..Event::default()
        };
        match write(api.create(&Default::default(), &event)).await {
            Err(error) if tells_of_terminating_namespace(&error.to_string()) => return,
            Err(error) => tracing::warn!(cluster = owner.name, reason, %error, "cannot publish an Event"),
            Ok(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_has_one_event_while_it_lasts_or_flickers() {
        let (mut complaints, start) = (Complaints::already_made(&Default::default()), Instant::now());
        let timeline = [(0, Some("a")), (500, Some("b")), (501, None), (502, Some("a")), (503, None), (600, Some("a"))];
        let events = timeline.map(|(seconds, message)| {
            let present = Vec::from_iter(message.map(|message| Finding::new("ApiError", message)));
            complaints.new_among(&present, start + Duration::from_secs(seconds)).len()
        });
        assert_eq!(events, [1, 0, 0, 0, 0, 1]);
    }
}
