//! Guesses what a sweep's next keys hold from what its last ones held. A right guess saves commands at the source.

use crate::{
    read::{Fault, Shape},
    value::Kind,
};

/// Strings under this length can be read without being measured, because a whole batch of them is still small.
pub const SHORT_STRING_BYTES: usize = 2 << 10;

/// What the next keys are likely to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expected {
    #[default]
    Anything,
    Strings,
    /// Strings, of which at least three in four are short.
    ShortStrings,
}

impl Expected {
    /// After a batch of this many keys. Those with no shape were read as short strings.
    pub fn after(keys: usize, shapes: &[Result<Shape, Fault>]) -> Self {
        let mut long = 0;
        for shape in shapes {
            match shape {
                Ok(Shape::Held(Kind::String, bytes @ 1..)) => long += usize::from(*bytes >= SHORT_STRING_BYTES),
                _ => return Self::Anything,
            }
        }
        if long * 4 <= keys { Self::ShortStrings } else { Self::Strings }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_key_of_another_kind_ends_the_guessing_and_a_few_long_strings_do_not() {
        let string = |bytes| Ok(Shape::Held(Kind::String, bytes));
        assert_eq!(Expected::after(4, &[]), Expected::ShortStrings);
        assert_eq!(Expected::after(4, &[string(1), string(SHORT_STRING_BYTES)]), Expected::ShortStrings);
        assert_eq!(Expected::after(3, &[string(SHORT_STRING_BYTES)]), Expected::Strings);
        assert_eq!(Expected::after(500, &[Ok(Shape::Held(Kind::Hash, 1))]), Expected::Anything);
    }
}
