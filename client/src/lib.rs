//! Caching patterns for applications that keep a ringcache cluster in front of a database.
//!
//! ```no_run
//! # #[derive(serde::Serialize, serde::Deserialize)] struct User;
//! # struct Database;
//! # impl Database {
//! #     async fn find_user(&self, _: u64) -> std::io::Result<Option<User>> { Ok(None) }
//! #     async fn rename_user(&self, _: u64, _: &str) -> std::io::Result<()> { Ok(()) }
//! # }
//! # async fn example(db: Database, password: String) -> Result<(), ringcache::Error> {
//! use std::time::Duration;
//!
//! let client = ringcache::Client::builder(["redis://demo:6380"]).password(password).connect().await?;
//! let users = client.cache::<u64, User>("user:").ttl(Duration::from_secs(600)).build()?;
//!
//! // However many tasks and processes miss at once, one of them asks the database.
//! let user: Option<User> = users.get_or_load(&7, || db.find_user(7)).await?;
//!
//! // Writes, then invalidates. A slow reader cannot put the old name back.
//! users.update(&7, || db.rename_user(7, "Ada")).await?;
//! # Ok(()) }
//! ```
//!
//! | Type | Job |
//! |---|---|
//! | [`Client`] | One for the process: connections, the circuit breaker, the near cache, and retried invalidations. |
//! | [`Cache`] | Typed keys under one prefix: cache-aside, plain reads and writes, batches and [`Pipeline`]s. |
//! | [`Store`] | A cache and its [`Source`]: write-through, -around or -behind, warming, prefetch and a [`Guard`]. |
//!
//! All three are cheap to clone, and need a Tokio runtime. The `tls` feature, on by default, allows `rediss://`.
//!
//! # What a read sees
//!
//! [`Cache::get_or_load`] and [`Store::get`] reflect every update that had finished, in any process, before they
//! began. These loosen that:
//!
//! - With a [near cache](ClientBuilder::near_cache), another process's update shows when its invalidation arrives.
//! - With [replica reads](ClientBuilder::read_from_replicas), any update shows when the replica has it.
//! - An [invalidation that failed](Cache::invalidate) hides the old value from this process at once, and from the
//!   others when a retry succeeds.
//! - With [`WriteBehind`], other processes may see the old value until the source has the new one.
//! - A cluster with `writeConcern: Async` can lose its last invalidations when a primary crashes.
//!
//! # The stored format
//!
//! A key is its cache's prefix followed by its `Display` text. A value is a header and a body:
//!
//! | Bytes | Meaning |
//! |---|---|
//! | `C1` | A mark that begins neither UTF-8 nor MessagePack. |
//! | `01` | The format's version. |
//! | `00` | The source has no such key. Nothing follows. |
//! | or `01` | The value follows, as MessagePack with named fields. |
//! | or `02` | The MessagePack's length follows as four little-endian bytes, and then one LZ4 block of it. |
//!
//! Later releases will read this version. Loading reads replace a value that they cannot decode.

#![warn(missing_docs, missing_debug_implementations)]

mod cache;
mod client;
mod detach;
mod error;
mod format;
mod guard;
mod prefetch;
mod store;

pub use cache::{Cache, CacheBuilder, Pipeline};
pub use client::{Client, ClientBuilder, Stats};
pub use error::{BoxError, Cause, Error};
pub use guard::Guard;
pub use prefetch::{Pattern, Predictor};
pub use store::{Listing, Source, Store, StoreBuilder, Warmed, Warmer, Warming, WriteBehind};
