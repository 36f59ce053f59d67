//! Which primary wrote which stretch of the log. Two copies with the same position are the same.

use ringcache_topology::{Epoch, Offset, Position};
use serde::{Deserialize, Serialize};

/// A replica that has missed more changes of primary than this takes a new copy.
const MAX_TERMS: usize = 16;

/// Where each term began, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(Vec<Position>);

impl History {
    pub fn begin(&mut self, term: Epoch, offset: Offset) {
        // A replica that is promoted before it has caught up knows of terms whose writes it never got.
        self.0.retain(|start| start.offset <= offset);
        self.0.push(Position { term, offset });
        self.0.drain(..self.0.len().saturating_sub(MAX_TERMS));
    }

    /// A copy is in a term only once it has everything from before that term, so the greater position always holds
    /// every write that a majority acknowledged.
    pub fn position(&self, offset: Offset) -> Position {
        let term = self.0.iter().rfind(|start| start.offset <= offset).map_or(Epoch(0), |start| start.term);
        Position { term, offset }
    }

    /// Whether the log was there in this term. Otherwise it has begun anew since, and cannot tell what happened then.
    pub fn reaches_back_to(&self, term: Epoch) -> bool {
        self.0.first().is_some_and(|start| start.term <= term)
    }

    /// Whether the log that ends at `end` has entries that the primary of a position's term wrote after that position.
    pub fn goes_past(&self, position: Position, end: Offset) -> bool {
        self.includes(Position { offset: position.offset.plus(1), ..position }, end)
    }

    /// Whether a copy at `position` is an earlier state of the log that ends at `end`.
    pub fn includes(&self, position: Position, end: Offset) -> bool {
        self.0.iter().position(|start| start.term == position.term).is_some_and(|index| {
            let term_end = self.0.get(index + 1).map_or(end, |next| next.offset);
            (self.0[index].offset..=term_end).contains(&position.offset)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_that_ran_past_the_end_of_its_term_has_diverged() {
        let at = |term, offset| Position { term: Epoch(term), offset: Offset(offset) };
        let mut history = History::default();
        history.begin(Epoch(2), Offset(0));
        history.begin(Epoch(5), Offset(100));
        for (position, included) in [(at(2, 40), true), (at(2, 100), true), (at(2, 101), false), (at(3, 40), false)] {
            assert_eq!(history.includes(position, Offset(150)), included, "{position:?}");
        }
        assert_eq!(history.position(Offset(99)), at(2, 99));
        assert_eq!(history.position(Offset(100)), at(5, 100));
    }
}
