//! The commands that the simulation, and the comparison with real Redis, draw their sequences from.
//!
//! Every row of the command table that works on keys is drawn. One that has no template here gets one from its columns.
//!
//! Words in angle brackets are drawn from the lists in `choices`. One with a question mark may be left out, and a bar
//! joins words that come together. Commands with several keys use one hash tag, and those keys take every kind in turn.

use std::collections::BTreeSet;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use ringcache_node::commands::{Action, Command, Keys, table::COMMANDS};

#[rustfmt::skip]
const STRINGS: &[&str] = &[
    "SET <key> <value>", "SET <key> <number>", "set <tagged> <value>", "SET <key> <value> <set>? <set>? <set>?",
    "GET <key>", "GET <tagged>", "SETEX <key> <seconds> <value>", "PSETEX <key> <millis> <value>",
    "SETNX <key> <value>", "GETSET <key> <value>", "GETDEL <key>", "GETEX <key> <getex>? <getex>?",
    "MGET <key> <key> <key>?", "MSET <key> <value> <key> <number> <key>?", "MSETNX <tagged> <value> <tagged> <value>?",
    "INCR <key>", "DECR <key>", "INCRBY <key> <number>", "DECRBY <key> <number>", "INCRBYFLOAT <key> <float>",
    "INCRBYFLOAT float <float>", "APPEND <key> <value>", "STRLEN <key>", "GETRANGE <key> <index> <index>",
    "SUBSTR <key> <index> <index>", "SETRANGE <key> <index> <value>", "APPEND <tagged> <member>",
    "LCS <tagged> <tagged> <lcs>? <lcs>?",
];

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "DEL <key> <key>?", "UNLINK <key> <tagged>", "EXISTS <key> <key> <key>?", "TOUCH <key> <key>", "TYPE <key>",
    "RENAME <tagged> <tagged>", "RENAMENX <tagged> <tagged>", "COPY <tagged> <tagged> <copy>? <copy>?",
    "EXPIREAT <key> <unix> <when>? <when>?", "PEXPIREAT <key> <unixms> <when>?", "EXPIRE <key> <seconds> NX?",
    "PEXPIRE <key> <millis> XX?", "PERSIST <key>", "TTL <key>", "PTTL <key>", "EXPIRETIME <key>", "PEXPIRETIME <key>",
    "KEYS <pattern>", "DBSIZE", "PING <value>? <value>?", "ECHO <value>", "SELECT <database>", "MOVE <key> <database>",
    "GET", "GET <key> <key>", "NOSUCH <key>?", "UNWATCH", "SCAN 0 COUNT 1000 <scan>? TYPE|<kind>?", "OBJECT ENCODING never",
    "MEMORY USAGE never",
];

#[rustfmt::skip]
const BITS: &[&str] = &[
    "SETBIT <own> <offset> <bit>", "SETBIT <own> <offset> 1", "GETBIT <own> <offset>", "GET <own>", "SET <own> <bytes>",
    "BITCOUNT <own>", "BITCOUNT <own> <rank> <rank>? <unit>?", "BITCOUNT <own> <rank> <rank> BIT",
    "BITPOS <own> <bit> <rank>? <rank>?", "BITPOS <own> <bit> <rank> <rank> <unit>",
    "BITOP <operation> <tagged> <tagged> <tagged>? <tagged>?", "BITFIELD <own> <step>? <step>? <step>? <step>?",
    "BITFIELD <own> OVERFLOW <overflow> <step> <step>", "BITFIELD_RO <own> GET|<width>|<place>? <step>?",
];

#[rustfmt::skip]
const HASHES: &[&str] = &[
    "HSET <own> <member> <value> <member>|<number>? <member>|<float>?", "HSET <own> <member> <number> <member>?",
    "HSET <own> <crowd-of-fields>", "HMSET <own> <member> <value> <member>?", "HSETNX <own> <member> <value>",
    "HGET <own> <member>", "HMGET <own> <member> <member>?", "HDEL <own> <member> <member>?", "HEXISTS <own> <member>",
    "HLEN <own>", "HSTRLEN <own> <member>", "HGETALL <own>", "HKEYS <own>", "HVALS <own>",
    "HINCRBY <own> <member> <number>", "HINCRBYFLOAT <own> <member> <float>", "HRANDFIELD <own> <all> WITHVALUES?",
    "HRANDFIELD never <count>? WITHVALUES? x?", "HSCAN <own> <cursor> COUNT 1000 <scan>? NOVALUES?",
    "HEXPIRE <own> <lifetime> <either>? <fields>", "HPEXPIRE <own> <millis> <either>? <fields>",
    "HEXPIREAT <own> <unix> <when>? <fields>", "HPEXPIREAT <own> <unixms> <when>? <fields>", "HPERSIST <own> <fields>",
    "HTTL <own> <fields>", "HPTTL <own> <fields>", "HEXPIRETIME <own> <fields>", "HPEXPIRETIME <own> <fields>",
];

#[rustfmt::skip]
const SETS: &[&str] = &[
    "SADD <own> <member> <member>? <member>?", "SADD <own> <member> <member> <member>", "SADD <own> <digit> <digit>",
    "SADD <own> <crowd>", "SREM <own> <member> <member>?", "SCARD <own>", "SISMEMBER <own> <member>",
    "SMISMEMBER <own> <member> <member>?", "SMEMBERS <own>", "SMOVE <tagged> <tagged> <member>", "SPOP <own> <all>",
    "SPOP never <count>? x?", "SRANDMEMBER <own> <all>", "SRANDMEMBER never <count>? x?",
    "SSCAN <own> <cursor> COUNT 1000 <scan>?", "SUNION <tagged> <tagged>? <tagged>?", "SINTER <tagged> <tagged>? <tagged>?",
    "SDIFF <tagged> <tagged>? <tagged>?", "SUNIONSTORE <tagged> <tagged> <tagged>?", "SINTERSTORE <tagged> <tagged> <tagged>?",
    "SDIFFSTORE <tagged> <tagged> <tagged>?", "SINTERCARD <counted> LIMIT|<count>?", "SORT <own> <sort>? <sort>?",
    "SORT <tagged> BY nothing STORE <tagged>",
];

#[rustfmt::skip]
const SORTED_SETS: &[&str] = &[
    "ZADD <own> <score> <member> <score>|<member>? <score>|<member>?", "ZADD <own> <digit> <member> <digit> <member>",
    "ZADD <own> <zadd> <zadd>? <score> <member> <score>|<member>?", "ZADD <own> <zadd> <score> <member>?",
    "ZADD <own> <crowd-of-scores>", "ZINCRBY <own> <score> <member>", "ZREM <own> <member> <member>?", "ZCARD <own>",
    "ZSCORE <own> <member>", "ZMSCORE <own> <member> <member>?", "ZRANK <own> <member> WITHSCORE? <rarely>?",
    "ZREVRANK <own> <member> WITHSCORE?", "ZRANDMEMBER <own> <all> WITHSCORES?", "ZRANDMEMBER never <count>? WITHSCORES?",
    "ZSCAN <own> <cursor> COUNT 1000 <scan>?", "ZRANGE <own> <rank> <rank> REV? WITHSCORES? <rarely>?",
    "ZRANGE <own> 0 -1 WITHSCORES", "ZRANGE <own> <bound> <bound> BYSCORE REV? <limit>? WITHSCORES?",
    "ZREVRANGE <own> <rank> <rank> WITHSCORES? <rarely>?", "ZRANGEBYSCORE <own> <bound> <bound> WITHSCORES? <limit>?",
    "ZREVRANGEBYSCORE <own> <bound> <bound> <limit>? WITHSCORES?", "ZCOUNT <own> <bound> <bound>",
    "ZRANGESTORE <tagged> <tagged> <rank> <rank> REV? <rarely>?", "ZRANGESTORE <tagged> <tagged> <bound> <bound> BYSCORE REV? <limit>?",
    "ZREMRANGEBYRANK <own> <rank> <rank>", "ZREMRANGEBYSCORE <own> <bound> <bound>", "ZPOPMIN <own> <count>?",
    "ZPOPMAX <own> <count>? <rarely>?", "ZMPOP <counted> <extreme> COUNT|<count>?",
    "ZUNION <counted> <weights>? <aggregate>? WITHSCORES?", "ZINTER <counted> <weights>? <aggregate>? WITHSCORES?",
    "ZDIFF <counted> WITHSCORES? <rarely>?", "ZINTERCARD <counted> LIMIT|<count>?", "ZDIFFSTORE <tagged> <counted>",
    "ZUNIONSTORE <tagged> <counted> <weights>? <aggregate>?", "ZINTERSTORE <tagged> <counted> <weights>? <aggregate>? <rarely>?",
    "SORT_RO <own> <sort>? <sort>?", "SORT {t}names <sort>? BY nothing", "SADD <tagged> <member> <member>",
    // Ranges by name mean something only where all scores are the same.
    "ZADD {t}names 0 <member> 0 <member> 0 <member>", "ZRANGE {t}names <name> <name> BYLEX REV? <limit>? <rarely>?",
    "ZRANGEBYLEX {t}names <name> <name> <limit>?", "ZREVRANGEBYLEX {t}names <name> <name> <limit>?",
    "ZLEXCOUNT {t}names <name> <name>", "ZREMRANGEBYLEX {t}names <name> <name>", "ZRANGESTORE <tagged> {t}names <name> <name> BYLEX",
];

#[rustfmt::skip]
const LISTS: &[&str] = &[
    "LPUSH <own> <member> <member>? <member>?", "RPUSH <own> <member> <member> <member>?", "RPUSH <own> <digit> <digit> <digit>",
    "RPUSH <own> <crowd>", "LPUSHX <own> <member>", "RPUSHX <own> <member> <member>?", "LPOP <own> <count>?",
    "RPOP <own> <count>? <rarely>?", "LLEN <own>", "LINDEX <own> <rank>", "LRANGE <own> <rank> <rank>", "LRANGE <own> 0 -1",
    "LSET <own> <index> <member>", "LINSERT <own> <side> <member> <member>", "LREM <own> <count> <member>",
    "LTRIM <own> <rank> <rank>", "LPOS <own> <member> RANK|<count>? COUNT|<count>? MAXLEN|<count>?",
    "LMOVE <tagged> <tagged> <end> <end>", "RPOPLPUSH <tagged> <tagged>", "LMPOP <counted> <end> COUNT|<count>? <rarely>?",
    "SORT <own> <sort>? <sort>?", "RPUSH {t}list <member>", "SORT {t}list <sort>? BY nothing", "SORT <tagged> <sort>? STORE <tagged>", "SORT_RO <own> <sort>? STORE|x?",
    "SORT <own> <by> GET|<lookup>? GET|<lookup> DESC? STORE|<tagged>?", "SORT_RO <own> <by> <limit>?",
    "SORT <own> ALPHA GET <lookup>", "MSET {t}w1 <digit> {t}w2 <digit> {t}wa <digit> {t}wb <number>", "HSET {t}h1 f <digit>",
];

#[rustfmt::skip]
const BLOCKING_POPS: &[&str] = &[
    "RPUSH <own> <member> <member> <member>", "RPUSH <tagged> <crowd>", "RPUSH <tagged> a b c d e f g h", "DEL <tagged>",
    "ZADD <own> <score> <member> 1 a 2 b 3 c 4 d", "BLPOP <own> <timeout>", "BRPOP <tagged> <tagged> <tagged>? <timeout>",
    "BLMOVE <tagged> <tagged> <end> <end> <timeout>", "BRPOPLPUSH <tagged> <tagged> <timeout>",
    "BLMPOP <timeout> <counted> <end> COUNT|<count>?", "BZPOPMIN <own> <timeout>", "BZPOPMAX <tagged> <tagged> <timeout>",
    "BZMPOP <timeout> <counted> <extreme> COUNT|<count>?",
];

/// Ids are given, and trimming is exact, since the clock and the size of a block differ between servers.
#[rustfmt::skip]
const STREAMS: &[&str] = &[
    "XADD <own> <new-id> <member> <value> <member>|<value>?", "XADD <own> 5-* f <value>", "XADD <own> 5-* f <value>",
    "XADD <own> NOMKSTREAM? <trim>? <new-id> f <value> x?", "XTRIM <own> <trim> <rarely>?", "XDEL <own> <id> <id>?",
    "XLEN <own>", "XRANGE <own> - +", "XRANGE <own> <edge> <edge> COUNT|<count>?", "XREVRANGE <own> <edge> <edge> COUNT|<count>?",
    "XSETID <own> <id> ENTRIESADDED|100? MAXDELETEDID|<id>?", "XREAD COUNT|<count>? STREAMS <own> <from>",
    "XREAD BLOCK|1? STREAMS <tagged> <tagged> <from> <from> <rarely>?", "XGROUP CREATE <own> <group> <start> MKSTREAM? ENTRIESREAD|1?",
    "XGROUP CREATE <own> g 0 MKSTREAM", "XGROUP SETID <own> <group> <start> ENTRIESREAD|2?", "XGROUP DESTROY <own> h",
    "XGROUP CREATECONSUMER <own> <group> <consumer>", "XGROUP DELCONSUMER <own> <group> <consumer>",
    "XREADGROUP GROUP g <consumer> COUNT|1? STREAMS <own> >", "XREADGROUP GROUP <group> <consumer> COUNT|<count>? NOACK? STREAMS <own> <from>",
    "XREADGROUP GROUP g <consumer> COUNT|1? STREAMS {t}a {t}b <from> >", "XACK <own> <group> <id> <id>?", "XPENDING <own> <group>",
    "XPENDING <own> <group> IDLE|<idle>? <edge> <edge> <count> <consumer>?",
    "XCLAIM <own> <group> <consumer> <idle> <id> <id>? <claim>? <claim>?", "XAUTOCLAIM <own> <group> <consumer> <idle> <edge> COUNT|<digit>? JUSTID?",
    "XINFO STREAM <own> FULL?", "XINFO GROUPS <own>", "XINFO CONSUMERS <own> <group>",
];

/// `PFCOUNT` changes a sketch in Redis, so its bytes are read only after a change that both servers make.
#[rustfmt::skip]
const SKETCHES: &[&str] = &[
    "PFADD <sketch> <member>? <member>?", "PFADD <sketch> <crowd>", "PFCOUNT <sketch> <sketch>? <sketch>?",
    "PFMERGE <sketch> <sketch>? <sketch>?", "STRLEN <sketch>", "GETRANGE <sketch> 16 -1", "DEL <sketch>", "PFCOUNT <own>",
];

#[rustfmt::skip]
const PLACES: &[&str] = &[
    "GEOADD <map> <town> <town>? <town>?", "GEOADD <map> <geoadd> <geoadd>? <town>", "GEOADD <map> <spot> x <member>?",
    "ZRANGE <map> 0 -1 WITHSCORES", "GEOPOS <map> <town-name> <town-name>?", "GEOHASH <map> <town-name>?",
    "GEODIST <map> <town-name> <town-name> <length>?", "GEOSEARCH <map> <centre> <area> <order> <extra>? <extra>?",
    "GEOSEARCHSTORE {t}found <map> <centre> <area> <order>? WITHDIST?", "ZRANGE {t}found 0 -1 WITHSCORES",
    "GEORADIUS <map> <spot> <reach> <length> <order> <extra>? STORE|{t}found?", "GEORADIUS_RO <map> <spot> <reach> km <order> <extra>?",
    "GEORADIUSBYMEMBER <map> <town-name> <reach> km <order> <extra>? STORE|{t}found?",
    "GEORADIUSBYMEMBER_RO <map> <town-name> <reach> mi <order> STORE|x?",
];

/// What came after Redis 7.4, with enough older commands to give it something to work on.
#[rustfmt::skip]
pub const NEWER: &[&str] = &[
    "SET <key> <value> <set>? <condition> KEEPTTL?", "SET <key> <value> <condition> <condition>", "SET <key> <value>",
    "DELEX <key> <condition>?", "DELEX <key> IFDEQ 12", "DIGEST <key>", "MSETEX 1 <tagged> <value> <set>? <set>?",
    "MSETEX 2 <tagged> <value> <tagged> <value> <set>?", "MSETEX <digit> <tagged> <value> <either>?",
    "HSETEX <own> <hsetex>? <hsetex>? <pairs>", "HGETEX <own> <getex>? <fields>", "HGETDEL <own> <fields>",
    "HSET <own> <member> <value>", "HGETALL <own>", "HTTL <own> <fields>", "GET <key>", "TTL <key>",
];

/// What only Valkey has.
pub const OF_VALKEY: &[&str] = &["DELIFEQ <key> <value>", "SET <key> <value>", "RPUSH <own> <member>", "EXISTS <key>"];

/// The templates for the rows that are `wanted`, by family. One kind's commands should be most of a sequence, so that its
/// collections grow. The rest meet them with the wrong kind. [`NEWER`] and [`OF_VALKEY`] are not among them.
pub fn families(wanted: impl Fn(&Command) -> bool) -> Vec<Vec<String>> {
    let written = [STRINGS, KEYS, BITS, HASHES, SETS, SORTED_SETS, LISTS, BLOCKING_POPS, STREAMS, SKETCHES, PLACES];
    let all = [&written.concat(), NEWER, OF_VALKEY].concat();
    let names: BTreeSet<_> = all.iter().filter_map(|it| it.split(' ').next()).map(str::to_lowercase).collect();
    let others =
        COMMANDS.iter().filter(|it| matches!(it.action, Action::Data(_)) && !names.contains(it.name) && wanted(it));
    let written = written.into_iter().map(|family| family.iter().map(|&template| template.into()).collect());
    written.chain([others.map(template_of).collect::<Vec<_>>()]).filter(|family| !family.is_empty()).collect()
}

/// Keys where the row has them, and any words for the rest.
fn template_of(command: &Command) -> String {
    let keys = match command.keys {
        Keys::None | Keys::Slots => "",
        Keys::One | Keys::OneAndStore | Keys::OneAndGeoStore { .. } | Keys::BeforeTimeout => " <own>",
        Keys::AfterStreams => " STREAMS <own> 0",
        Keys::AfterSubcommand => " <member> <own>",
        Keys::Two | Keys::Many { step: 1, .. } => " <tagged> <tagged>",
        Keys::Many { .. } => " <tagged> <member> <tagged> <member>",
        Keys::AfterOperation => " <operation> <tagged> <tagged>",
        Keys::CountedPairs => " 1 <tagged> <member>",
        Keys::Counted { .. } => " <counted>",
        Keys::DestinationAndCounted => " <tagged> <counted>",
    };
    let missing = usize::from(command.arity.unsigned_abs()).saturating_sub(1 + keys.matches(' ').count());
    let optional = if command.arity < 0 { " <member>?" } else { "" };
    format!("{}{keys}{}{optional}", command.name.to_uppercase(), " <member>".repeat(missing))
}

/// The same command with keys that have no hash tag, and so are spread over the shards.
pub fn without_tags(words: Vec<String>) -> Vec<String> {
    words.into_iter().map(|word| word.replace("{t}", "t:")).collect()
}

/// The same command as the call of a script, which declares none of its keys.
pub fn as_script(words: Vec<String>) -> Vec<String> {
    ["EVAL", "return redis.pcall(unpack(ARGV))", "0"].map(String::from).into_iter().chain(words).collect()
}

/// The words of one command of a template.
pub fn draw(template: &str, rng: &mut StdRng) -> Vec<String> {
    let mut words = Vec::new();
    expand(template, rng, &mut words);
    words
}

#[rustfmt::skip]
fn choices(list: &str) -> &'static [&'static str] {
    match list {
        "key" => &["a", "b", "c", "d", "", "ü\r\n", "{t}a", "{t}b", "float"],
        "tagged" => &["{t}a", "{t}b", "{t}c"],
        "own" => &["a", "b", "{t}a", "{t}b", "{t}c"],
        "counted" => &["1|<tagged>", "2|<tagged>|<tagged>", "2|<tagged>|<tagged>", "3|{t}a|{t}b|{t}c", "0|{t}a", "9|{t}a", "x|{t}a"],
        "value" => &["", "x", "hello", "\0\r\n", "007", "-0", "+1", "1.5", "10"],
        "member" => &["", "a", "b", "c", "ab", "ü\r\n", "1", "10", "2"],
        "digit" => &["1", "2", "3", "10", "-7"],
        "number" => &["0", "1", "-1", "42", "9223372036854775807", "-9223372036854775808", "9223372036854775808", "1.0", "x"],
        "float" => &["0.1", "0.2", "-0.3", "1000.1", "5.0e3", "1e-18", "1e30", "-1e30", ".5", "3.", "inf", "nan", "", "1e5000", "x"],
        "score" => &[
            "0", "1", "2", "-1", "0.1", "0.2", "1.5", "3.0000000000000004", "1700000000.123456", "9007199254740993", "1e17",
            "1e21", "1.5e-7", "0.00012345", "1e308", "+inf", "-inf", "nan", "1e400", "",
        ],
        "bound" => &["-inf", "-inf", "+inf", "+inf", "0", "1", "(1", "2", "(2", "1.5", "100", "(inf", "-0", "1e400", "(", "x"],
        "name" => &["-", "-", "+", "+", "[", "(", "[a", "(a", "[b", "(c", "[2", "a", "+x"],
        "index" => &["0", "1", "3", "100", "-1", "-2", "-100", "x"],
        "rank" => &[
            "0", "0", "1", "2", "9", "100", "-1", "-1", "-2", "-12", "-100", "4294967296", "4294967297", "-4294967297",
            "9223372036854775807", "-9223372036854775807", "x",
        ],
        "count" => &["0", "1", "1", "2", "3", "100", "-1", "-2", "4294967297", "-9223372036854775808", "x"],
        // A count that leaves nothing to chance.
        "all" => &["0", "1000", "1000", "x"],
        "limit" => &["LIMIT|0|1", "LIMIT|1|2", "LIMIT|1|-1", "LIMIT|-1|2", "LIMIT|2|0", "LIMIT|4294967296|1", "LIMIT|0|4294967296", "LIMIT|1"],
        "rarely" => &["<nothing>", "<nothing>", "<nothing>", "<limit>", "WITHSCORES", "REV", "x"],
        "seconds" => &["100000", "100000", "0", "-1", "x", "9223372036854775807"],
        "lifetime" => &["100000", "100000", "100000", "0", "-1", "x", "70368744177"],
        "millis" => &["100000000", "100000000", "0", "-1", "9223372036854775807"],
        "unix" => &["4102444800", "4102444900", "1", "-5", "x", "9223372036854775807"],
        "unixms" => &["4102444800000", "4102444800499", "4102444800500", "1", "9223372036854775807"],
        "when" => &["NX", "XX", "gt", "LT", "NEVER"],
        "either" => &["NX", "XX"],
        "fields" => &[
            "FIELDS|1|<member>", "FIELDS|2|<member>|<member>", "fields|3|a|b|<member>", "FIELDS|4|1|2|c|ab", "FIELDS|2|a",
            "FIELDS|1|a|b", "FIELDS|0|a", "FIELD|1|a",
        ],
        "set" => &["NX", "xx", "GET", "KEEPTTL", "EX|<seconds>", "PX|<millis>", "EXAT|4102444800", "PXAT|4102444800123", "EX", "PERSIST"],
        "getex" => &["PERSIST", "EX|<seconds>", "PXAT|4102444800777", "NX"],
        "copy" => &["REPLACE", "DB|0", "DB|1", "DB|99", "DB", "OTHER"],
        "lcs" => &["LEN", "IDX", "IDX", "WITHMATCHLEN", "MINMATCHLEN|2", "MINMATCHLEN"],
        "pattern" => &["*", "?", "[a-c]", "[^a]", "{t}*", "*a*", "\\a", "f*t", "[", "**?"],
        "cursor" => &["0", "0", "0", "0", "x"],
        "scan" => &["MATCH|*", "MATCH|?", "MATCH|*a*", "MATCH|1*", "COUNT|0", "NOVALUES", "OTHER|x"],
        "kind" => &["string", "hash", "set", "ZSET", "list", "stream"],
        "database" => &["0", "0", "1", "1", "15", "16", "-1", "x"],
        "bytes" => &["", "\0\0\0", "foobar", "ÿÿ", "\0\0\0\0\0\0\0\0\0\0\u{1}"],
        "bit" => &["0", "0", "1", "1", "2", "x"],
        "offset" => &["0", "1", "7", "8", "13", "100", "-1", "4294967296", "#1"],
        "unit" => &["BIT", "bit", "BYTE", "WORD"],
        "operation" => &["AND", "or", "XOR", "NOT", "NAND"],
        "step" => &["GET|<width>|<place>", "SET|<width>|<place>|<amount>", "INCRBY|<width>|<place>|<amount>", "OVERFLOW|<overflow>"],
        "width" => &["u1", "i1", "u4", "i5", "u8", "i8", "i16", "u33", "u63", "i64", "i64", "u64"],
        "place" => &["0", "0", "3", "8", "61", "#1", "#2", "100", "-1"],
        "amount" => &["0", "1", "-1", "15", "127", "-129", "300", "4611686018427387904", "-4611686018427387904", "9223372036854775807"],
        "overflow" => &["WRAP", "SAT", "sat", "FAIL", "FAIL", "OTHER"],
        "zadd" => &["NX", "XX", "GT", "lt", "CH", "INCR"],
        "extreme" => &["MIN", "MIN", "max", "MAX", "LEFT"],
        "weights" => &["WEIGHTS|<score>|<score>", "WEIGHTS|2|3", "WEIGHTS|2", "WEIGHTS|0.1|-2|inf"],
        "aggregate" => &["AGGREGATE|SUM", "AGGREGATE|min", "AGGREGATE|MAX", "AGGREGATE|MEAN"],
        "sort" => &["ALPHA", "ALPHA", "ALPHA|DESC", "DESC", "ASC", "<limit>", "GET|#|ALPHA|<limit>"],
        "by" => &["BY|{t}w*", "by|{t}h*->f", "BY|{t}*"],
        "lookup" => &["#", "{t}w*", "{t}h*->f", "{t}*", "{t}h*->", "constant"],
        // The digests are those of "hello" and of "x".
        "condition" => &["IFEQ|<value>", "ifne|<value>", "IFDEQ|9555e8555c62dcfd", "IFDNE|EAF06C6480B2CD11", "IFEQ"],
        "hsetex" => &["FNX", "fxx", "KEEPTTL", "EX|<lifetime>", "PXAT|4102444800777", "EXAT|1", "PERSIST"],
        "pairs" => &["FIELDS|1|<member>|<value>", "FIELDS|2|<member>|<value>|<member>|<value>", "FIELDS|2|a|b", "FIELDS|0|a|b"],
        "side" => &["BEFORE", "BEFORE", "after", "AFTER", "NEAR"],
        "end" => &["LEFT", "left", "RIGHT", "RIGHT", "MIDDLE"],
        "timeout" => &["0.001", "0.001", "1e-3", ".002", "0.001", "-1", "x", "1e300"],
        "id" => &["5-0", "5-1", "5-2", "5-3", "5", "1-1", "7-7", "0", "x"],
        "new-id" => &["1-1", "2", "5-*", "5-*", "5-*", "5-*", "5-9", "0-0", "0-*", "1-x"],
        "edge" => &["-", "-", "+", "+", "5", "5-1", "(5-1", "(5", "0", "9", "(-", "x"],
        "from" => &[">", ">", "0", "0", "5-1", "$", "x"],
        "start" => &["0", "0", "$", "5-1", "x"],
        "trim" => &["MAXLEN|3", "MAXLEN|=|9", "maxlen|0", "MINID|5-2", "MINID|=|2", "MAXLEN|-1", "MAXLEN|3|LIMIT|1"],
        "group" => &["g", "g", "g", "h"],
        "consumer" => &["ann", "ann", "bob", ""],
        "idle" => &["0", "0", "0", "100000000", "x"],
        "claim" => &["FORCE", "JUSTID", "RETRYCOUNT|7", "IDLE|5", "LASTID|5-2", "OTHER"],
        "sketch" => &["{t}seen", "{t}heard", "{t}met"],
        "map" => &["{t}map", "{t}map", "{t}map", "{t}atlas"],
        "town" => &[
            "13.405|52.52|berlin", "2.3522|48.8566|paris", "-0.1276|51.5072|london", "13.0645|52.3906|potsdam",
            "178.4419|-18.1416|suva", "-175.2018|-21.1394|tonga", "15.6356|78.2232|svalbard", "13.4|52.5|berlin",
        ],
        "town-name" => &["berlin", "paris", "suva", "svalbard", "nowhere"],
        "spot" => &["13.3|52.4", "0|50", "179.9|-19", "20|80", "181|0", "0|86", "x|0"],
        "geoadd" => &["NX", "XX", "ch"],
        "length" => &["m", "KM", "km", "km", "mi", "ft", "yd"],
        "reach" => &["0", "50", "1000", "1000", "3000", "-1"],
        "centre" => &["FROMMEMBER|<town-name>", "FROMLONLAT|<spot>"],
        "area" => &["BYRADIUS|<reach>|<length>", "BYBOX|<reach>|<reach>|km"],
        "order" => &["ASC", "DESC"],
        "extra" => &["WITHCOORD", "WITHDIST", "WITHHASH", "COUNT|2", "COUNT|0", "OTHER"],
        other => panic!("no list called {other}"),
    }
}

fn expand(template: &str, rng: &mut StdRng, words: &mut Vec<String>) {
    for group in template.split(' ') {
        let required = group.strip_suffix('?').filter(|it| it.len() > 1 && !it.ends_with(['*', '|']));
        if required.is_some() && rng.random() {
            continue;
        }
        for word in required.unwrap_or(group).split('|') {
            // Now and then a crowd has too many members to stay packed.
            let crowd = 0..if rng.random_ratio(1, 6) { 150 } else { 5 };
            match word.strip_prefix('<').and_then(|word| word.strip_suffix('>')) {
                Some("nothing") => {}
                Some("crowd") => words.extend(crowd.map(|at| (at * 7).to_string())),
                Some("crowd-of-fields") => words.extend(crowd.flat_map(|at| [format!("f{at}"), at.to_string()])),
                Some("crowd-of-scores") => words.extend(crowd.flat_map(|at| [(at % 9).to_string(), format!("m{at}")])),
                Some(list) => expand(choices(list).choose(rng).unwrap(), rng, words),
                None => words.push(word.into()),
            }
        }
    }
}
