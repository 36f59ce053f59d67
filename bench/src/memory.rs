//! Resident memory, as the kernel counts it for the whole process.

use ringcache_e2e::process::memory_bytes;
use ringcache_topology::sizing;

use crate::{
    load::{AN_HOUR, KEYS, VALUE_BYTES, Wire, key, value},
    report::{Table, grouped, mebibytes},
    servers::{Product, Running},
};

const SHIFTING_SIZES: [usize; 11] = [50, 200, 1000, 5000, 20_000, 100_000, 20_000, 5000, 1000, 200, 50];
/// One write in this many is followed by a read of a recent key, so entries do not leave in the order they came.
const WRITES_PER_READ: u64 = 16;

/// The whole process, after `store` has been given each number up to `count`.
fn resident_after(product: Product, count: u64, store: impl Fn(&mut Wire, u64)) -> u64 {
    let server = product.start();
    let mut wire = Wire::to(server.port());
    for number in 0..count {
        store(&mut wire, number);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
    server.resident_bytes()
}

pub fn per_key(scale_down: u64) -> Table {
    let products = [Product::Ringcache, Product::Valkey, Product::Redis];
    let [ours, valkey, redis] = products.map(Product::title);
    let mut table = Table::with_ratio(&["Resident", &ours, &valkey, &redis]);
    let mut row = |name: &str, count: u64, store: &dyn Fn(&mut Wire, u64)| {
        let bytes = products.map(|product| resident_after(product, count / scale_down, store));
        let name = format!("{} {name}", grouped(count / scale_down));
        table.compare(&name, bytes.map(mebibytes), bytes[0] as f64 / bytes[1].min(bytes[2]) as f64);
    };
    let letters = value(150_000);
    let set =
        |wire: &mut Wire, number, len: usize| wire.resp(&[b"SET", key(number).as_bytes(), &letters[..len]], AN_HOUR);
    row("strings of 64 B", KEYS, &|wire, number| set(wire, number, VALUE_BYTES));
    for (size, mean) in [("200 B", 200), ("700 B", 700), ("2 kB", 2000), ("10 kB", 10_000), ("100 kB", 100_000)] {
        // The factor is a prime, so the lengths are spread evenly from half the mean to one and a half.
        let len = |number: u64| (mean / 2 + number * 7919 % mean) as usize;
        let count = KEYS.min(500_000_000 / mean);
        row(&format!("strings of about {size}"), count, &|wire, number| set(wire, number, len(number)));
    }
    let add = |wire: &mut Wire, command: &str, name: &str, member: u64| {
        let (text, score) = (format!("member:{member}"), member.to_string());
        let words: &[&[u8]] = match command {
            "HSET" => &[text.as_bytes(), &letters[..16]],
            "ZADD" => &[score.as_bytes(), text.as_bytes()],
            _ => &[text.as_bytes()],
        };
        wire.resp(&[command.as_bytes(), name.as_bytes()], words);
    };
    for (name, command) in [("hashes of 10 fields", "HSET"), ("sets of 10 members", "SADD")] {
        row(name, KEYS / 10, &|wire, number| (0..10).for_each(|member| add(wire, command, &key(number), member)));
    }
    row("hashes of seven short fields", KEYS * 3 / 20, &|wire, id| {
        let (visits, created) = (id * 7919 % 9999, 1_700_000_000 + id * 7919 % 10_000_000);
        let fields = format!(
            "id {id} name User-{visits} email u{id}@example.com age {} visits {visits} created {created} plan free",
            id % 90
        );
        let words: Vec<_> = fields.split(' ').map(str::as_bytes).collect();
        wire.resp(&[b"HSET", format!("user:{id}").as_bytes()], &words);
    });
    row("members of one sorted set, with scores in no order", KEYS / 2, &|wire, id| {
        wire.resp(
            &[b"ZADD", b"one", (id * 7919 % 100_003).to_string().as_bytes(), format!("user:{id}").as_bytes()],
            &[],
        );
    });
    row("entries of one stream, with two fields", KEYS, &|wire, job| {
        wire.resp(&[b"XADD", b"one", b"*", b"event", b"completed", b"job", job.to_string().as_bytes()], &[]);
    });
    for (name, command) in
        [("fields of one hash", "HSET"), ("members of one set", "SADD"), ("members of one sorted set", "ZADD")]
    {
        row(name, KEYS, &|wire, number| add(wire, command, "one", number));
    }
    table
}

/// Writes ten times `max_bytes` of new keys and values, an equal part in each size.
fn shift(server: &Running, max_bytes: u64) {
    let (mut wire, mut next) = (Wire::to(server.port()), 0);
    for value in SHIFTING_SIZES.map(value) {
        let writes = (10 * max_bytes / SHIFTING_SIZES.len() as u64).div_ceil((key(0).len() + value.len()) as u64);
        for number in next..next + writes {
            wire.resp(&[b"SET", key(number).as_bytes(), &value], &[]);
            if number % WRITES_PER_READ == 0 {
                let recent = rand::random_range(number.saturating_sub(writes / 2)..=number);
                wire.resp(&[b"STRLEN", key(recent).as_bytes()], &[]);
            }
            wire.send_if_full();
        }
        next += writes;
    }
    wire.exchange(|_| ());
}

pub fn shifting(scale_down: u64) -> Table {
    let max_bytes = ((256 << 20) / scale_down).max(8 << 20);
    let mut table = Table::with_ratio(&[&format!("`maxMemory` of {}", mebibytes(max_bytes)), "Resident", "Allowed"]);
    for (product, policy) in [(Product::Ringcache, "LRU"), (Product::Ringcache, "S3FIFO"), (Product::Valkey, "LRU")] {
        let server = product.start_with(max_bytes, policy, &[]);
        shift(&server, max_bytes);
        for (when, bytes, allowed) in [
            ("at the end", server.resident_bytes(), max_bytes * 6 / 5 + (32 << 20)),
            ("at its peak", memory_bytes(server.pid(), "VmHWM"), sizing::container_bytes(max_bytes)),
        ] {
            let name = format!("{}, {policy}, {when}", product.title());
            table.compare(&name, [bytes, allowed].map(mebibytes), bytes as f64 / allowed as f64);
        }
    }
    table
}
