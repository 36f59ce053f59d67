//! Pairs of keys with one value, which clients rename back and forth. The two keys are often in different shards.
//!
//! The value must always be under exactly one of the names.

use ringcache_node::resp::Value;

use crate::values::{Words, words};

pub const PAIRS: usize = 16;

pub fn names(pair: usize) -> [Vec<u8>; 2] {
    ["left", "right"].map(|side| format!("{side}:{pair}").into_bytes())
}

pub fn create(pair: usize) -> Words {
    words([b"SET", &names(pair)[0], b"the value"])
}

pub fn rename(pair: usize, to_the_left: bool) -> Words {
    let names = names(pair);
    words([b"RENAME", &names[usize::from(to_the_left)], &names[usize::from(!to_the_left)]])
}

pub fn read(pair: usize) -> Words {
    let [left, right] = names(pair);
    words([b"MGET", &left, &right])
}

/// Takes the reply to [`read`].
pub fn check_read(pair: usize, reply: Value<'_>) -> Result<(), String> {
    let Value::Array(values) = reply else { return Err(format!("pair {pair} was read as {reply:?}")) };
    match values.iter().filter(|value| matches!(value, Value::Bulk(_))).count() {
        1 => Ok(()),
        names => Err(format!("a rename is torn: the value of pair {pair} was under {names} names")),
    }
}
