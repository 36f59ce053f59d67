//! A client's latest write in each shard, and `WAIT` on them.

use std::{sync::Arc, time::Duration};

use ringcache_topology::{Position, ShardId, SlotSet};

use super::{Requester, Scatter};
use crate::{commands::internal, resp::Value, service::Service};

const POLL_INTERVAL: Duration = Duration::from_millis(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub struct Written(Vec<(ShardId, Position)>);

impl Written {
    #[inline]
    pub fn note(&mut self, shard: ShardId, position: Option<Position>) {
        let Some(position) = position else { return };
        match self.0.iter_mut().find(|(id, _)| *id == shard) {
            Some((_, latest)) => *latest = position,
            None => self.0.push((shard, position)),
        }
    }

    /// Waits for `wanted` replicas in every shard that was written to. Returns the lowest number that it saw.
    pub async fn replicated(&self, service: &Arc<Service>, wanted: i64, timeout_ms: Option<u64>) -> i64 {
        let (mut count, mut interval) = (0, POLL_INTERVAL);
        let poll = async {
            loop {
                count = self.count(service).await;
                if count >= wanted {
                    return;
                }
                tokio::time::sleep(interval).await;
                interval = (interval * 5 / 4).min(MAX_POLL_INTERVAL);
            }
        };
        tokio::time::timeout(timeout_ms.map_or(Duration::MAX, Duration::from_millis), poll).await.ok();
        count
    }

    async fn count(&self, service: &Arc<Service>) -> i64 {
        let view = service.node.snapshot();
        let mut scatter = Scatter::default();
        let written =
            self.0.iter().filter_map(|&(id, position)| Some((view.topology.shard(id)?.slots.iter().next()?, position)));
        let mut asked: Vec<_> = written.collect();
        if asked.is_empty() {
            let own = view.own_shard().and_then(|shard| shard.slots.iter().next());
            asked.push((own.unwrap_or_default(), Position::default()));
        }
        for (slot, Position { term, offset }) in asked {
            let (term, offset) = (term.to_string(), offset.to_string());
            scatter.add_for_slots(
                service,
                internal::ACKS,
                SlotSet::from_iter([slot]),
                &[term.as_bytes(), offset.as_bytes()],
            );
        }
        scatter.run(service, Requester::INTERNAL, &mut Self::default()).await.ok();
        let count = |reply: &[u8]| Value::of(reply).and_then(|value| value.integer()).unwrap_or(0);
        scatter.replies(0..scatter.requests()).map(count).min().unwrap_or(0)
    }
}
