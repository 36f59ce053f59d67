//! For seeded rules, each command of the table is allowed exactly where Valkey allows it.

use std::{collections::BTreeSet, fs};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use ringcache_e2e::process::connect;
use ringcache_topology::users::CATEGORIES;

use crate::{real_server, standalone, wire::Wire};

const USERS: usize = 40;

/// The requests whose keys or subcommands cannot be made up from the arity. `K` is a key, `C` a channel and `D` a database.
#[rustfmt::skip]
const FORMS: &[&str] = &[
    "set K v", "set K v get", "bitfield K get u8 0", "bitfield K set u8 0 1", "bitop and K K K", "mset K v K v", "msetnx K v K v",
    "msetex 2 K v K v", "sintercard 2 K K", "zintercard 2 K K", "zunion 2 K K", "zinter 2 K K", "zdiff 2 K K", "zunionstore K 2 K K",
    "zinterstore K 2 K K", "zdiffstore K 2 K K", "zmpop 2 K K min", "lmpop 2 K K left", "bzmpop 0 2 K K min", "blmpop 0 2 K K left",
    "xread streams K K 0 0", "xreadgroup group g c streams K 0", "xgroup create K g 0", "xinfo stream K", "object encoding K",
    "memory usage K", "memory stats", "eval s 1 K", "evalsha s 1 K", "eval_ro s 1 K", "evalsha_ro s 1 K", "script load s", "sort K",
    "sort K store K", "pfmerge K K", "georadius K 0 0 1 m", "georadius K 0 0 1 m store K", "georadiusbymember K m 1 m storedist K",
    "select D", "move K D", "copy K K", "copy K K db D", "publish C m", "spublish C m", "subscribe C C", "ssubscribe C", "psubscribe C",
    "unsubscribe C", "pubsub channels", "client id", "client list", "client kill id 1", "client setname n", "config get x",
    "slowlog len", "latency latest", "acl whoami", "acl list", "acl cat", "module list", "cluster info", "command count",
];

/// Valkey lacks these. It lets HGETEX change a deadline with only the right to read, which Redis does not.
fn differs(name: &str) -> bool {
    name.contains('.') || ["delex", "digest", "hgetex"].contains(&name)
}

fn draw_rules(rng: &mut StdRng, names: &[String]) -> String {
    let mut rules =
        vec!["on".to_string(), "nopass".into(), ["+@all", "+@all", "-@all"].choose(rng).unwrap().to_string()];
    let categories: Vec<_> = CATEGORIES.split(' ').map(|name| format!("@{name}")).collect();
    for _ in 0..rng.random_range(0..6) {
        let name = match rng.random_range(0..8) {
            0 => ["client|list", "client|id", "config|get", "xinfo|stream"].choose(rng).unwrap().to_string(),
            1 | 2 => names.choose(rng).unwrap().clone(),
            _ => categories.choose(rng).unwrap().clone(),
        };
        rules.push(format!("{}{name}", ['+', '-'].choose(rng).unwrap()));
    }
    let others = ["~a:*", "%R~b:*", "%W~c:?", "%W~b:1", "~[cd]:2", "&a:*", "&b:1", "db=0,1"];
    rules.extend(others.into_iter().filter(|_| rng.random_bool(0.7)).map(String::from));
    rules.join(" ")
}

#[test]
fn every_command_is_allowed_where_valkey_allows_it() {
    let (listed, ports) = standalone(&[]);
    let table: Vec<Vec<redis::Value>> =
        redis::cmd("COMMAND").query(&mut connect("127.0.0.1", ports.base).unwrap()).unwrap();
    drop(listed);
    let row = |row: &Vec<redis::Value>| -> (String, i64) {
        (redis::from_redis_value_ref(&row[0]).unwrap(), redis::from_redis_value_ref(&row[1]).unwrap())
    };
    let table: Vec<_> = table.iter().map(row).filter(|(name, _)| !differs(name)).collect();
    let names: Vec<_> = table.iter().map(|(name, _)| name.clone()).collect();
    let made_up = table.iter().filter(|(name, _)| !FORMS.iter().any(|form| form.starts_with(&format!("{name} "))));
    let made_up = made_up.map(|(name, arity)| format!("{name}{}", " K".repeat(arity.unsigned_abs() as usize - 1)));
    let forms: Vec<_> = made_up.chain(FORMS.iter().map(ToString::to_string)).collect();

    let (rng, file) = (&mut StdRng::seed_from_u64(1), tempfile::NamedTempFile::new().unwrap());
    let users: Vec<_> = (0..USERS).map(|number| format!("u{number} {}", draw_rules(rng, &names))).collect();
    fs::write(&file, users.iter().map(|user| format!("user {user}\n")).collect::<String>()).unwrap();
    let (ours, theirs) = (standalone(&["--users-file", file.path().to_str().unwrap()]), real_server("valkey"));
    let (mut ringcache, mut valkey) = (Wire::to(ours.1.base), Wire::to(theirs.1.base));
    let (mut differences, mut allowed) = (BTreeSet::new(), 0);
    for (number, user) in users.iter().enumerate() {
        valkey.expect(&[(&format!("ACL SETUSER {user}"), "+OK")]);
        for form in &forms {
            let fill = |word| match word {
                "K" | "C" => *["a:1", "a:2", "a:*", "b:1", "c:1", "c:2", "e:1"].choose(rng).unwrap(),
                "D" => *["1", "2"].choose(rng).unwrap(),
                _ => word,
            };
            let line = format!("ACL DRYRUN u{number} {}", form.split(' ').map(fill).collect::<Vec<_>>().join(" "));
            let (got, expected) = (ringcache.run(&line), valkey.run(&line));
            assert!(!got.starts_with('-'), "{line}: {got}");
            allowed += usize::from(got == "+OK");
            if (got == "+OK") != (expected == "+OK") {
                differences.insert(format!("{line}: {got}, but Valkey says {expected}; {user}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", Vec::from_iter(differences).join("\n"));
    assert!(allowed > USERS * forms.len() / 5 && allowed < USERS * forms.len() * 4 / 5);
}
