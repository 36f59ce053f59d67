//! Tells whether two caches are equal, key for key.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use redis::{Connection, RedisResult};

use crate::{process, wait};

/// A database and a key, with its kind, deadline and a hash of its members.
type Contents = BTreeMap<(u8, Vec<u8>), (String, i64, u64)>;

/// What these servers hold together.
fn contents(servers: &mut [Connection]) -> RedisResult<Contents> {
    let mut contents = Contents::new();
    for connection in servers {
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

/// The number of keys that both sides hold, or the first difference. The connections must be new.
pub fn compare(source: &mut [Connection], target: &mut [Connection]) -> Result<usize, String> {
    let [source, target] = [source, target].map(|servers| contents(servers).map_err(|error| error.to_string()));
    let (source, target) = (source?, target?);
    match source.keys().chain(target.keys()).find(|key| source.get(key) != target.get(key)) {
        Some(key) => {
            Err(format!("{} in {}: {:?} and {:?}", key.1.escape_ascii(), key.0, source.get(key), target.get(key)))
        }
        None => Ok(source.len()),
    }
}

fn compare_ports(source: &[u16], target: &[u16]) -> Result<(), String> {
    let connect = |ports: &[u16]| {
        let connections = ports.iter().map(|&port| process::connect("127.0.0.1", port));
        connections.collect::<RedisResult<Vec<_>>>().map_err(|error| error.to_string())
    };
    let keys = compare(&mut connect(source)?, &mut connect(target)?)?;
    assert!(keys > 0, "there is nothing to compare");
    Ok(())
}

#[track_caller]
pub fn assert_equal(source: &[u16], target: &[u16]) {
    compare_ports(source, target).unwrap();
}

#[track_caller]
pub fn wait_until_equal(source: &[u16], target: &[u16]) {
    wait::until_ok("both caches to be equal", || compare_ports(source, target));
}
