//! Clients that stay connected and may read from replicas and copies. They count on a few keys, and read those often enough
//! to make them hot. Their user may touch no other key.

use std::{cell::RefCell, rc::Rc, sync::Arc};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringcache_node::{resp::Value, routing::Router};

use crate::{
    TIMEOUT_MS,
    connection::Connection,
    host::SimulatedHost,
    values::{Token, Words, words},
};

const KEYS: usize = 3;
const STEPS: usize = 12;
/// The stated bound, and a twentieth for a clock that is slow.
const STALENESS_MS: u64 = TIMEOUT_MS / 2 * 21 / 20;
const SCRIPT: &[u8] = b"redis.call('INCR', KEYS[1]) return redis.call('INCR', ARGV[1])";
/// What a script that trespasses may be told: that it may not, or that a fault or a full shard has kept it from running.
const REFUSALS: [&str; 7] =
    ["ACL failure in script", "OOM", "CLUSTERDOWN", "NOREPLICAS", "TRYAGAIN", "UNCERTAIN", "ms for other shards"];

/// The counts of one key that have been acknowledged, each after the true time of that.
type History = Vec<(u64, i64)>;

/// What the clients have been told of each key.
#[derive(Clone, Default)]
pub struct Sessions(Rc<RefCell<[History; KEYS]>>);

fn name(key: usize) -> Vec<u8> {
    format!("count:{key}").into()
}

/// Some requests. Each has the key whose count its reply is, and says whether it has written that.
fn draw(rng: &mut StdRng) -> Vec<(usize, bool, Words)> {
    let (key, other) = (rng.random_range(0..KEYS), rng.random_range(0..KEYS));
    let (read, write) = (|key| (key, false, words([b"GET", &name(key)])), (key, true, words([b"INCR", &name(key)])));
    match rng.random_range(0..16) {
        0 | 1 => vec![write],
        2 => vec![read(key), read(other), write, read(key)],
        3 => vec![(key, true, words([b"EVAL", SCRIPT, b"1", b"count:scripts", &name(key)]))],
        4 | 5 => vec![(key, false, words([b"MGET", &name(key), &name(other)]))],
        6..9 => vec![read(key); 40],
        _ => vec![read(key), read(other)],
    }
}

fn count(reply: &Value<'_>) -> Option<i64> {
    match reply {
        Value::Integer(count) => Some(*count),
        Value::Null => Some(0),
        Value::Bulk(text) => ringcache_node::memcached::number(text),
        Value::Array(values) => count(&values[0]),
        Value::Error(_) | Value::Status(_) => None,
    }
}

impl Sessions {
    fn acknowledged(&self, key: usize, by_ms: u64) -> i64 {
        self.0.borrow()[key].iter().filter(|&&(at_ms, _)| at_ms <= by_ms).map(|&(_, count)| count).max().unwrap_or(0)
    }

    /// One connection's life. It fails with a broken promise.
    pub async fn visit(
        self,
        router: Router,
        host: Arc<SimulatedHost>,
        seed: Token,
        expects_no_loss: bool,
    ) -> Result<(), String> {
        let (mut rng, mut client, mut seen) = (StdRng::seed_from_u64(seed.into()), Connection::default(), [0; KEYS]);
        if router.node.view().settings().features >= ringcache_topology::FeatureLevel::TRANSACTIONS {
            let trespass = words([b"EVAL", SCRIPT, b"1", b"count:scripts", format!("forbidden:{seed}").as_bytes()]);
            let reply = String::from_utf8_lossy(&client.nearby(&router, &[(0, trespass)]).await).into_owned();
            if !REFUSALS.iter().any(|refusal| reply.starts_with('-') && reply.contains(refusal)) {
                return Err(format!("a script that uses a forbidden key got {reply:?} from {}", router.node.name));
            }
        }
        for _ in 0..STEPS {
            let (requests, began_ms) = (draw(&mut rng), host.true_ms());
            let replies =
                client.nearby(&router, &requests.iter().map(|it| (0, it.2.clone())).collect::<Vec<_>>()).await;
            let mut replies = &replies[..];
            for &(key, has_written, _) in &requests {
                let Some(count) = count(&Value::read(&mut replies).expect("a reply to each request")) else { continue };
                let least = self.acknowledged(key, began_ms.saturating_sub(STALENESS_MS));
                if expects_no_loss && count < least.max(seen[key]) {
                    let (node, seen) = (&router.node.name, seen[key]);
                    return Err(format!(
                        "a client of {node} read count:{key} as {count}, after {seen}; it has long been {least}"
                    ));
                }
                self.0.borrow_mut()[key].extend(has_written.then_some((host.true_ms(), count)));
                // A write that is not yet acknowledged can be read, and then be lost with its primary.
                seen[key] = seen[key].max(count.min(self.acknowledged(key, u64::MAX)));
            }
        }
        Ok(())
    }
}
