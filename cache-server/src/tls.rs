//! TLS from a folder whose files may be replaced while the node runs. Connections keep what they began with.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use parking_lot::RwLock;
use ringcache_topology::tls::{self, Identity, TlsError};
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsAcceptor, TlsConnector, TlsStream,
    rustls::{ServerConfig, pki_types::UnixTime},
};
use tokio_util::either::Either;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer with TLS speaks at once. One of the previous release that has none waits to be greeted.
const PEER_FIRST_BYTE_TIMEOUT: Duration = Duration::from_millis(250);
/// The first byte of a TLS connection.
const HANDSHAKE_RECORD: u8 = 0x16;

/// A connection, with or without TLS.
pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Why the folder of certificates cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0}: {1}")]
    Unusable(PathBuf, TlsError),
}

struct Loaded {
    files: [Vec<u8>; 3],
    allows_plaintext: bool,
    clients: Arc<ServerConfig>,
    peers: Option<Identity>,
}

/// Without a folder, connections are left as they are.
#[derive(Default)]
pub struct Tls {
    folder: Option<PathBuf>,
    /// A node without peers needs no `ca.crt`.
    has_peers: bool,
    loaded: RwLock<Option<Arc<Loaded>>>,
}

impl Tls {
    pub fn open(folder: Option<PathBuf>, has_peers: bool) -> Result<Self, FolderError> {
        let tls = Self { folder, has_peers, loaded: RwLock::default() };
        tls.reload().map(|()| tls)
    }

    /// After an error, such as a key that is there before its certificate, everything stays as it was.
    pub fn reload(&self) -> Result<(), FolderError> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let read = |name| std::fs::read(folder.join(name)).map_err(|it| FolderError::Unreadable(folder.join(name), it));
        let files = [read("tls.crt")?, read("tls.key")?, if self.has_peers { read("ca.crt")? } else { Vec::new() }];
        let (before, allows_plaintext) = (self.current(), folder.join(tls::ALLOW_PLAINTEXT_FILE).exists());
        if before.as_ref().is_some_and(|loaded| loaded.files == files && loaded.allows_plaintext == allows_plaintext) {
            return Ok(());
        }
        let ([certificate, key, authority], unusable) = (&files, |error| FolderError::Unusable(folder.clone(), error));
        let clients = tls::for_clients(certificate, key).map_err(unusable)?;
        let peers = self.has_peers.then(|| {
            Identity::from_pem(certificate, key, authority).and_then(|it| it.check(UnixTime::now()).map(|()| it))
        });
        let peers = peers.transpose().map_err(unusable)?;
        *self.loaded.write() = Some(Arc::new(Loaded { files, allows_plaintext, clients, peers }));
        if before.is_some() {
            tracing::info!(folder = %folder.display(), allows_plaintext, "took up a new certificate");
        }
        Ok(())
    }

    fn current(&self) -> Option<Arc<Loaded>> {
        self.loaded.read().clone()
    }

    /// What to answer the connection with, or `None` if it goes without TLS.
    async fn settings_for(&self, stream: &TcpStream, longest_wait: Duration) -> Option<Arc<Loaded>> {
        let loaded = self.current()?;
        let mut first = [HANDSHAKE_RECORD];
        if loaded.allows_plaintext {
            Box::pin(tokio::time::timeout(longest_wait, stream.peek(&mut first))).await.ok()?.ok()?;
        }
        (first == [HANDSHAKE_RECORD]).then_some(loaded)
    }

    pub async fn accept_client(&self, stream: TcpStream) -> io::Result<Stream> {
        let loaded = self.settings_for(&stream, HANDSHAKE_TIMEOUT).await;
        accept(loaded.map(|loaded| loaded.clients.clone()), stream).await
    }

    pub async fn accept_peer(&self, stream: TcpStream) -> io::Result<Stream> {
        let loaded = self.settings_for(&stream, PEER_FIRST_BYTE_TIMEOUT).await;
        accept(loaded.and_then(|loaded| Some(loaded.peers.as_ref()?.listener())), stream).await
    }

    /// Connects a second time if the peer turns out to have no TLS and that is allowed.
    pub async fn dial_peer<F>(&self, connect: impl Fn() -> F) -> io::Result<Stream>
    where
        F: Future<Output = io::Result<TcpStream>>,
    {
        let stream = connect().await?;
        let settings = self.current().and_then(|it| Some((it.peers.as_ref()?.dialer(), it.allows_plaintext)));
        let Some((config, allows_plaintext)) = settings else { return Ok(Either::Left(stream)) };
        match Box::pin(TlsConnector::from(config).connect(tls::peer_name(), stream)).await {
            Err(error) if allows_plaintext && tls::may_be_plaintext(&error) => connect().await.map(Either::Left),
            secured => Ok(Either::Right(Box::new(secured?.into()))),
        }
    }
}

async fn accept(config: Option<Arc<ServerConfig>>, stream: TcpStream) -> io::Result<Stream> {
    let Some(config) = config else { return Ok(Either::Left(stream)) };
    // Boxed, so that connections without TLS do not carry its state.
    let handshake = Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)));
    Ok(Either::Right(Box::new(handshake.await??.into())))
}
