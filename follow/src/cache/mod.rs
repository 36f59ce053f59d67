//! A whole cache, standalone or cluster, behind one way to run commands.

mod layout;
mod scan;
mod sentinel;
mod summary;
mod vitals;

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{
    FutureExt,
    future::{select_ok, try_join_all},
};
use layout::{Layout, Route};
use parking_lot::Mutex;
pub use summary::{Abilities, Summary};
use tokio::sync::OnceCell;
pub use vitals::Vitals;

use crate::{
    endpoint::Address,
    failure::{self, Failure, Reason, Side},
    pace::Pacer,
    wire::{Call, Connection, Dialer, Info, Reply},
};

const MAX_REDIRECTIONS: usize = 4;
/// Of the members that a cluster had, this many are tried if the one in the URL does not answer.
const MAX_FALLBACKS: usize = 8;

type Pool = HashMap<(Address, u8), Arc<OnceCell<Connection>>>;

/// Connections to a cache's primaries. When those are no longer the primaries, it fails and must be opened again.
pub struct Cache {
    pub dialer: Dialer,
    pub abilities: Abilities,
    /// Each has a connection for summaries, so that they do not wait behind values.
    primaries: Vec<(Address, Connection)>,
    clustered: bool,
    /// The Sentinel that named the primary, if one did.
    sentinel: Option<Connection>,
    layout: Mutex<Arc<Layout>>,
    /// A connection stays in one database, so that a failed `SELECT` can never send a write astray.
    pool: Mutex<Pool>,
    pacer: Option<Mutex<Pacer>>,
    /// Stands for the identity of a server that gives none, which is then the same only while connected.
    nonce: u64,
}

impl Cache {
    /// `members` is what the cluster had when it was last opened, and is brought up to date.
    pub async fn open(mut dialer: Dialer, members: &mut Vec<Address>, max_reads: Option<u32>) -> Result<Self, Failure> {
        let found = match discover(&dialer, dialer.address()).await {
            Err(failure) if failure.reason.is_transient() && !members.is_empty() => {
                rand::seq::SliceRandom::shuffle(&mut members[..], &mut rand::rng());
                let attempts = members.iter().take(MAX_FALLBACKS).map(|member| discover(&dialer, member).boxed());
                let found = select_ok(attempts).await.ok().map(|(found, _)| found);
                found.filter(|found| matches!(found, Found::Cluster(..))).ok_or(failure)?
            }
            found => found?,
        };
        let (clustered, layout, sentinel);
        (clustered, layout, *members, sentinel) = match found {
            Found::Cluster(layout, members) => (true, layout, members, None),
            Found::Server => (false, Layout::standalone(dialer.address().clone()), Vec::new(), None),
            Found::Sentinel(sentinel) => {
                (false, Layout::standalone(sentinel::primary(&sentinel, &dialer).await?), Vec::new(), Some(sentinel))
            }
        };
        if sentinel.is_none() && dialer.primary_name().is_some() {
            return Err(Failure::invalid(format!("the {}'s URL ends in #NAME, but it is no Sentinel", dialer.side())));
        }
        if !clustered {
            dialer.settle_on(&layout.primaries()[0]).await?;
        }
        let addresses = layout.primaries();
        let connections = try_join_all(addresses.iter().map(|address| dialer.dial(address, None))).await?;
        let abilities = Abilities::of(&connections[0], dialer.side()).await?;
        if !abilities.may_select {
            tracing::warn!("the user at the {} may not run SELECT, so only database 0 is followed", dialer.side());
        }
        Ok(Self {
            abilities,
            dialer,
            primaries: addresses.into_iter().zip(connections).collect(),
            clustered,
            sentinel,
            layout: Mutex::new(Arc::new(layout)),
            pool: Mutex::default(),
            pacer: max_reads.map(|rate| Mutex::new(Pacer::new(rate, Instant::now()))),
            nonce: rand::random(),
        })
    }

    pub fn side(&self) -> Side {
        self.dialer.side()
    }

    pub fn primaries(&self) -> impl Iterator<Item = &Address> {
        self.primaries.iter().map(|(address, _)| address)
    }

    /// Runs each call where its key is, and gives one reply for each.
    pub async fn run(&self, database: u8, calls: &[Call]) -> Result<Vec<Reply>, Failure> {
        if calls.is_empty() {
            return Ok(Vec::new());
        }
        if !self.clustered {
            return self.send(&self.primaries[0].0, database, &calls.iter().collect::<Vec<_>>()).await;
        }
        let (layout, mut owned) = (self.layout.lock().clone(), HashMap::<_, Vec<_>>::new());
        for (index, call) in calls.iter().enumerate() {
            owned.entry(layout.primary(call.slot)).or_default().push(index);
        }
        let direct = |(address, indices): (&Address, _)| (Route { address: address.clone(), asking: false }, indices);
        let mut routes: HashMap<_, _> = owned.into_iter().map(direct).collect();
        let mut replies = vec![Reply::Nil; calls.len()];
        for _ in 0..=MAX_REDIRECTIONS {
            let sent = routes.drain().map(|(route, indices)| self.send_routed(route, database, calls, indices));
            for (asked, answers) in try_join_all(sent.collect::<Vec<_>>()).await? {
                for (index, reply) in answers {
                    if let Some(route) = Route::redirection(&reply, &asked) {
                        routes.entry(route).or_default().push(index);
                    }
                    replies[index] = reply;
                }
            }
        }
        Ok(replies)
    }

    pub async fn run_one(&self, database: u8, call: Call) -> Result<Reply, Failure> {
        Ok(self.run(database, &[call]).await?.pop().unwrap_or(Reply::Nil))
    }

    async fn send_routed(
        &self,
        Route { address, asking }: Route,
        database: u8,
        calls: &[Call],
        indices: Vec<usize>,
    ) -> Result<(Address, Vec<(usize, Reply)>), Failure> {
        let preface = asking.then(|| Call::new("ASKING", &[]));
        let pipeline: Vec<_> = indices.iter().flat_map(|&index| preface.iter().chain([&calls[index]])).collect();
        let replies = self.send(&address, database, &pipeline).await?;
        let replies = replies.into_iter().skip(asking.into()).step_by(1 + usize::from(asking));
        Ok((address, indices.into_iter().zip(replies).collect()))
    }

    async fn send(&self, address: &Address, database: u8, calls: &[&Call]) -> Result<Vec<Reply>, Failure> {
        let wait = self.book(calls.len());
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        let cell = self.pool.lock().entry((address.clone(), database)).or_default().clone();
        let replies = cell.get_or_try_init(|| self.connect(address, database)).await?.send(calls).await?;
        self.book(replies.iter().map(Reply::size).sum::<usize>() >> 10);
        Ok(replies)
    }

    fn book(&self, reads: usize) -> Duration {
        self.pacer.as_ref().map_or(Duration::ZERO, |pacer| pacer.lock().book(reads, Instant::now()))
    }

    async fn connect(&self, address: &Address, database: u8) -> Result<Connection, Failure> {
        let connection = self.dialer.dial(address, None).await?;
        if database != 0 {
            connection.demand("SELECT", &[database.to_string().as_bytes()]).await?;
        }
        // Where the server has it, this keeps a sweep from making every key look recently used.
        connection.ask("CLIENT", &[b"NO-TOUCH", b"ON"]).await?;
        Ok(connection)
    }

    /// Servers and firewalls close connections that are idle.
    pub async fn keep_alive(&self) -> Result<(), Failure> {
        let cells: Vec<_> = self.pool.lock().values().cloned().collect();
        let pings: Vec<_> = cells.iter().filter_map(|cell| Some(cell.get()?.ask("PING", &[]))).collect();
        try_join_all(pings).await.map(drop)
    }

    /// Also learns which slots have moved.
    pub async fn summary(&self) -> Result<Summary, Failure> {
        self.refresh_layout().await?;
        let asked = self.primaries.iter().map(|(_, it)| summary::ask(it, self.side(), self.abilities.databases));
        let (counts, infos): (Vec<_>, Vec<_>) = try_join_all(asked).await?.into_iter().unzip();
        let mut summary = Summary { vitals: self.vitals_from(&infos), ..Summary::default() };
        for (database, keys) in counts.into_iter().flatten() {
            let total = summary.keys.entry(database).or_default();
            *total = total.saturating_add(keys);
        }
        Ok(summary)
    }

    /// The same as in a summary, at less cost.
    pub async fn vitals(&self) -> Result<Vitals, Failure> {
        self.refresh_layout().await?;
        Ok(self.vitals_from(&self.infos(&[]).await?))
    }

    pub async fn infos(&self, sections: &[&[u8]]) -> Result<Vec<Info>, Failure> {
        try_join_all(self.primaries.iter().map(|(_, it)| Info::of(it, sections)).collect::<Vec<_>>()).await
    }

    /// For a command that any of the servers can answer.
    pub async fn ask(&self, name: &str, arguments: &[&[u8]]) -> Result<Reply, Failure> {
        self.primaries[0].1.ask(name, arguments).await
    }

    fn vitals_from(&self, infos: &[Info]) -> Vitals {
        Vitals::of(infos, BuildHasherDefault::<DefaultHasher>::default().hash_one(&**self.layout.lock()), self.nonce)
    }

    /// Fails if they are not what they were when the cache was opened. A rolling upgrade can bring more.
    pub async fn check_abilities(&self) -> Result<(), Failure> {
        let are_the_same = Abilities::of(&self.primaries[0].1, self.side()).await? == self.abilities;
        if are_the_same { Ok(()) } else { Err(Failure::unavailable(self.side(), "its commands have changed")) }
    }

    async fn refresh_layout(&self) -> Result<(), Failure> {
        if let Some(sentinel) = &self.sentinel
            && sentinel::primary(sentinel, &self.dialer).await? != self.primaries[0].0
        {
            return Err(Failure::unavailable(self.side(), "its Sentinel has named another primary"));
        }
        if self.clustered {
            let (address, connection) = &self.primaries[0];
            let layout = Layout::parse(&connection.demand("CLUSTER", &[b"SLOTS"]).await?, address);
            let same = layout.filter(|(layout, _)| layout.primaries().iter().eq(self.primaries()));
            let (layout, _) = same.ok_or_else(|| Failure::unavailable(self.side(), "its primaries have changed"))?;
            *self.layout.lock() = Arc::new(layout);
        }
        Ok(())
    }
}

/// What answers at an address.
enum Found {
    Server,
    /// With its members.
    Cluster(Layout, Vec<Address>),
    Sentinel(Connection),
}

async fn discover(dialer: &Dialer, address: &Address) -> Result<Found, Failure> {
    let (connection, side) = (dialer.dial(address, None).await?, dialer.side());
    connection.demand("PING", &[]).await?;
    let info = Info::of(&connection, &[]).await?;
    match connection.ask("CLUSTER", &[b"SLOTS"]).await? {
        _ if info.is_sentinel() => Ok(Found::Sentinel(connection)),
        Reply::Error(error) if failure::is_transient(&error) => Err(Failure::unavailable(side, error)),
        Reply::Error(error) if info.get("cluster_enabled") == Some("1") => Err(Failure::new(
            Reason::Unsupported,
            format!("the {side} is a cluster, but refuses CLUSTER SLOTS: {error}"),
        )),
        Reply::Error(_) => Ok(Found::Server),
        slots => {
            let (layout, members) =
                Layout::parse(&slots, address).ok_or_else(|| Failure::unavailable(side, "it has no slots"))?;
            Ok(Found::Cluster(layout, members))
        }
    }
}
