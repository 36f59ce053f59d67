//! Resident memory, as the kernel counts it for the whole process.

use ringcache_e2e::process::memory_bytes;
use ringcache_topology::sizing;

use crate::{
    load::{AN_HOUR, KEYS, VALUE_BYTES, Wire, fill, key, value},
    report::{Table, Target, mebibytes},
    servers::{Product, Running},
};

const SHIFTING_SIZES: [usize; 11] = [50, 200, 1000, 5000, 20_000, 100_000, 20_000, 5000, 1000, 200, 50];
/// One write in this many is followed by a read of a recent key, so entries do not leave in the order they came.
const WRITES_PER_READ: u64 = 16;

fn bytes_per_key(product: Product, keys: u64) -> f64 {
    let server = product.start();
    if product == Product::Memcached {
        let (mut wire, value) = (Wire::to(server.port()), value(VALUE_BYTES));
        for number in 0..keys {
            wire.memcached("set", &key(number), &value);
            wire.send_if_full();
        }
        wire.exchange(|_| ());
    } else {
        fill(server.port(), 0..keys, VALUE_BYTES, AN_HOUR);
    }
    server.resident_bytes() as f64 / keys as f64
}

pub fn per_key(scale_down: u64) -> Table {
    let products = [Product::Ringcache, Product::Valkey, Product::Redis, Product::Memcached];
    let [ours, valkey, redis, memcached] = products.map(Product::title);
    let mut table = Table::judged(&["Resident bytes", &ours, &valkey, &redis, &memcached]);
    let bytes = products.map(|product| bytes_per_key(product, KEYS / scale_down));
    let cells = bytes.map(|bytes| format!("{bytes:.0}"));
    table.judge("Per key, with a TTL", cells, bytes[0] / bytes[3], Target::AtMost(0.8));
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
    let mut table = Table::judged(&[&format!("`maxMemory` of {}", mebibytes(max_bytes)), "Resident", "Allowed"]);
    for (product, policy) in [(Product::Ringcache, "LRU"), (Product::Ringcache, "S3FIFO"), (Product::Valkey, "LRU")] {
        let server = product.start_with(max_bytes, policy, &[]);
        shift(&server, max_bytes);
        let target = if product == Product::Ringcache { Target::AtMost(1.0) } else { Target::None };
        for (when, bytes, allowed) in [
            ("at the end", server.resident_bytes(), max_bytes * 6 / 5 + (32 << 20)),
            ("at its peak", memory_bytes(server.pid(), "VmHWM"), sizing::container_bytes(max_bytes)),
        ] {
            let name = format!("{}, {policy}, {when}", product.title());
            table.judge(&name, [bytes, allowed].map(mebibytes), bytes as f64 / allowed as f64, target);
        }
    }
    table
}
