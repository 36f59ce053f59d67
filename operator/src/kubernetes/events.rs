//! Turns notices into Events. kube's own recorder would merge those that differ only in their message.

use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, api::ObjectMeta};
use tokio::sync::mpsc;

use super::{calls::call, resources::Owner, watches::cluster_kind};
use crate::plan::Notice;

/// The API server's limit on a note.
const MAX_NOTE_BYTES: usize = 1024;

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
        if let Err(error) = call(api.create(&Default::default(), &event)).await {
            tracing::warn!(cluster = owner.name, reason, %error, "cannot publish an Event");
        }
    }
}
