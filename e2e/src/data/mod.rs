//! Writes keys of every kind, and compares caches with a client that shares no code with the follower.

mod compare;
mod writer;

pub use compare::{assert_equal, compare, wait_until_equal};
use redis::{Connection, ConnectionLike, FromRedisValue};
pub use writer::Writer;

/// Runs a command whose words are separated by spaces.
#[track_caller]
pub fn query<T: FromRedisValue>(connection: &mut impl ConnectionLike, line: &str) -> T {
    let words: Vec<_> = line.split(' ').collect();
    redis::cmd(words[0]).arg(&words[1..]).query(connection).unwrap_or_else(|error| panic!("{line}: {error}"))
}

/// In the year 2100.
pub const DEADLINE: u64 = 4_102_444_800_123;

pub fn strings(connection: &mut Connection, prefix: &str, count: usize) {
    let mut pipeline = redis::pipe();
    for number in 0..count {
        pipeline.set(format!("{prefix}{number}"), number);
    }
    pipeline.exec(connection).unwrap();
}

/// One collection of each kind, with a deadline on two of them.
pub fn collections(connection: &mut impl ConnectionLike, prefix: &str, members: usize) {
    let numbers = || (0..members).map(|number| (number, format!("member {number}")));
    let names: Vec<_> = numbers().map(|(_, name)| name).collect();
    let scores: Vec<_> = numbers().map(|(number, name)| (number as f64 / 7.0, name)).collect();
    let key = |kind| format!("{prefix}{kind}");
    redis::cmd("HSET").arg(key("hash")).arg(numbers().collect::<Vec<_>>()).exec(connection).unwrap();
    redis::cmd("SADD").arg(key("set")).arg(&names).exec(connection).unwrap();
    redis::cmd("ZADD").arg(key("zset")).arg(scores).arg(("-inf", "low")).exec(connection).unwrap();
    redis::cmd("RPUSH").arg(key("list")).arg(&names).exec(connection).unwrap();
    for kind in ["hash", "list"] {
        query::<()>(connection, &format!("PEXPIREAT {} {DEADLINE}", key(kind)));
    }
}

/// Every kind, small and large, with awkward names and values, in three databases.
pub fn everything(connection: &mut Connection) {
    for database in [15, 1, 0] {
        query::<()>(connection, &format!("SELECT {database}"));
        strings(connection, "string:", 100 + database);
        collections(connection, "small:", 3 + database);
    }
    collections(connection, "large:", 4500);
    let awkward: [(&[u8], &[u8]); 4] =
        [(b"", b"x"), (b"empty", b""), (b"\xFF\r\n{}", b"\0\xFE"), (b"big", &[7; 3 << 20])];
    for pair in awkward {
        redis::cmd("SET").arg(pair).exec(connection).unwrap();
    }
    query::<()>(connection, &format!("SET expiring 1 PXAT {DEADLINE}"));
}
