//! The part of the status about the cache's size, its contents and its clients.

use serde::Deserialize;

use super::{
    node::{Access, Route, get_json},
    text::{count, size},
};

const SHOWN_ROWS: usize = 5;

/// Each part is empty if the node is of an earlier release, or does not show it to this user.
#[derive(Clone, Debug, Default)]
pub struct Insights {
    pub advice: Option<String>,
    prefixes: Vec<Prefix>,
    busiest: Busiest,
}

#[derive(Deserialize)]
struct Sizing {
    advice: String,
}

#[derive(Deserialize)]
struct Prefixes {
    prefixes: Vec<Prefix>,
}

#[derive(Clone, Debug, Deserialize)]
struct Prefix {
    db: u8,
    prefix: String,
    keys: u64,
    bytes: u64,
    hits: u64,
    misses: u64,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct Busiest {
    clients: Vec<Load>,
    users: Vec<Load>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Load {
    user: String,
    address: String,
    name: String,
    requests_per_second: f64,
    bytes_per_second: f64,
}

impl Insights {
    pub async fn read(route: &impl Route, access: &Access) -> Self {
        let (sizing, prefixes, busiest) = tokio::join!(
            get_json::<Sizing>(route, access, "/cluster/sizing"),
            get_json::<Prefixes>(route, access, "/cluster/prefixes"),
            get_json::<Busiest>(route, access, "/cluster/clients"),
        );
        let prefixes = prefixes.map(|it| it.prefixes).unwrap_or_default();
        Self { advice: sizing.ok().map(|it| it.advice), prefixes, busiest: busiest.unwrap_or_default() }
    }

    /// Each table's heading and rows. The text is as it came from the node.
    pub fn tables(&self) -> [(&'static str, Vec<String>); 3] {
        let prefix = |row: &Prefix| {
            let ratio = (100 * row.hits).checked_div(row.hits + row.misses).map_or("-".into(), |it| format!("{it}%"));
            let place = if row.db == 0 { String::new() } else { format!("  in database {}", row.db) };
            format!("{:>10}  {:>10}  {ratio:>4}  {}{place}", size(row.bytes), count(row.keys), row.prefix)
        };
        let load = |row: &Load| {
            let who: Vec<_> = [&*row.address, &row.name, &row.user].into_iter().filter(|it| !it.is_empty()).collect();
            let (requests, bytes) = (row.requests_per_second.round() as u64, row.bytes_per_second as u64);
            format!("{:>10}  {:>10}  {}", count(requests), size(bytes), who.join(" "))
        };
        let Busiest { clients, users } = &self.busiest;
        let users = if users.len() > 1 { &users[..] } else { &[] };
        [
            (
                "    MEMORY        KEYS  HITS  LARGEST PREFIXES",
                self.prefixes.iter().take(SHOWN_ROWS).map(prefix).collect(),
            ),
            ("REQUESTS/S     BYTES/S  BUSIEST CLIENTS", clients.iter().take(SHOWN_ROWS).map(load).collect()),
            ("REQUESTS/S     BYTES/S  BUSIEST USERS", users.iter().take(SHOWN_ROWS).map(load).collect()),
        ]
    }
}
