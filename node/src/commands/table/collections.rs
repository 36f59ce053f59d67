//! The commands of hashes, sets, sorted sets, lists, bits, HyperLogLogs and places.

use super::rows::{V0_2, V0_3, data_row, rows, together};
use crate::commands::{
    Access::{Overwrite, Read, Write},
    Action::Data,
    Command, Group,
    KeyUse::{Destination, FirstFound, MergeIntoFirst, MoveElement, MoveMember, Search, Values},
    Keys::{self, AfterOperation, DestinationAndCounted, One, Two},
    ReplySize::{Measured, Small},
    Stores::{Arguments, Bit, Computed, Nothing, Sorted, Union},
    algebra, bits,
    geo::{self, search},
    hashes::{self, combined, deadlines},
    hyperloglog,
    lists::{self, ends},
    sets,
    sorted_sets::{self, pops, ranges},
};

const COUNTED: Keys = Keys::Counted { at: 1 };

#[rustfmt::skip]
pub const HASHES: &[Command] = rows!(data_row, Group::Hash, [
    ("hset", -4, V0_2, Write, One, Values, Small, Arguments, Data(hashes::hset), "Stores fields, and counts the new ones."),
    ("hmset", -4, V0_2, Overwrite, One, Values, Small, Arguments, Data(hashes::hmset), "Stores fields."),
    ("hsetnx", 4, V0_2, Write, One, Values, Small, Arguments, Data(hashes::hsetnx), "Stores a field unless it is there."),
    ("hincrby", 4, V0_2, Write, One, Values, Small, Arguments, Data(hashes::hincrby), "Adds an integer to a field."),
    ("hincrbyfloat", 4, V0_2, Write, One, Values, Small, Arguments, Data(hashes::hincrbyfloat), "Adds a decimal number to a field."),
    ("hdel", -3, V0_2, Write, One, Values, Small, Nothing, Data(hashes::hdel), "Deletes fields."),
    ("hget", 3, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hget), "Reads a field."),
    ("hmget", -3, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hmget), "Reads several fields."),
    ("hgetall", 2, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hgetall), "Reads all names and values."),
    ("hkeys", 2, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hkeys), "Reads all names."),
    ("hvals", 2, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hvals), "Reads all values."),
    ("hlen", 2, V0_2, Read, One, Values, Small, Nothing, Data(hashes::hlen), "Counts the fields."),
    ("hexists", 3, V0_2, Read, One, Values, Small, Nothing, Data(hashes::hexists), "Says whether a field is there."),
    ("hstrlen", 3, V0_2, Read, One, Values, Small, Nothing, Data(hashes::hstrlen), "Gives the length of a field's value."),
    ("hrandfield", -2, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hrandfield), "Picks fields at random. Takes a count and WITHVALUES."),
    ("hscan", -3, V0_2, Read, One, Values, Measured, Nothing, Data(hashes::hscan), "Lists fields a page at a time. Takes MATCH, COUNT and NOVALUES."),
    ("hsetex", -6, V0_3, Write, One, Values, Small, Arguments, Data(combined::hsetex), "Stores fields with a deadline. Takes FNX, FXX, EX, PX, EXAT, PXAT and KEEPTTL."),
    ("hgetex", -5, V0_3, Write, One, Values, Measured, Nothing, Data(combined::hgetex), "Reads fields and changes their deadline. Takes EX, PX, EXAT, PXAT and PERSIST."),
    ("hgetdel", -5, V0_3, Write, One, Values, Measured, Nothing, Data(combined::hgetdel), "Reads fields and deletes them."),
    ("hexpire", -6, V0_2, Write, One, Values, Small, Nothing, Data(deadlines::hexpire), "Sets the seconds that fields live. Takes NX, XX, GT or LT."),
    ("hpexpire", -6, V0_2, Write, One, Values, Small, Nothing, Data(deadlines::hpexpire), "Sets the milliseconds that fields live."),
    ("hexpireat", -6, V0_2, Write, One, Values, Small, Nothing, Data(deadlines::hexpireat), "Sets the deadline of fields in Unix seconds."),
    ("hpexpireat", -6, V0_2, Write, One, Values, Small, Nothing, Data(deadlines::hpexpireat), "Sets the deadline of fields in Unix milliseconds."),
    ("hpersist", -5, V0_2, Write, One, Values, Small, Nothing, Data(deadlines::hpersist), "Removes the deadlines of fields."),
    ("httl", -5, V0_2, Read, One, Values, Small, Nothing, Data(deadlines::httl), "Gives the seconds that fields have left."),
    ("hpttl", -5, V0_2, Read, One, Values, Small, Nothing, Data(deadlines::hpttl), "Gives the milliseconds that fields have left."),
    ("hexpiretime", -5, V0_2, Read, One, Values, Small, Nothing, Data(deadlines::hexpiretime), "Gives the deadlines of fields in Unix seconds."),
    ("hpexpiretime", -5, V0_2, Read, One, Values, Small, Nothing, Data(deadlines::hpexpiretime), "Gives the deadlines of fields in Unix milliseconds."),
]);

#[rustfmt::skip]
pub const SETS: &[Command] = rows!(data_row, Group::Set, [
    ("sadd", -3, V0_2, Write, One, Values, Small, Arguments, Data(sets::sadd), "Adds members."),
    ("srem", -3, V0_2, Write, One, Values, Small, Nothing, Data(sets::srem), "Removes members."),
    ("spop", -2, V0_2, Write, One, Values, Measured, Nothing, Data(sets::spop), "Takes members out at random."),
    ("smove", 4, V0_2, Write, Two, MoveMember, Small, Nothing, Data(sets::smove), "Moves a member to another set."),
    ("scard", 2, V0_2, Read, One, Values, Small, Nothing, Data(sets::scard), "Counts the members."),
    ("sismember", 3, V0_2, Read, One, Values, Small, Nothing, Data(sets::sismember), "Says whether a member is there."),
    ("smismember", -3, V0_2, Read, One, Values, Small, Nothing, Data(sets::smismember), "Says which of several members are there."),
    ("smembers", 2, V0_2, Read, One, Values, Measured, Nothing, Data(sets::smembers), "Reads all members."),
    ("srandmember", -2, V0_2, Read, One, Values, Measured, Nothing, Data(sets::srandmember), "Picks members at random."),
    ("sscan", -3, V0_2, Read, One, Values, Measured, Nothing, Data(sets::sscan), "Lists members a page at a time. Takes MATCH and COUNT."),
    ("sunion", -2, V0_2, Read, together(1), Values, Measured, Nothing, Data(algebra::sunion), "Gives the members that are in any of the sets."),
    ("sinter", -2, V0_2, Read, together(1), Values, Measured, Nothing, Data(algebra::sinter), "Gives the members that are in all the sets."),
    ("sdiff", -2, V0_2, Read, together(1), Values, Measured, Nothing, Data(algebra::sdiff), "Gives the members that only the first set has."),
    ("sintercard", -3, V0_2, Read, COUNTED, Values, Small, Nothing, Data(algebra::sintercard), "Counts the members that are in all the sets. Takes LIMIT."),
    ("sunionstore", -3, V0_2, Write, together(1), Destination(1), Small, Union, Data(algebra::sunionstore), "Stores what SUNION gives."),
    ("sinterstore", -3, V0_2, Write, together(1), Destination(1), Small, Computed, Data(algebra::sinterstore), "Stores what SINTER gives."),
    ("sdiffstore", -3, V0_2, Write, together(1), Destination(1), Small, Computed, Data(algebra::sdiffstore), "Stores what SDIFF gives."),
]);

#[rustfmt::skip]
pub const SORTED_SETS: &[Command] = rows!(data_row, Group::SortedSet, [
    ("zadd", -4, V0_2, Write, One, Values, Small, Arguments, Data(sorted_sets::zadd), "Adds members or changes their scores. Takes NX, XX, GT, LT, CH and INCR."),
    ("zincrby", 4, V0_2, Write, One, Values, Small, Arguments, Data(sorted_sets::zincrby), "Adds to a member's score."),
    ("zrem", -3, V0_2, Write, One, Values, Small, Nothing, Data(sorted_sets::zrem), "Removes members."),
    ("zcard", 2, V0_2, Read, One, Values, Small, Nothing, Data(sorted_sets::zcard), "Counts the members."),
    ("zscore", 3, V0_2, Read, One, Values, Small, Nothing, Data(sorted_sets::zscore), "Gives a member's score."),
    ("zmscore", -3, V0_2, Read, One, Values, Small, Nothing, Data(sorted_sets::zmscore), "Gives the scores of several members."),
    ("zrank", -3, V0_2, Read, One, Values, Small, Nothing, Data(sorted_sets::zrank), "Gives a member's place from the lowest score. Takes WITHSCORE."),
    ("zrevrank", -3, V0_2, Read, One, Values, Small, Nothing, Data(sorted_sets::zrevrank), "Gives a member's place from the highest score. Takes WITHSCORE."),
    ("zrandmember", -2, V0_2, Read, One, Values, Measured, Nothing, Data(sorted_sets::zrandmember), "Picks members at random. Takes a count and WITHSCORES."),
    ("zscan", -3, V0_2, Read, One, Values, Measured, Nothing, Data(sorted_sets::zscan), "Lists members a page at a time. Takes MATCH and COUNT."),
    ("zrange", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrange), "Reads a range. Takes BYSCORE, BYLEX, REV, LIMIT and WITHSCORES."),
    ("zrevrange", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrevrange), "The same as ZRANGE with REV."),
    ("zrangebyscore", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrangebyscore), "The same as ZRANGE with BYSCORE."),
    ("zrevrangebyscore", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrevrangebyscore), "The same as ZRANGE with BYSCORE and REV."),
    ("zrangebylex", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrangebylex), "The same as ZRANGE with BYLEX."),
    ("zrevrangebylex", -4, V0_2, Read, One, Values, Measured, Nothing, Data(ranges::zrevrangebylex), "The same as ZRANGE with BYLEX and REV."),
    ("zrangestore", -5, V0_2, Write, Two, Destination(1), Small, Computed, Data(ranges::zrangestore), "Stores what ZRANGE gives."),
    ("zcount", 4, V0_2, Read, One, Values, Small, Nothing, Data(ranges::zcount), "Counts the members between two scores."),
    ("zlexcount", 4, V0_2, Read, One, Values, Small, Nothing, Data(ranges::zlexcount), "Counts the members between two names."),
    ("zremrangebyrank", 4, V0_2, Write, One, Values, Small, Nothing, Data(ranges::zremrangebyrank), "Removes the members between two places."),
    ("zremrangebyscore", 4, V0_2, Write, One, Values, Small, Nothing, Data(ranges::zremrangebyscore), "Removes the members between two scores."),
    ("zremrangebylex", 4, V0_2, Write, One, Values, Small, Nothing, Data(ranges::zremrangebylex), "Removes the members between two names."),
    ("zpopmin", -2, V0_2, Write, One, Values, Measured, Nothing, Data(pops::zpopmin), "Takes out the members with the lowest scores."),
    ("zpopmax", -2, V0_2, Write, One, Values, Measured, Nothing, Data(pops::zpopmax), "Takes out the members with the highest scores."),
    ("zmpop", -4, V0_2, Write, COUNTED, FirstFound, Measured, Nothing, Data(pops::zmpop), "Pops from the first of several keys that is there. Takes COUNT."),
    ("zunion", -3, V0_2, Read, COUNTED, Values, Measured, Nothing, Data(algebra::zunion), "Gives the members that are in any of the sets. Takes WEIGHTS, AGGREGATE and WITHSCORES."),
    ("zinter", -3, V0_2, Read, COUNTED, Values, Measured, Nothing, Data(algebra::zinter), "Gives the members that are in all the sets, with the same options."),
    ("zdiff", -3, V0_2, Read, COUNTED, Values, Measured, Nothing, Data(algebra::zdiff), "Gives the members that only the first set has. Takes WITHSCORES."),
    ("zintercard", -3, V0_2, Read, COUNTED, Values, Small, Nothing, Data(algebra::zintercard), "Counts the members that are in all the sets. Takes LIMIT."),
    ("zunionstore", -4, V0_2, Write, DestinationAndCounted, Destination(1), Small, Union, Data(algebra::zunionstore), "Stores what ZUNION gives."),
    ("zinterstore", -4, V0_2, Write, DestinationAndCounted, Destination(1), Small, Computed, Data(algebra::zinterstore), "Stores what ZINTER gives."),
    ("zdiffstore", -4, V0_2, Write, DestinationAndCounted, Destination(1), Small, Computed, Data(algebra::zdiffstore), "Stores what ZDIFF gives."),
]);

#[rustfmt::skip]
pub const LISTS: &[Command] = rows!(data_row, Group::List, [
    ("lpush", -3, V0_2, Write, One, Values, Small, Arguments, Data(ends::lpush), "Adds elements at the front."),
    ("rpush", -3, V0_2, Write, One, Values, Small, Arguments, Data(ends::rpush), "Adds elements at the back."),
    ("lpushx", -3, V0_2, Write, One, Values, Small, Arguments, Data(ends::lpushx), "Adds elements at the front of a list that is there."),
    ("rpushx", -3, V0_2, Write, One, Values, Small, Arguments, Data(ends::rpushx), "Adds elements at the back of a list that is there."),
    ("lpop", -2, V0_2, Write, One, Values, Measured, Nothing, Data(ends::lpop), "Takes elements from the front."),
    ("rpop", -2, V0_2, Write, One, Values, Measured, Nothing, Data(ends::rpop), "Takes elements from the back."),
    ("lmpop", -4, V0_2, Write, COUNTED, FirstFound, Measured, Nothing, Data(ends::lmpop), "Pops from the first of several keys that is there. Takes COUNT."),
    ("lmove", 5, V0_2, Write, Two, MoveElement, Measured, Arguments, Data(ends::lmove), "Moves an element from an end of one list to an end of another."),
    ("rpoplpush", 3, V0_2, Write, Two, MoveElement, Measured, Arguments, Data(ends::rpoplpush), "The same as LMOVE with RIGHT LEFT."),
    ("llen", 2, V0_2, Read, One, Values, Small, Nothing, Data(lists::llen), "Counts the elements."),
    ("lindex", 3, V0_2, Read, One, Values, Measured, Nothing, Data(lists::lindex), "Reads the element at an index."),
    ("lrange", 4, V0_2, Read, One, Values, Measured, Nothing, Data(lists::lrange), "Reads the elements between two indices."),
    ("lpos", -3, V0_2, Read, One, Values, Measured, Nothing, Data(lists::lpos), "Finds an element's index. Takes RANK, COUNT and MAXLEN."),
    ("lset", 4, V0_2, Write, One, Values, Small, Arguments, Data(lists::lset), "Replaces the element at an index."),
    ("linsert", 5, V0_2, Write, One, Values, Small, Arguments, Data(lists::linsert), "Adds an element before or after another."),
    ("lrem", 4, V0_2, Write, One, Values, Small, Nothing, Data(lists::lrem), "Removes elements with a given value."),
    ("ltrim", 4, V0_2, Write, One, Values, Small, Nothing, Data(lists::ltrim), "Keeps only the elements between two indices."),
]);

#[rustfmt::skip]
pub const BITS: &[Command] = rows!(data_row, Group::Bitmap, [
    ("getbit", 3, V0_2, Read, One, Values, Small, Nothing, Data(bits::getbit), "Reads a bit of a string."),
    ("setbit", 4, V0_2, Write, One, Values, Small, Bit, Data(bits::setbit), "Changes a bit, and gives back the old one."),
    ("bitcount", -2, V0_2, Read, One, Values, Small, Nothing, Data(bits::bitcount), "Counts the bits that are set. Takes a range, in BYTE or BIT."),
    ("bitpos", -3, V0_2, Read, One, Values, Small, Nothing, Data(bits::bitpos), "Finds the first 0 or 1. Takes a range, in BYTE or BIT."),
    ("bitop", -4, V0_2, Write, AfterOperation, Destination(2), Small, Computed, Data(bits::bitop), "Stores the AND, OR, XOR or NOT of strings."),
    ("bitfield", -2, V0_2, Write, One, Values, Small, Arguments, Data(bits::fields::bitfield), "Reads and changes integers of any width. Takes GET, SET, INCRBY and OVERFLOW."),
    ("bitfield_ro", -2, V0_2, Read, One, Values, Small, Nothing, Data(bits::fields::bitfield_ro), "BITFIELD with GET only."),
]);

#[rustfmt::skip]
pub const HYPERLOGLOGS: &[Command] = rows!(data_row, Group::HyperLogLog, [
    ("pfadd", -2, V0_3, Write, One, Values, Small, Arguments, Data(hyperloglog::pfadd), "Notes elements, and says whether the estimate may have changed."),
    ("pfcount", -2, V0_3, Read, together(1), Values, Small, Nothing, Data(hyperloglog::pfcount), "Estimates how many different elements the keys have seen."),
    ("pfmerge", -2, V0_3, Write, together(1), MergeIntoFirst, Small, Union, Data(hyperloglog::pfmerge), "Adds to the first key what the others have seen."),
]);

#[rustfmt::skip]
pub const PLACES: &[Command] = rows!(data_row, Group::Geo, [
    ("geoadd", -5, V0_3, Write, One, Values, Small, Arguments, Data(geo::geoadd), "Stores places in a sorted set. Takes NX, XX and CH."),
    ("geopos", -2, V0_3, Read, One, Values, Measured, Nothing, Data(geo::geopos), "Gives the longitude and latitude of members."),
    ("geohash", -2, V0_3, Read, One, Values, Measured, Nothing, Data(geo::geohash), "Gives the geohashes of members."),
    ("geodist", -4, V0_3, Read, One, Values, Small, Nothing, Data(geo::geodist), "Gives the distance between two members."),
    ("geosearch", -7, V0_3, Read, One, Values, Measured, Nothing, Data(search::geosearch), "Finds the members in a circle or a box."),
    ("geosearchstore", -8, V0_3, Write, Two, Destination(1), Small, Computed, Data(search::geosearchstore), "Stores what GEOSEARCH gives. Takes STOREDIST."),
    ("georadius", -6, V0_3, Write, Keys::OneAndGeoStore { options_at: 6 }, Search, Measured, Sorted, Data(search::georadius), "Finds the members around a place. Takes STORE and STOREDIST."),
    ("georadius_ro", -6, V0_3, Read, One, Values, Measured, Nothing, Data(search::georadius), "GEORADIUS that stores nothing."),
    ("georadiusbymember", -5, V0_3, Write, Keys::OneAndGeoStore { options_at: 5 }, Search, Measured, Sorted, Data(search::georadiusbymember), "Finds the members around another. Takes STORE and STOREDIST."),
    ("georadiusbymember_ro", -5, V0_3, Read, One, Values, Measured, Nothing, Data(search::georadiusbymember), "GEORADIUSBYMEMBER that stores nothing."),
]);
