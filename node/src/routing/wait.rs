//! `WAIT`: asks each shard that a client wrote to how many replicas have the write.

use ringcache_topology::{Position, SlotSet};

use super::{Requester, Router, Scatter, Written};
use crate::{commands::internal, resp::Value};

const MAX_POLL_INTERVAL_MS: u64 = 50;

impl Written {
    /// Waits for `wanted` replicas in every shard that was written to. Returns the lowest number that it saw.
    pub async fn replicated(&self, router: &Router, wanted: i64, timeout_ms: Option<u64>) -> i64 {
        let (mut count, mut interval_ms) = (0, 1);
        let deadline_ms = timeout_ms.map_or(u64::MAX, |ms| router.host.clock_ms().saturating_add(ms));
        let poll = async {
            loop {
                count = self.count(router).await;
                if count >= wanted {
                    return;
                }
                router.host.sleep_until(router.host.clock_ms() + interval_ms).await;
                interval_ms = (interval_ms + 1 + interval_ms / 4).min(MAX_POLL_INTERVAL_MS);
            }
        };
        router.before(deadline_ms, poll).await;
        count
    }

    async fn count(&self, router: &Router) -> i64 {
        let view = router.node.snapshot();
        let mut scatter = Scatter::default();
        let written = self
            .ends
            .iter()
            .filter_map(|&(id, position)| Some((view.topology.shard(id)?.slots.iter().next()?, position)));
        let mut asked: Vec<_> = written.collect();
        if asked.is_empty() {
            let own = view.own_shard().and_then(|shard| shard.slots.iter().next());
            asked.push((own.unwrap_or_default(), Position::default()));
        }
        for (slot, Position { term, offset }) in asked {
            let (term, offset) = (term.to_string(), offset.to_string());
            scatter.add_for_slots(
                router,
                internal::ACKS,
                SlotSet::from_iter([slot]),
                &[term.as_bytes(), offset.as_bytes()],
            );
        }
        scatter.run(router, Requester::INTERNAL, &mut Self::default()).await.ok();
        let count = |reply: &[u8]| Value::of(reply).and_then(|value| value.integer()).unwrap_or(0);
        scatter.replies(0..scatter.requests()).map(count).min().unwrap_or(0)
    }
}
