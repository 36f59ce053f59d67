//! Four demonstrations, over a PostgreSQL server and local clusters that this program starts and stops.
//!
//! ```sh
//! scripts/need initdb && cargo build --workspace --bins
//! cargo run -p ringcache --example postgres [stampede] [races] [absent] [outage]
//! ```
//!
//! Each checks what it shows, and `cargo test` runs them all. `items.rs` is the part that an application would write.

mod absent;
mod items;
mod outage;
mod races;
mod server;
mod stampede;

use std::time::Duration;

use anyhow::{Result, ensure};
use items::Items;
use ringcache::{Client, ClientBuilder};
use ringcache_e2e::local::LocalCluster;

const NAMES: [&str; 4] = ["stampede", "races", "absent", "outage"];
/// For timeouts and leases that must not run out on a busy machine.
const PATIENCE: Duration = Duration::from_secs(120);

fn seed(cluster: &LocalCluster) -> String {
    format!("redis://127.0.0.1:{}", cluster.primary(0).ports.cluster)
}

fn patient_client(seed: &str) -> ClientBuilder {
    Client::builder([seed]).timeout(PATIENCE)
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [role, seed, database] = &arguments[..]
        && role == stampede::READER
    {
        return stampede::read(seed, database).await;
    }
    let has_option = |option| arguments.iter().any(|it| it == option);
    if has_option("--list") {
        // This is how cargo-nextest learns of the tests. None of them is ignored.
        NAMES.iter().filter(|_| !has_option("--ignored")).for_each(|name| println!("{name}: test"));
        return Ok(());
    }
    // `cargo test` passes on its options, and filters that are meant for other tests.
    let wanted: Vec<_> =
        arguments.iter().map(String::as_str).filter(|it| !cfg!(test) || !it.starts_with('-')).collect();
    ensure!(cfg!(test) || wanted.iter().all(|it| NAMES.contains(it)), "the demonstrations are {}", NAMES.join(", "));
    let chosen: Vec<_> = NAMES.into_iter().filter(|name| wanted.is_empty() || wanted.contains(name)).collect();
    if chosen.is_empty() {
        return Ok(());
    }

    let postgres = server::Postgres::start()?;
    let cluster = LocalCluster::start("shards: 3, replicasPerShard: 0");
    for name in chosen {
        let items = Items::connect(&postgres.address).await?;
        items.reset().await?;
        let shown = match name {
            "stampede" => stampede::show(&seed(&cluster), &postgres.address, items).await,
            "races" => races::show(&seed(&cluster), items).await,
            "absent" => absent::show(&seed(&cluster), items).await,
            _ => outage::show(items).await,
        };
        println!("{name}: {}", shown.map_err(|error| error.context(name))?);
    }
    Ok(())
}
