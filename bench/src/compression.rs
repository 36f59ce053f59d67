//! Real documents in a cache with `compression: Auto`.
//!
//! A folder has them as `NAME.ndjson` or `NAME.ndjson.xz`, one a line. They are repeated under new keys to fill a cache,
//! so a dictionary could learn them by heart. One row is therefore of records that the dictionary has never seen.

use std::{fs, path::Path, process::Command, thread, time::Duration};

use ringcache_store::{Authority, Deadline, Limits, Store};
use ringcache_topology::Slot;

use crate::{
    load::{AN_HOUR, KEYS, Load, Wire, in_turns, key},
    report::{Table, thousands},
    servers::{Product, ROOMY, Running},
};

/// A file's name and its records.
pub type Values = (String, Vec<Vec<u8>>);

pub fn read_all(folder: &Path) -> Result<Vec<Values>, String> {
    let mut all = Vec::new();
    for file in fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?.flatten() {
        let file_name = file.file_name().to_string_lossy().into_owned();
        let Some((name, "" | ".xz")) = file_name.rsplit_once(".ndjson") else { continue };
        // With these flags xz passes on a file that is not compressed.
        let output =
            Command::new("xz").arg("-dcf").arg(file.path()).output().map_err(|error| format!("xz: {error}"))?;
        let lines = output.stdout.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        let records: Vec<_> = lines.filter(|line| !line.is_empty()).map(<[u8]>::to_vec).collect();
        if !output.status.success() || records.len() < 2 {
            return Err(format!("{file_name} cannot be unpacked, or has fewer than two lines"));
        }
        all.push((name.to_owned(), records));
    }
    all.sort();
    if all.is_empty() { Err(format!("{} has no .ndjson or .ndjson.xz file", folder.display())) } else { Ok(all) }
}

fn filled(product: Product, flags: &[&str], keys: u64, records: &[Vec<u8>]) -> Running {
    let server = product.start_with(ROOMY, "LRU", flags);
    let mut wire = Wire::to(server.port());
    for (number, record) in (0..keys).zip(records.iter().cycle()) {
        wire.resp(&[b"SET", key(number).as_bytes(), record], AN_HOUR);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
    // A pass over the stored values may still be under way, and freed memory is returned after a second.
    let mut before = u64::MAX;
    while std::mem::replace(&mut before, server.number("used_memory")) != before {
        thread::sleep(Duration::from_secs(2));
    }
    server
}

/// What an entry counts for when its dictionary was trained on the even records: of those, and of the odd ones.
fn seen_and_unseen(records: &[Vec<u8>]) -> [f64; 2] {
    const ENTRIES: u64 = 20_000;
    let store = Store::new(Limits { max_bytes: ROOMY, max_entries: None }, |key| Slot::of(key).number());
    let fill = |first: usize| {
        let (mut session, mut bytes) = (store.session(0, Authority::Own, ()), 0);
        for (name, record) in (0..ENTRIES).map(key).zip(records[first..].iter().step_by(2).cycle()) {
            let key = store.key(name.as_bytes());
            let mut txn = session.lock([key.place.slot()]);
            txn.put(key, record, Deadline::NEVER).expect("room");
            bytes += txn.peek(key).expect("a stored key").footprint_bytes();
        }
        bytes as f64 / ENTRIES as f64
    };
    fill(0);
    store.set_compression(true);
    store.sample(0).improve_on(None).and_then(|dictionary| store.adopt(dictionary));
    [0, 1].map(fill)
}

pub fn run(files: &[Values], scale_down: u64) -> Table {
    let (keys, auto) = (KEYS / scale_down, ["--compression", "auto"]);
    let mut table = Table::with_ratio(&["", "ringcache, `Auto`", "Compared with"]);
    let valkey = Product::Valkey.title();
    let rates = |servers: &[Running; 2], load: Load| -> [f64; 2] {
        in_turns(|turn| load.per_cpu_second(servers[turn].port(), &[servers[turn].pid()])).rates()
    };
    let load = |command| Load { requests: 300_000 / scale_down, ..Load::new(command, 32, scale_down) };
    let per_gib = |bytes: f64| f64::from(1 << 30) / bytes;
    for (name, records) in files {
        let servers = [filled(Product::Ringcache, &auto, keys, records), filled(Product::Valkey, &[], keys, records)];
        let bytes = servers.each_ref().map(|server| server.resident_bytes() as f64 / keys as f64);
        let [seen, unseen] = seen_and_unseen(records);
        for (which, ours) in [("", bytes[0]), (" that the dictionary has not seen", bytes[0] + unseen - seen)] {
            let entries = [ours, bytes[1]].map(per_gib);
            let title = format!("`{name}`: entries{which} in a resident GiB, beside {valkey}");
            table.compare(&title, entries.map(thousands), entries[0] / entries[1]);
        }
        let rates = rates(&servers, load("GET"));
        table.compare(&format!("`{name}`: GET, beside {valkey}"), rates.map(thousands), rates[0] / rates[1]);
    }

    // No line break, so that it is one line of a reply.
    let random = |_| (0..400).map(|_| rand::random_range(b'\n' + 1..=u8::MAX)).collect();
    let noise: Vec<Vec<u8>> = (0..keys.min(100_000)).map(random).collect();
    let servers = [&auto[..], &[]].map(|flags| filled(Product::Ringcache, flags, keys, &noise));
    let entries = servers.each_ref().map(|server| per_gib(server.resident_bytes() as f64 / keys as f64));
    table.compare(
        "Random bytes: entries in a resident GiB, beside `Off`",
        entries.map(thousands),
        entries[0] / entries[1],
    );
    let rates = rates(&servers, load("GET"));
    table.compare("Random bytes: GET, beside `Off`", rates.map(thousands), rates[0] / rates[1]);
    table
}
