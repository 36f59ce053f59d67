//! What memcached's clients send. The words of such a request are [their own](crate::memcached::Words).

use super::rows::{V0_3, data_row, rows};
use crate::commands::{
    Access::{Read, Write},
    Action::Data,
    Command, Group,
    KeyUse::FillLease,
    Keys::One,
    ReplySize::{Small, Strings},
    Stores::{Arguments, Nothing, Value},
    items,
};

/// One for each [`Class`](crate::memcached::Class), in the order of their numbers.
#[rustfmt::skip]
pub static ROWS: &[Command] = rows!(data_row, Group::Memcached, [
    ("memcached_get", -2, V0_3, Read, One, FillLease, Strings, Nothing, Data(items::retrieve), ""),
    ("memcached_get", -2, V0_3, Read, One, FillLease, Strings, Nothing, Data(items::run), ""),
    ("memcached_touch", -2, V0_3, Write, One, FillLease, Strings, Nothing, Data(items::run), ""),
    ("memcached_vivify", -2, V0_3, Write, One, FillLease, Strings, Arguments, Data(items::run), ""),
    ("memcached_set", -3, V0_3, Write, One, FillLease, Small, Value, Data(items::run), ""),
    ("memcached_append", -3, V0_3, Write, One, FillLease, Small, Arguments, Data(items::run), ""),
    ("memcached_arithmetic", -2, V0_3, Write, One, FillLease, Small, Arguments, Data(items::run), ""),
    ("memcached_delete", -2, V0_3, Write, One, FillLease, Small, Nothing, Data(items::run), ""),
]);
