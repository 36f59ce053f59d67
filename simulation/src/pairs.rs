//! Pairs of keys with one value, which clients rename back and forth. The two keys are often in different shards.
//!
//! The value must always be under exactly one of the names.

use ringcache_node::{resp::Value, routing::Router};

use crate::{
    connection,
    values::{Token, Words, words},
};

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

/// Renames a key that no other client knows, and lists it. It fails if the listing has not seen the acknowledged rename.
pub async fn rename_and_list(router: Router, token: Token, expects_no_loss: bool) -> Result<(), String> {
    let [old, new, both] = ["old", "new", "*"].map(|end| format!("listed:{token}:{end}").into_bytes());
    let ask = async |request: Words| connection::pipeline(&router, &[(0, request)]).await;
    let is_renamed = ask(words([b"SET", &old, b"the value"])).await == b"+OK\r\n"
        && ask(words([b"RENAME", &old, &new])).await == b"+OK\r\n";
    let listing = ask(words([b"KEYS", &both])).await;
    ask(words([b"DEL", &old, &new])).await;
    match Value::of(&listing) {
        Some(Value::Array(names)) if is_renamed && expects_no_loss && names != [Value::Bulk(&new)] => {
            Err(format!("a client of {} renamed a key, and then listed {}", router.node.name, listing.escape_ascii()))
        }
        _ => Ok(()),
    }
}
