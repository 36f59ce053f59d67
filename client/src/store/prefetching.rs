//! Loading what a predictor expects, in the background.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tokio::{sync::mpsc, task::JoinHandle};

use super::{Core, Source, builder::ParseKey};
use crate::Predictor;

/// Predictions past this many are dropped: by their turn they would be too late.
const MAX_QUEUED_KEYS: usize = 1024;
const KEYS_PER_LOAD: usize = 100;
/// How often periodic keys are looked for.
const TICK: Duration = Duration::from_millis(50);

pub(super) struct Prefetcher {
    predictor: Mutex<Predictor>,
    queue: mpsc::Sender<String>,
}

impl Prefetcher {
    pub fn start<S: Source>(
        core: Arc<Core<S>>,
        predictor: Predictor,
        parse: ParseKey<S>,
    ) -> (Arc<Self>, JoinHandle<()>) {
        let (queue, mut expected) = mpsc::channel(MAX_QUEUED_KEYS);
        let prefetcher = Arc::new(Self { predictor: Mutex::new(predictor), queue });
        let shared = prefetcher.clone();
        let task = tokio::spawn(async move {
            loop {
                let mut texts = Vec::new();
                tokio::time::timeout(TICK, expected.recv_many(&mut texts, KEYS_PER_LOAD)).await.ok();
                texts.extend(shared.predictor.lock().due(SystemTime::now()));
                for texts in texts.chunks(KEYS_PER_LOAD) {
                    let keys = texts.iter().filter_map(|text| parse(text)).collect();
                    let load = async { core.load_and_fill(core.lease_missing(keys, Duration::ZERO).await?).await };
                    if let Err(error) = load.await {
                        tracing::debug!(%error, "a prefetch failed");
                    }
                }
            }
        });
        (prefetcher, task)
    }

    pub fn observe(&self, key: &str) {
        let expected = self.predictor.lock().observe(key, SystemTime::now());
        expected.into_iter().for_each(|key| _ = self.queue.try_send(key));
    }
}
