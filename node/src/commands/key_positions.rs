//! Which of a request's words are keys.

use super::Keyword;
use crate::resp::parse_integer;

/// Which of a command's arguments are keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    None,
    One,
    AfterSubcommand,
    /// The first two arguments.
    Two,
    /// Every `step`th argument is a key. With a `merge`, each key can be sent to its own shard.
    Many {
        step: u8,
        merge: Option<Merge>,
    },
    /// Every argument but the first, as in `BITOP`.
    AfterOperation,
    /// The word at `at` says how many keys follow it, as in `ZUNION` and `EVAL`.
    Counted {
        at: u8,
    },
    /// A count, and then that many keys, each with a value, as in `MSETEX`.
    CountedPairs,
    /// A destination, and then a count and that many keys, as in `ZUNIONSTORE`.
    DestinationAndCounted,
    /// The first argument, and the one after `STORE`, as in `SORT`.
    OneAndStore,
    /// The first argument, and the one after `STORE` or `STOREDIST` in the options that begin at this word.
    OneAndGeoStore {
        options_at: u8,
    },
    /// Every argument but the last, as in `BLPOP`.
    BeforeTimeout,
    /// The first half of what follows `STREAMS`, as in `XREAD`.
    AfterStreams,
    /// The first argument is a set of slots.
    Slots,
}

/// How the replies to a command on each key make the reply to the command on all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    List,
    Sum,
    Ok,
}

/// The indices of a request's keys, in rising order.
#[derive(Clone, Copy)]
pub struct KeyPositions {
    next: usize,
    /// The second key need not be one step after the first.
    after: usize,
    step: usize,
    end: usize,
}

impl KeyPositions {
    #[inline]
    fn every(step: usize, start: usize, end: usize) -> Self {
        Self { next: start, after: start + step, step, end }
    }
}

impl Iterator for KeyPositions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let index = self.next;
        if index >= self.end {
            return None;
        }
        (self.next, self.after) = (self.after, self.after + self.step);
        Some(index)
    }
}

impl Keys {
    /// The first key, the last key and the step, as `COMMAND` gives them. Keys that move are left out.
    pub fn fixed_positions(self) -> (i8, i8, u8) {
        match self {
            Self::None | Self::Slots | Self::Counted { .. } | Self::CountedPairs | Self::AfterStreams => (0, 0, 0),
            Self::One | Self::DestinationAndCounted | Self::OneAndStore | Self::OneAndGeoStore { .. } => (1, 1, 1),
            Self::BeforeTimeout => (1, -2, 1),
            Self::AfterSubcommand => (2, 2, 1),
            Self::Two => (1, 2, 1),
            Self::Many { step, .. } => (1, -1, step),
            Self::AfterOperation => (2, -1, 1),
        }
    }

    /// Whether the arguments must be read to find the keys.
    pub fn are_movable(self) -> bool {
        matches!(
            self,
            Self::Counted { .. }
                | Self::CountedPairs
                | Self::DestinationAndCounted
                | Self::OneAndStore
                | Self::OneAndGeoStore { .. }
                | Self::AfterStreams
        )
    }

    /// For a request of `words` words that fits its arity. A count of keys that is wrong stands for none, and the
    /// handler must refuse it.
    #[inline(always)]
    pub(super) fn positions<'w>(self, words: usize, word: impl Fn(usize) -> &'w [u8]) -> KeyPositions {
        if matches!(self, Self::One) { KeyPositions::every(1, 1, 2) } else { self.any_positions(words, word) }
    }

    #[inline(never)]
    fn any_positions<'w>(self, words: usize, word: impl Fn(usize) -> &'w [u8]) -> KeyPositions {
        match self {
            Self::None | Self::Slots => KeyPositions::every(1, 0, 0),
            Self::One => KeyPositions::every(1, 1, 2),
            Self::AfterSubcommand => KeyPositions::every(1, 2, words.min(3)),
            Self::Two => KeyPositions::every(1, 1, 3),
            Self::Many { step, .. } => KeyPositions::every(step.into(), 1, words),
            Self::AfterOperation => KeyPositions::every(1, 2, words),
            Self::Counted { at } => counted(at.into(), words, &word),
            Self::CountedPairs => {
                let end = 2 * counted(1, words, &word).end - 2;
                KeyPositions::every(2, 2, if end <= words { end } else { 0 })
            }
            Self::DestinationAndCounted => KeyPositions { next: 1, after: 3, ..counted(2, words, &word) },
            Self::OneAndStore => with_store(2, words, &word),
            Self::OneAndGeoStore { options_at } => with_store(options_at.into(), words, &word),
            Self::BeforeTimeout => KeyPositions::every(1, 1, words - 1),
            Self::AfterStreams => after_streams(words, &word),
        }
    }
}

#[cold]
fn counted<'w>(at: usize, words: usize, word: &dyn Fn(usize) -> &'w [u8]) -> KeyPositions {
    let count = parse_integer(word(at)).and_then(|count| usize::try_from(count).ok());
    KeyPositions::every(1, at + 1, at + 1 + count.filter(|&count| count < words - at).unwrap_or(0))
}

#[cold]
fn after_streams<'w>(words: usize, word: &dyn Fn(usize) -> &'w [u8]) -> KeyPositions {
    let mut at = 1;
    while at < words {
        at += match Keyword::from(word(at)).as_bytes() {
            b"STREAMS" => return KeyPositions::every(1, at + 1, at + 1 + (words - at - 1) / 2),
            b"BLOCK" | b"COUNT" => 2,
            b"GROUP" => 3,
            _ => 1,
        };
    }
    KeyPositions::every(1, 0, 0)
}

/// It knows the options of `SORT` and of `GEORADIUS`, since each command refuses the other's.
#[cold]
fn with_store<'w>(options_at: usize, words: usize, word: &dyn Fn(usize) -> &'w [u8]) -> KeyPositions {
    let (mut at, mut destination) = (options_at, None);
    while at + 1 < words {
        at += match Keyword::from(word(at)).as_bytes() {
            b"STORE" | b"STOREDIST" => {
                destination = Some(at + 1);
                2
            }
            b"BY" | b"GET" | b"COUNT" => 2,
            b"LIMIT" => 3,
            _ => 1,
        };
    }
    destination.map_or(KeyPositions::every(1, 1, 2), |at| KeyPositions { next: 1, after: at, step: 1, end: at + 1 })
}

#[cfg(test)]
mod tests {
    use super::Keys;

    #[test]
    fn keys_that_move_are_found_and_wrong_counts_give_none() {
        for (keys, line, expected) in [
            (Keys::Counted { at: 2 }, "EVAL script 2 a b argument", "a b"),
            (Keys::Counted { at: 2 }, "EVAL script 0 argument", ""),
            (Keys::Counted { at: 1 }, "ZUNION 2 a b", "a b"),
            (Keys::Counted { at: 1 }, "ZUNION 3 a b", ""),
            (Keys::Counted { at: 1 }, "ZUNION -1 a", ""),
            (Keys::DestinationAndCounted, "ZUNIONSTORE to 2 a b WEIGHTS 1 2", "to a b"),
            (Keys::DestinationAndCounted, "ZUNIONSTORE to 9223372036854775807 a", "to"),
            (Keys::OneAndStore, "SORT a BY store ALPHA", "a"),
            (Keys::OneAndStore, "SORT a STORE b LIMIT 0 1 store c DESC", "a c"),
            (Keys::CountedPairs, "MSETEX 2 a 1 b 2 EX 5", "a b"),
            (Keys::CountedPairs, "MSETEX 2 a 1 b", ""),
            (Keys::BeforeTimeout, "BLPOP a b 0", "a b"),
            (Keys::AfterStreams, "XREADGROUP GROUP streams streams NOACK STREAMS a b > >", "a b"),
            (Keys::OneAndGeoStore { options_at: 5 }, "GEORADIUSBYMEMBER a store 1 m STOREDIST b", "a b"),
            (Keys::AfterOperation, "BITOP AND to a b", "to a b"),
        ] {
            let words: Vec<&str> = line.split(' ').collect();
            let found: Vec<_> = keys.positions(words.len(), |at| words[at].as_bytes()).map(|at| words[at]).collect();
            assert_eq!(found.join(" "), expected, "{line}");
        }
    }
}
