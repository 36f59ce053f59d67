//! Invalidations that failed. They are retried until they succeed, and this process reads round their keys meanwhile.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use tokio::sync::watch;

use super::{Link, Tracking};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const RETRIES_AT_ONCE: usize = 256;

pub(super) type LostHandler = Box<dyn Fn(&[String]) + Send + Sync>;

pub(crate) struct Backlog {
    /// How often each key was deferred. A retry settles a key only if that has not changed since it was sent.
    pending: watch::Sender<HashMap<String, u64>>,
    max_keys: usize,
    on_lost: LostHandler,
}

impl Backlog {
    pub(super) fn new(max_keys: usize, on_lost: LostHandler) -> Self {
        Self { pending: watch::Sender::default(), max_keys, on_lost }
    }

    pub fn holds(&self, name: &str) -> bool {
        self.pending.borrow().contains_key(name)
    }

    pub(super) fn len(&self) -> usize {
        self.pending.borrow().len()
    }

    pub(super) fn keys(&self) -> Vec<String> {
        self.pending.borrow().keys().cloned().collect()
    }

    pub(super) async fn emptied(&self) {
        self.pending.subscribe().wait_for(HashMap::is_empty).await.ok();
    }

    /// Reports and returns the keys that there is no room for.
    pub(super) fn defer(&self, names: Vec<String>) -> Vec<String> {
        let mut lost = Vec::new();
        if !names.is_empty() {
            self.pending.send_modify(|pending| {
                for name in names {
                    match pending.len() < self.max_keys || pending.contains_key(&name) {
                        true => *pending.entry(name).or_default() += 1,
                        false => lost.push(name),
                    }
                }
            });
        }
        self.report_lost(&lost);
        lost
    }

    pub(super) fn report_lost(&self, names: &[String]) {
        if !names.is_empty() {
            (self.on_lost)(names);
        }
    }

    pub(super) async fn retry(self: Arc<Self>, link: Arc<Link>, near: Option<Arc<Tracking>>) {
        let mut changes = self.pending.subscribe();
        let retry = |(name, times): (String, u64)| {
            let (backlog, link, near) = (&self, &link, &near);
            async move {
                if link.delete(&name).await.is_ok() {
                    near.iter().for_each(|near| near.forget(&name));
                    backlog.pending.send_if_modified(|pending| {
                        pending.get(&name) == Some(&times) && pending.remove(&name).is_some()
                    });
                }
            }
        };
        while changes.wait_for(|pending| !pending.is_empty()).await.is_ok() {
            if !link.is_open() {
                let round = self.pending.borrow().clone();
                stream::iter(round).for_each_concurrent(RETRIES_AT_ONCE, retry).await;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}
