//! The commands of streams, those that block, and those with which nodes serve a client that is blocked.

use super::rows::{V0_3, blocking_row, clients_row, data_row, rows};
use crate::commands::{
    Access::{self, Claim, Read, Write},
    Action::Data,
    Command, Group,
    KeyUse::{self, FirstFound, MoveElement, ReadStreams, Values},
    Keys::{self, AfterStreams, AfterSubcommand, BeforeTimeout, One, Two},
    ReplySize::{Measured, Small},
    Stores::{Arguments, Nothing},
    blocking,
    lists::ends,
    sorted_sets::pops,
    streams::{self, claims, groups, info, reading},
};

const COUNTED: Keys = Keys::Counted { at: 2 };

#[rustfmt::skip]
pub const OF_SORTED_SETS: &[Command] = rows!(blocking_row, Group::SortedSet, [
    ("bzpopmin", -3, V0_3, Write, BeforeTimeout, FirstFound, Measured, Nothing, Data(pops::bzpopmin), "Waits for a member in any of the keys, and takes out the lowest."),
    ("bzpopmax", -3, V0_3, Write, BeforeTimeout, FirstFound, Measured, Nothing, Data(pops::bzpopmax), "Waits for a member in any of the keys, and takes out the highest."),
    ("bzmpop", -5, V0_3, Write, COUNTED, FirstFound, Measured, Nothing, Data(pops::zmpop), "ZMPOP that waits."),
]);

#[rustfmt::skip]
pub const OF_LISTS: &[Command] = rows!(blocking_row, Group::List, [
    ("blpop", -3, V0_3, Write, BeforeTimeout, FirstFound, Measured, Nothing, Data(ends::blpop), "Waits for an element in any of the keys, and takes it from the front."),
    ("brpop", -3, V0_3, Write, BeforeTimeout, FirstFound, Measured, Nothing, Data(ends::brpop), "Waits for an element in any of the keys, and takes it from the back."),
    ("blmpop", -5, V0_3, Write, COUNTED, FirstFound, Measured, Nothing, Data(ends::lmpop), "LMPOP that waits."),
    ("blmove", 6, V0_3, Write, Two, MoveElement, Measured, Arguments, Data(ends::lmove), "LMOVE that waits."),
    ("brpoplpush", 4, V0_3, Write, Two, MoveElement, Measured, Arguments, Data(ends::rpoplpush), "RPOPLPUSH that waits."),
]);

#[rustfmt::skip]
pub const STREAMS: &[Command] = rows!(data_row, Group::Stream, [
    ("xadd", -5, V0_3, Write, One, Values, Small, Arguments, Data(streams::xadd), "Adds an entry. Takes NOMKSTREAM, MAXLEN, MINID and LIMIT."),
    ("xtrim", -4, V0_3, Write, One, Values, Small, Nothing, Data(streams::xtrim), "Removes the oldest entries, by MAXLEN or MINID. Takes LIMIT."),
    ("xdel", -3, V0_3, Write, One, Values, Small, Nothing, Data(streams::xdel), "Removes entries."),
    ("xlen", 2, V0_3, Read, One, Values, Small, Nothing, Data(streams::xlen), "Counts the entries."),
    ("xrange", -4, V0_3, Read, One, Values, Measured, Nothing, Data(streams::xrange), "Reads the entries between two ids. Takes COUNT."),
    ("xrevrange", -4, V0_3, Read, One, Values, Measured, Nothing, Data(streams::xrevrange), "The same, from the newest."),
    ("xsetid", -3, V0_3, Write, One, Values, Small, Nothing, Data(streams::xsetid), "Sets the last id. Takes ENTRIESADDED and MAXDELETEDID."),
    ("xgroup", -2, V0_3, Write, AfterSubcommand, Values, Small, Nothing, Data(groups::xgroup), "CREATE, SETID, DESTROY, CREATECONSUMER and DELCONSUMER."),
    ("xack", -4, V0_3, Write, One, Values, Small, Nothing, Data(groups::xack), "Acknowledges a group's pending entries."),
    ("xpending", -3, V0_3, Read, One, Values, Measured, Nothing, Data(claims::xpending), "Sums up or lists a group's pending entries. Takes IDLE."),
    ("xclaim", -6, V0_3, Write, One, Values, Measured, Nothing, Data(claims::xclaim), "Gives pending entries to a consumer. Takes IDLE, TIME, RETRYCOUNT, FORCE, JUSTID and LASTID."),
    ("xautoclaim", -6, V0_3, Write, One, Values, Measured, Nothing, Data(claims::xautoclaim), "Finds idle pending entries, and claims them. Takes COUNT and JUSTID."),
    ("xinfo", -2, V0_3, Read, AfterSubcommand, Values, Measured, Nothing, Data(info::xinfo), "STREAM, GROUPS and CONSUMERS."),
]);

#[rustfmt::skip]
pub const OF_STREAMS: &[Command] = rows!(blocking_row, Group::Stream, [
    ("xread", -4, V0_3, Read, AfterStreams, ReadStreams, Measured, Nothing, Data(reading::xread), "Reads streams after the given ids. Takes COUNT and BLOCK."),
    ("xreadgroup", -7, V0_3, Write, AfterStreams, ReadStreams, Measured, Nothing, Data(reading::xread), "Reads streams as a consumer of a group. Takes COUNT, BLOCK and NOACK."),
]);

#[rustfmt::skip]
pub const INTERNAL: &[Command] = rows!(data_row, Group::Internal, [
    (reading::CHECK, -3, V0_3, Read, One, Values, Small, Nothing, Data(reading::check), ""),
    (blocking::JOIN, 5, V0_3, Claim, One, Values, Small, Nothing, Data(blocking::join), ""),
    (blocking::LEAVE, 5, V0_3, Claim, One, Values, Small, Nothing, Data(blocking::leave), ""),
]);

#[rustfmt::skip]
pub const FOR_ANY_NODE: &[Command] = rows!(clients_row, Group::Internal, [
    (blocking::WAKE, 2, V0_3, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(blocking::wake), ""),
    (blocking::UNBLOCK, -2, V0_3, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(blocking::unblock), ""),
]);
