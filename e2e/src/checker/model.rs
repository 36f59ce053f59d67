//! What a key may hold, given what was acknowledged and what was left in doubt.

/// A version or a count, or `None` for no key.
pub type State = Option<u64>;

/// The states that one key may be in.
#[derive(Clone, Debug)]
pub struct Expectation {
    acknowledged: State,
    /// What writes with no clear answer would have left.
    in_doubt: Vec<State>,
}

/// How a reply contradicts an acknowledged write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrong {
    Miss,
    Stale,
    Resurrected,
}

impl Expectation {
    pub fn new(state: State) -> Self {
        Self { acknowledged: state, in_doubt: Vec::new() }
    }

    pub fn doubt(&mut self, state: State) {
        self.in_doubt.push(state);
    }

    pub fn doubt_increment(&mut self) {
        self.doubt(self.in_doubt.last().unwrap_or(&self.acknowledged).map(|count| count + 1));
    }

    /// Judges a state that was read, and goes on from it, so that one loss is counted once.
    pub fn observe(&mut self, seen: State) -> Result<(), Wrong> {
        let before = std::mem::replace(self, Self::new(seen));
        match (before.acknowledged, seen) {
            _ if seen == before.acknowledged || before.in_doubt.contains(&seen) => Ok(()),
            (_, None) => Err(Wrong::Miss),
            (None, _) => Err(Wrong::Resurrected),
            _ => Err(Wrong::Stale),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_each_kind_of_loss_from_a_write_in_doubt() {
        let mut key = Expectation::new(Some(1));
        key.doubt(Some(2));
        assert_eq!(key.observe(Some(2)), Ok(()));
        assert_eq!(key.observe(Some(1)), Err(Wrong::Stale));
        assert_eq!(key.observe(None), Err(Wrong::Miss));
        assert_eq!(key.observe(Some(1)), Err(Wrong::Resurrected));
    }
}
