//! Where a node's random numbers come from. Whoever makes the node chooses, so that a simulation can replay a run.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::{
    RngExt, SeedableRng,
    distr::{Distribution, StandardUniform},
    rngs::StdRng,
    seq::index,
};

/// A source of random numbers. Its clones draw from the same sequence.
#[derive(Clone)]
pub struct Chance(Option<Arc<Mutex<StdRng>>>);

impl Chance {
    /// For a node that serves clients. Each thread draws from a generator of its own, which the operating system
    /// seeds, so threads never wait for each other.
    pub fn unpredictable() -> Self {
        Self(None)
    }

    /// Gives the same numbers in every process.
    pub fn seeded(seed: u64) -> Self {
        Self(Some(Arc::new(Mutex::new(StdRng::seed_from_u64(seed)))))
    }

    /// Any value of the type.
    #[inline]
    pub(crate) fn draw<T>(&self) -> T
    where
        StandardUniform: Distribution<T>,
    {
        match &self.0 {
            None => rand::random(),
            Some(rng) => rng.lock().random(),
        }
    }

    /// `bound` must not be zero.
    #[inline]
    pub(crate) fn below(&self, bound: usize) -> usize {
        match &self.0 {
            None => rand::random_range(0..bound),
            Some(rng) => rng.lock().random_range(0..bound),
        }
    }

    /// `count` different numbers below `bound`, which must be at least `count`.
    pub(crate) fn distinct_below(&self, bound: usize, count: usize) -> Vec<usize> {
        match &self.0 {
            None => index::sample(&mut rand::rng(), bound, count).into_vec(),
            Some(rng) => index::sample(&mut *rng.lock(), bound, count).into_vec(),
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_topology::{Incarnation, Settings, Topology};

    use super::*;
    use crate::state::Node;

    #[test]
    fn only_nodes_with_the_same_seed_hash_keys_and_draw_alike() {
        let traits = |chance| {
            let first = Topology::empty("uid".into(), Settings::default());
            let node = Node::with_chance("node".into(), Incarnation(1), first, chance);
            (node.store.place(b"key"), node.chance.draw::<u64>())
        };
        assert_eq!(traits(Chance::seeded(1)), traits(Chance::seeded(1)));
        for pair in [[Chance::seeded(1), Chance::seeded(2)], [Chance::unpredictable(), Chance::unpredictable()]] {
            let [(place, number), (other_place, other_number)] = pair.map(traits);
            assert_ne!(place, other_place);
            assert_ne!(number, other_number);
        }
    }
}
