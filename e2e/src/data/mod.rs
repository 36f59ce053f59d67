//! Writes keys of every kind, and compares caches with a client that shares no code with the follower.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use redis::{Connection, ConnectionLike, RedisResult};
use ringcache_e2e::{process, wait};

use crate::servers::query;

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

/// A database and a key, with its kind, deadline and a hash of its members.
type Contents = BTreeMap<(u8, Vec<u8>), (String, i64, u64)>;

/// What these servers hold together.
fn contents(ports: &[u16]) -> RedisResult<Contents> {
    let mut contents = Contents::new();
    for &port in ports {
        let connection = &mut process::connect("127.0.0.1", port)?;
        for database in 0..16 {
            if database > 0 && redis::cmd("SELECT").arg(database).exec(connection).is_err() {
                break;
            }
            let keys: Vec<Vec<u8>> = redis::cmd("KEYS").arg("*").query(connection)?;
            for key in keys {
                contents.insert((database, key.clone()), describe(connection, &key)?);
            }
        }
    }
    Ok(contents)
}

fn describe(connection: &mut Connection, key: &[u8]) -> RedisResult<(String, i64, u64)> {
    let (kind, deadline): (String, i64) = redis::pipe().cmd("TYPE").arg(key).pexpire_time(key).query(connection)?;
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let mut ask = |name, rest: &[&str]| redis::cmd(name).arg(key).arg(rest).query::<Vec<Vec<u8>>>(connection);
    let hash = match kind.as_str() {
        "string" => hasher.hash_one(redis::cmd("GET").arg(key).query::<Option<Vec<u8>>>(connection)?),
        "list" => hasher.hash_one(ask("LRANGE", &["0", "-1"])?),
        "set" => hasher.hash_one(ask("SMEMBERS", &[])?.iter().collect::<std::collections::BTreeSet<_>>()),
        "hash" => {
            hasher.hash_one(ask("HGETALL", &[])?.chunks(2).map(|it| (&it[0], &it[1])).collect::<BTreeMap<_, _>>())
        }
        "zset" => {
            let score = |text| String::from_utf8_lossy(text).parse::<f64>().unwrap().to_bits();
            let items = ask("ZRANGE", &["0", "-1", "WITHSCORES"])?;
            hasher.hash_one(items.chunks(2).map(|it| (&it[0], score(&it[1]))).collect::<Vec<_>>())
        }
        _ => 0,
    };
    Ok((kind, deadline, hash))
}

fn compare(source: &[u16], target: &[u16]) -> Result<(), String> {
    let [source, target] = [source, target].map(|ports| contents(ports).map_err(|error| error.to_string()));
    let (source, target) = (source?, target?);
    assert!(!source.is_empty(), "there is nothing to compare");
    match source.keys().chain(target.keys()).find(|key| source.get(key) != target.get(key)) {
        Some(key) => {
            Err(format!("{} in {}: {:?} and {:?}", key.1.escape_ascii(), key.0, source.get(key), target.get(key)))
        }
        None => Ok(()),
    }
}

#[track_caller]
pub fn assert_equal(source: &[u16], target: &[u16]) {
    compare(source, target).unwrap();
}

#[track_caller]
pub fn wait_until_equal(source: &[u16], target: &[u16]) {
    wait::until_ok("both caches to be equal", || compare(source, target));
}

/// Changes 200 keys at random, a few hundred times a second, until it is dropped. It carries on past errors.
pub struct Writer {
    stop: Arc<AtomicBool>,
    writes: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    pub fn start(mut connection: impl ConnectionLike + Send + 'static, databases: u8) -> Self {
        let (stop, writes) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let (stopped, written, mut random) = (stop.clone(), writes.clone(), StdRng::seed_from_u64(1));
        let thread = thread::spawn(move || {
            while !stopped.load(Relaxed) {
                let (key, n) = (format!("key:{}", random.random_range(0..200)), random.random_range(0..50u64));
                let line = match random.random_range(0..12) {
                    0 => format!("SET {key} {n}"),
                    1 => format!("SET {key} {n} PX {}", 1 + n),
                    2 => format!("HSET {key} f{n} {n}"),
                    3 => format!("SADD {key} {n}"),
                    4 => format!("ZINCRBY {key} 0.1 m{n}"),
                    5 => format!("LPUSH {key} {n}"),
                    6 => format!("PEXPIREAT {key} {}", DEADLINE + n),
                    7 => format!("PERSIST {key}"),
                    8 if databases > 1 => format!("SELECT {}", n % u64::from(databases)),
                    _ => format!("DEL {key}"),
                };
                let words: Vec<_> = line.split(' ').collect();
                let done = redis::cmd(words[0]).arg(&words[1..]).exec(&mut connection).is_ok();
                written.fetch_add(done.into(), Relaxed);
                thread::sleep(Duration::from_millis(2));
            }
        });
        Self { stop, writes, thread: Some(thread) }
    }

    pub fn wait_for_more(&self) {
        let enough = self.writes.load(Relaxed) + 300;
        wait::until("more writes", || self.writes.load(Relaxed) >= enough);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
