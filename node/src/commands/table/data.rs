//! The commands that read and write keys.

use super::rows::{DataRow, V0_1, V0_2, V0_3, data_row, each, rows, together};
use crate::commands::{
    Access::{Claim, Overwrite, Read, Write},
    Action::{self, Data},
    Command, Group,
    KeyUse::{
        self, CheckWatch, CopyToDatabase, CopyToKey, Destination, FillLease, LeaseOrWait, Measure, MoveToDatabase,
        Presence, Sort, Values,
    },
    Keys::{self, AfterSubcommand, CountedPairs, One, OneAndStore, Slots, Two},
    Merge,
    ReplySize::{Measured, Small, StringIfAsked, Strings},
    Stores::{Arguments, Bytes, Duplicate, Nothing, Pairs, Sorted, Stated, Value, ValueWithTtl},
    Whole, conditions, expiry, internal, keys, keyspace, lcs, leases, nearby, numbers, object, preview, sort, strings,
    transfer,
};

#[rustfmt::skip]
pub const STRINGS: &[Command] = rows!(data_row, Group::String, [
    ("get", 2, V0_1, Read, One, Values, Strings, Nothing, Data(strings::get), "Reads a value."),
    ("set", -3, V0_1, Overwrite, One, Values, StringIfAsked, Value, Data(strings::set), "Stores a value. Takes EX, PX, EXAT, PXAT, KEEPTTL, NX, XX, IFEQ, IFNE, IFDEQ, IFDNE and GET."),
    ("setex", 4, V0_1, Overwrite, One, Values, Small, ValueWithTtl(1000), Data(strings::setex), "Stores a value for some seconds."),
    ("psetex", 4, V0_1, Overwrite, One, Values, Small, ValueWithTtl(1), Data(strings::psetex), "Stores a value for some milliseconds."),
    ("setnx", 3, V0_1, Write, One, Values, Small, Value, Data(strings::msetnx), "Stores a value unless the key is there."),
    ("getset", 3, V0_1, Write, One, Values, Strings, Value, Data(strings::getset), "Stores a value and gives back the old one."),
    ("getdel", 2, V0_1, Write, One, Values, Strings, Nothing, Data(strings::getdel), "Reads a value and deletes it."),
    ("getex", -2, V0_1, Write, One, Values, Strings, Nothing, Data(strings::getex), "Reads a value and changes its deadline."),
    ("mget", -2, V0_1, Read, each(1, Merge::List), Values, Strings, Nothing, Data(strings::mget), "Reads several values."),
    ("mset", -3, V0_1, Overwrite, each(2, Merge::Ok), Presence, Small, Pairs, Data(strings::mset), "Stores several values."),
    ("msetnx", -3, V0_1, Write, together(2), Presence, Small, Pairs, Data(strings::msetnx), "Stores several values unless one of the keys is there."),
    ("msetex", -4, V0_3, Write, CountedPairs, Presence, Small, Pairs, Data(strings::msetex), "Stores several values with one deadline. Takes NX, XX, EX, PX, EXAT, PXAT and KEEPTTL."),
    ("delex", -2, V0_3, Write, One, Values, Small, Nothing, Data(conditions::delex), "Deletes a key. Takes IFEQ, IFNE, IFDEQ or IFDNE."),
    ("delifeq", 3, V0_3, Write, One, Values, Small, Nothing, Data(conditions::delifeq), "Deletes a string if it has this value."),
    ("digest", 2, V0_3, Read, One, Values, Small, Nothing, Data(conditions::digest), "Gives the XXH3 hash of a value, for IFDEQ and IFDNE."),
    ("append", 3, V0_1, Write, One, Values, Small, Arguments, Data(strings::append), "Adds bytes to the end of a value."),
    ("strlen", 2, V0_1, Read, One, Values, Small, Nothing, Data(strings::strlen), "Gives the length of a value."),
    ("getrange", 4, V0_1, Read, One, Values, Measured, Nothing, Data(strings::getrange), "Reads part of a value."),
    ("substr", 4, V0_2, Read, One, Values, Measured, Nothing, Data(strings::getrange), "The same as GETRANGE."),
    ("lcs", -3, V0_2, Read, Two, Values, Measured, Nothing, Data(lcs::lcs), "Gives the longest common subsequence of two values. Takes LEN, IDX, MINMATCHLEN and WITHMATCHLEN."),
    ("setrange", 4, V0_1, Overwrite, One, Values, Small, Bytes, Data(strings::setrange), "Overwrites part of a value."),
    ("incr", 2, V0_1, Write, One, Values, Small, Arguments, Data(numbers::incr), "Adds one."),
    ("decr", 2, V0_1, Write, One, Values, Small, Arguments, Data(numbers::decr), "Subtracts one."),
    ("incrby", 3, V0_1, Write, One, Values, Small, Arguments, Data(numbers::incrby), "Adds an integer."),
    ("decrby", 3, V0_1, Write, One, Values, Small, Arguments, Data(numbers::decrby), "Subtracts an integer."),
    ("incrbyfloat", 3, V0_1, Write, One, Values, Small, Arguments, Data(numbers::incrbyfloat), "Adds a decimal number."),
]);

#[rustfmt::skip]
const COPY: DataRow =
    ("copy", -3, V0_1, Write, Two, CopyToKey, Small, Duplicate, Data(keys::copy), "Copies a value to another key. Takes REPLACE and DB.");

/// Stands in for `COPY` when that names a database other than 0.
pub static COPY_TO_DATABASE: Command =
    Command { needs: V0_2, key_use: CopyToDatabase, ..data_row(Group::Generic, COPY) };

#[rustfmt::skip]
const SORT: DataRow =
    ("sort", -2, V0_2, Write, OneAndStore, Sort, Measured, Sorted, Data(sort::sort), "Sorts a list, a set or a sorted set. Takes BY, GET, ASC, DESC, ALPHA, LIMIT and STORE.");
#[rustfmt::skip]
const SORT_RO: DataRow =
    ("sort_ro", -2, V0_2, Read, One, Sort, Measured, Nothing, Data(sort::sort), "SORT without STORE.");

/// Stand in for `SORT_RO` and `SORT` when those have patterns. Neither may pass for a command of one key.
pub static SORT_BY_KEYS: [Command; 2] = [
    Command { needs: V0_3, action: Action::SortByKeys, keys: OneAndStore, ..data_row(Group::Generic, SORT_RO) },
    Command { needs: V0_3, action: Action::SortByKeys, ..data_row(Group::Generic, SORT) },
];

#[rustfmt::skip]
pub const KEYS: &[Command] = rows!(data_row, Group::Generic, [
    ("del", -2, V0_1, Overwrite, each(1, Merge::Sum), Presence, Small, Nothing, Data(keys::del), "Deletes keys."),
    ("unlink", -2, V0_1, Overwrite, each(1, Merge::Sum), Presence, Small, Nothing, Data(keys::del), "The same as DEL."),
    ("exists", -2, V0_1, Read, each(1, Merge::Sum), Presence, Small, Nothing, Data(keys::exists), "Counts the keys that are there."),
    ("touch", -2, V0_1, Read, each(1, Merge::Sum), Values, Small, Nothing, Data(keys::touch), "Marks keys as recently used."),
    ("type", 2, V0_1, Read, One, Values, Small, Nothing, Data(keys::kind), "Gives the type of a value."),
    ("rename", 3, V0_1, Write, Two, Destination(2), Small, Nothing, Data(keys::rename), "Moves a value to another key."),
    ("renamenx", 3, V0_1, Write, Two, Destination(2), Small, Nothing, Data(keys::renamenx), "Moves a value to a key that is not there."),
    COPY,
    ("move", 3, V0_2, Write, One, MoveToDatabase, Small, Nothing, Data(keys::move_to_database), "Moves a key to another database."),
    SORT,
    SORT_RO,
    ("object", -2, V0_2, Read, AfterSubcommand, Values, Small, Nothing, Data(object::object), "ENCODING tells a packed value from an indexed one. Also IDLETIME and REFCOUNT."),
    ("memory", -2, V0_1, Read, AfterSubcommand, Measure, Small, Nothing, Data(object::memory), "USAGE gives the bytes that a key counts for. Also STATS, DOCTOR and PURGE."),
    ("expire", -3, V0_1, Overwrite, One, Values, Small, Nothing, Data(expiry::expire), "Sets the seconds to live. Takes NX, XX, GT and LT."),
    ("pexpire", -3, V0_1, Overwrite, One, Values, Small, Nothing, Data(expiry::pexpire), "Sets the milliseconds to live."),
    ("expireat", -3, V0_1, Overwrite, One, Values, Small, Nothing, Data(expiry::expireat), "Sets the deadline in Unix seconds."),
    ("pexpireat", -3, V0_1, Overwrite, One, Values, Small, Nothing, Data(expiry::pexpireat), "Sets the deadline in Unix milliseconds."),
    ("persist", 2, V0_1, Write, One, Values, Small, Nothing, Data(expiry::persist), "Removes the deadline."),
    ("ttl", 2, V0_1, Read, One, Values, Small, Nothing, Data(expiry::ttl), "Gives the seconds left."),
    ("pttl", 2, V0_1, Read, One, Values, Small, Nothing, Data(expiry::pttl), "Gives the milliseconds left."),
    ("expiretime", 2, V0_1, Read, One, Values, Small, Nothing, Data(expiry::expiretime), "Gives the deadline in Unix seconds."),
    ("pexpiretime", 2, V0_1, Read, One, Values, Small, Nothing, Data(expiry::pexpiretime), "Gives the deadline in Unix milliseconds."),

    ("dbsize", 1, V0_1, Read, Keys::None, KeyUse::Nothing, Small, Nothing, Action::Whole(Whole::Size), "Counts the keys of the database."),
    ("keys", 2, V0_1, Read, Keys::None, KeyUse::Nothing, Measured, Nothing, Action::Whole(Whole::Keys), "Lists the keys that match a pattern."),
    ("scan", -2, V0_1, Read, Keys::None, KeyUse::Nothing, Measured, Nothing, Action::Whole(Whole::Scan), "Lists keys a page at a time. Takes MATCH, COUNT and TYPE."),
    ("randomkey", 1, V0_1, Read, Keys::None, KeyUse::Nothing, Measured, Nothing, Action::Whole(Whole::RandomKey), "Gives some key."),
    ("flushdb", -1, V0_1, Overwrite, Keys::None, KeyUse::Nothing, Small, Nothing, Action::Whole(Whole::FlushDatabase), "Deletes the keys of the database."),
    ("flushall", -1, V0_1, Overwrite, Keys::None, KeyUse::Nothing, Small, Nothing, Action::Whole(Whole::FlushAll), "Deletes the keys of all databases."),
]);

/// Reads that are about how the primary holds a key, or whose cursors only it knows.
pub const OF_THE_PRIMARY: [&str; 6] = ["touch", "object", "memory", "hscan", "sscan", "zscan"];

#[rustfmt::skip]
pub const LEASES: &[Command] = rows!(data_row, Group::Lease, [
    ("lease.get", -2, V0_1, Claim, One, LeaseOrWait, Strings, Nothing, Data(leases::get), "Reads a value, or gives one caller a token to fill it. Takes FOR, STALE and WAIT."),
    ("lease.set", -4, V0_1, Overwrite, One, FillLease, Small, Arguments, Data(leases::set), "Stores a value if the token still holds. Takes EX and PX."),
    ("lease.drop", 3, V0_1, Claim, One, Values, Small, Nothing, Data(leases::drop), "Gives a token back."),
    ("lease.stale", 3, V0_1, Overwrite, One, Values, Small, Nothing, Data(leases::stale), "Voids the token, and leaves the value at most some milliseconds to live."),
]);

#[rustfmt::skip]
pub const INTERNAL: &[Command] = rows!(data_row, Group::Internal, [
    (internal::COUNT, 2, V0_1, Read, Slots, KeyUse::List, Small, Nothing, Data(keyspace::count), ""),
    (internal::CLEAR, 2, V0_1, Overwrite, Slots, Presence, Small, Nothing, Data(keyspace::clear), ""),
    (internal::FLUSH, 4, V0_2, Overwrite, Slots, Presence, Small, Nothing, Data(keyspace::flush), ""),
    (internal::SCAN, -4, V0_1, Read, Slots, KeyUse::List, Measured, Nothing, Data(keyspace::scan), ""),
    (internal::RANDOM, 2, V0_1, Read, Slots, KeyUse::List, Measured, Nothing, Data(keyspace::random), ""),
    (internal::PREVIEW, 2, V0_2, Read, One, Values, Measured, Nothing, Data(preview::preview), ""),
    (internal::ACKS, 4, V0_1, Read, Slots, KeyUse::Nothing, Small, Nothing, Data(internal::acks), ""),
    (internal::WATCH, 2, V0_1, Read, One, Values, Small, Nothing, Data(internal::watch), ""),
    (internal::CHECK, 3, V0_1, Read, One, CheckWatch, Small, Nothing, Data(internal::check), ""),
    (nearby::USED, 2, V0_3, Read, Keys::None, KeyUse::Nothing, Small, Nothing, Data(nearby::used), ""),
    (nearby::COPY, 3, V0_3, Read, One, Values, Measured, Nothing, Data(nearby::copy), ""),
    (sort::STORE, -2, V0_3, Write, One, Presence, Small, Arguments, Data(sort::store), ""),
    (transfer::SIZE, 2, V0_3, Read, One, Presence, Small, Nothing, Data(transfer::size), ""),
    (transfer::RESERVE, 3, V0_3, Read, One, Presence, Small, Stated, Data(transfer::reserve), ""),
    (transfer::EXPORT, 3, V0_3, Read, One, Values, Measured, Nothing, Data(transfer::export), ""),
    (transfer::RESTORE, 3, V0_3, Write, One, Values, Small, Arguments, Data(transfer::import), ""),
    (transfer::IMPORT, 3, V0_3, Write, One, Values, Small, Nothing, Data(transfer::import), ""),
]);
