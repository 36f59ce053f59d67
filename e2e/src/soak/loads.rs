//! The kinds of client that press on a node's memory. All of them stay inside the documented limits.
//!
//! Each function is one round of one client. Every key has a deadline, which is what lets a node evict it.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

use rand::RngExt;
use redis::{Commands, Connection, InfoDict, cmd, pipe};

use super::session::{Failure, REPLY_TIMEOUT, Session};
use crate::local::http;

const TTL_SECONDS: u64 = 3600;
const MIB: usize = 1 << 20;

type Round = Result<(), Failure>;

/// Its bytes follow from its length, so whoever reads it can tell whether it is whole.
fn value(length: usize) -> Vec<u8> {
    vec![(length % 251) as u8; length]
}

/// A miss is no fault, since any of these keys may have been evicted.
fn check(session: &Session, read: Option<&[u8]>) {
    if let Some(bytes) = read.filter(|bytes| *bytes != value(bytes.len())) {
        session.complain(format_args!("read {} bytes that nobody wrote", bytes.len()));
    }
}

/// Keeps the cache full, with values whose size shifts, and sends each pipeline whole before it reads.
pub fn shifting_sizes(session: &mut Session) -> Round {
    let size = [200, 3000, 40_000, 100_000, 1_500_000][session.random.random_range(0..5)];
    let mut pipeline = pipe();
    for _ in 0..(6 * MIB / size).min(1000) {
        let key = format!("size:{}", session.random.random::<u32>());
        pipeline
            .set_ex(&key, value(session.random.random_range(size..size + size / 2)), TTL_SECONDS)
            .ignore()
            .get(&key);
    }
    let values: Vec<Option<Vec<u8>>> = session.request(|connection| pipeline.query(connection))?;
    values.iter().for_each(|read| check(session, read.as_deref()));
    Ok(())
}

/// Opens many connections, moves a page through each, and expects all to work after they have been idle.
pub fn pool(session: &mut Session) -> Round {
    let (mut connections, page) = (Vec::new(), value(50_000));
    for _ in 0..200 {
        let mut connection = session.connect()?;
        let outcome = pipe().set_ex("page", &page, TTL_SECONDS).get("page").exec(&mut connection);
        outcome.map_err(|error| session.judge(&error))?;
        connections.push(connection);
    }
    thread::sleep(Duration::from_secs(2));
    connections.iter_mut().try_for_each(|it| cmd("PING").exec(it).map_err(|error| session.judge(&error)))
}

/// Many clients ask for one large value in the same moment.
pub fn crowd(session: &mut Session) -> Round {
    let large = value(session.random.random_range(2 * MIB..6 * MIB));
    session.request(|connection| connection.set_ex::<_, _, ()>("model", large, TTL_SECONDS))?;
    let (session, readers) = (&*session, (0..30).map(|_| session.connect()).collect::<Result<Vec<_>, _>>()?);
    let read = |mut connection: Connection| {
        let read: Option<Vec<u8>> = connection.get("model").map_err(|error| session.judge(&error))?;
        check(session, read.as_deref());
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = readers.into_iter().map(|connection| scope.spawn(move || read(connection))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a reader does not panic"))
    })
}

/// Asks for much at once, and reads it slowly but steadily.
pub fn slow_reader(session: &mut Session) -> Round {
    const REQUESTS: usize = 40;
    session.request(|connection| connection.set_ex::<_, _, ()>("report", value(400_000), TTL_SECONDS))?;
    let read = || -> io::Result<Round> {
        let mut stream = BufReader::new(TcpStream::connect((&*session.target.host, session.target.port))?);
        stream.get_ref().set_read_timeout(Some(REPLY_TIMEOUT))?;
        let greeting = session.target.password.as_ref().map_or(cmd("PING"), |it| cmd("AUTH").arg(it).clone());
        let requests = [greeting.get_packed_command(), cmd("GET").arg("report").get_packed_command().repeat(REQUESTS)];
        stream.get_mut().write_all(&requests.concat())?;
        for _ in 0..=REQUESTS {
            let mut line = String::new();
            if stream.read_line(&mut line)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else if let Some(error) = line.strip_prefix('-') {
                return Ok(Err(session.judge_reply(error.split(' ').next().unwrap_or_default(), error)));
            } else if let Some(length) = line.strip_prefix('$').and_then(|it| it.trim_end().parse::<usize>().ok()) {
                let mut bytes = vec![0; length + 2];
                stream.read_exact(&mut bytes)?;
                check(session, Some(&bytes[..length]));
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(Ok(()))
    };
    read().map_err(|error| session.cut_off(error))?
}

/// A transaction of several mebibytes, which must see its own writes.
pub fn transaction(session: &mut Session) -> Round {
    let (tag, part) = (session.random.random::<u16>(), value(session.random.random_range(10_000..300_000)));
    let mut pipeline = pipe();
    pipeline.atomic();
    (0..20).for_each(|n| _ = pipeline.set_ex(format!("{{{tag}}}:{n}"), &part, TTL_SECONDS).ignore());
    let (last,): (Option<Vec<u8>>,) = session.request(|it| pipeline.get(format!("{{{tag}}}:19")).query(it))?;
    if last != Some(part) {
        session.complain("a transaction did not see its own write");
    }
    Ok(())
}

/// Grows a hash, a set, a sorted set and a list by the same members, and reads each whole.
pub fn collections(session: &mut Session) -> Round {
    let (id, database) = (session.random.random_range(0..40), session.random.random_range(0..2));
    let count = [3, 30, 1000][session.random.random_range(0..3)];
    let members: Vec<_> = (0..count).map(|_| session.random.random::<u32>()).collect();
    let pairs: Vec<_> = members.iter().map(|&member| (member, member)).collect();
    let [hash, set, sorted, list] = ["hash", "set", "sorted", "list"].map(|kind| format!("{{c{id}}}:{kind}"));
    let mut pipeline = pipe();
    pipeline.atomic().hset_multiple(&hash, &pairs).ignore().sadd(&set, &members).ignore();
    pipeline.zadd_multiple(&sorted, &pairs).ignore().rpush(&list, &members).ignore();
    [&hash, &set, &sorted, &list].iter().for_each(|key| _ = pipeline.cmd("EXPIRE").arg((key, 20, "NX")).ignore());
    pipeline.hkeys(&hash).smembers(&set).zrange(&sorted, 0, -1).lrange(&list, 0, -1);
    let read: Vec<std::collections::HashSet<u32>> = session.request(|connection| {
        cmd("SELECT").arg(database).exec(connection)?;
        pipeline.query(connection)
    })?;
    if read.len() != 4 || !read.iter().all(|read| members.iter().all(|member| read.contains(member))) {
        session.complain("a collection lacks a member that was just added");
    }
    Ok(())
}

/// Writes lists of up to four mebibytes, and replaces a published one with each.
pub fn large_lists(session: &mut Session) -> Round {
    let (id, rows) = (session.random.random::<u16>(), vec![value(1000); session.random.random_range(200..4000)]);
    let (draft, live) = (format!("draft:{id}"), format!("live:{}", id % 16));
    let mut pipeline = pipe();
    pipeline.atomic().rpush(&draft, &rows).ignore().expire(&draft, TTL_SECONDS as i64).ignore();
    let (length,): (usize,) = session.request(|it| pipeline.rename(&draft, &live).ignore().llen(&live).query(it))?;
    if length < rows.len() {
        session.complain(format_args!("a list of {} rows was published with {length}", rows.len()));
    }
    Ok(())
}

/// Runs scripts that hold and write several mebibytes each, on many connections at once.
pub fn hungry_scripts(session: &mut Session) -> Round {
    const SOURCE: &str = "local parts = {} for i = 1, 8 do parts[i] = string.rep(string.char(i), 2^19) end
        redis.call('SET', KEYS[1], table.concat(parts), 'EX', 60) return redis.call('STRLEN', KEYS[1])";
    let (session, callers) = (&*session, (0..8).map(|_| session.connect()).collect::<Result<Vec<_>, _>>()?);
    let call = |(number, mut connection): (usize, Connection)| {
        let length = cmd("EVAL").arg((SOURCE, 1, format!("rendered:{number}"))).query::<usize>(&mut connection);
        if length.map_err(|error| session.judge(&error))? != 4 * MIB {
            session.complain("a script did not see its own write");
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = callers.into_iter().enumerate().map(|caller| scope.spawn(move || call(caller))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a caller does not panic"))
    })
}

/// The session's node may evict only while it is about full.
pub fn fullness(session: &mut Session) -> Round {
    let mut read = || -> Result<_, Failure> {
        thread::sleep(Duration::from_millis(100));
        let info: InfoDict = session.request(|connection| cmd("INFO").arg("node").query(connection))?;
        let figure = |name| info.get::<u64>(name).expect("a field of INFO");
        Ok((figure("node_evicted_keys"), 100 * figure("node_used_memory") / figure("node_maxmemory")))
    };
    let ((evicted_before, percent_before), (evicted, percent)) = (read()?, read()?);
    if evicted > evicted_before && percent.max(percent_before) < 60 {
        session.complain(format_args!("a node evicted keys while it was {percent}% full"));
    }
    Ok(())
}

/// Stores and reads a large body over HTTP.
pub fn http_bodies(session: &mut Session) -> Round {
    let key = session.random.random::<u8>();
    let body = value(session.random.random_range(1..4 * MIB));
    let url = format!("http://{}:{}/cache/http:{key}", session.target.host, session.http_port);
    let token = format!("Bearer {}", session.target.password.as_deref().unwrap_or_default());
    let put = http().put(format!("{url}?ttl={TTL_SECONDS}")).header("Authorization", &token).send(&body[..]);
    for response in [put, http().get(&url).header("Authorization", &token).call()] {
        let mut response = response.map_err(|error| session.cut_off(error))?;
        let bytes = response.body_mut().read_to_vec().map_err(|error| session.cut_off(error))?;
        match response.status().as_u16() {
            200 => check(session, Some(&bytes)),
            204 | 404 => (),
            502..=504 => return Err(Failure::InDoubt),
            status => session.complain(format_args!("HTTP {status}: {}", String::from_utf8_lossy(&bytes))),
        }
    }
    Ok(())
}
