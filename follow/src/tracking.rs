//! Has each of the source's primaries announce the names of the keys that change.

use futures::future::try_join_all;

use crate::{
    cache::Cache,
    endpoint::Address,
    failure::Failure,
    wire::{Call, Connection, Dialer, Listener},
};

/// Connections with broadcast tracking. While all are open, no change goes unannounced.
pub struct Tracking {
    connections: Vec<Connection>,
}

impl Tracking {
    pub async fn start(source: &Cache, prefixes: &[Vec<u8>], listener: Listener) -> Result<Self, Failure> {
        let started = source.primaries().map(|address| track(&source.dialer, address, prefixes, listener.clone()));
        Ok(Self { connections: try_join_all(started.collect::<Vec<_>>()).await?.into_iter().flatten().collect() })
    }

    /// Ends once the changes made before it have been announced. Redis announces them at the end of a turn of its event
    /// loop, so one round trip would not do.
    pub async fn catch_up(&self) -> Result<(), Failure> {
        for _ in 0..2 {
            try_join_all(self.connections.iter().map(|it| it.demand("PING", &[])).collect::<Vec<_>>()).await?;
        }
        Ok(())
    }
}

async fn track(
    dialer: &Dialer,
    address: &Address,
    prefixes: &[Vec<u8>],
    listener: Listener,
) -> Result<Vec<Connection>, Failure> {
    let mut connections = vec![dialer.dial(address, Some(listener)).await?];
    let mut words: Vec<&[u8]> = vec![b"TRACKING", b"ON", b"BCAST"];
    words.extend(prefixes.iter().flat_map(|prefix| [b"PREFIX", &prefix[..]]));
    let id;
    if connections[0].ask("HELLO", &[b"3"]).await?.error().is_some() {
        // RESP2 has no pushes. One connection subscribes, and a second has its invalidations sent there.
        id = connections[0].demand("CLIENT", &[b"ID"]).await?.integer().unwrap_or_default().to_string();
        connections[0].demand("SUBSCRIBE", &[b"__redis__:invalidate"]).await?;
        words.extend([b"REDIRECT", id.as_bytes()]);
        connections.insert(0, dialer.dial(address, None).await?);
    }
    match connections[0].send(&[&Call::new("CLIENT", &words)]).await?[0].error() {
        Some(error) => Err(Failure::refused(dialer.side(), "CLIENT TRACKING", error)),
        None => Ok(connections),
    }
}
