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

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0}: {1}")]
    Unusable(PathBuf, TlsError),
}

struct Loaded {
    files: [Vec<u8>; 3],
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
        let before = self.current();
        if before.as_ref().is_some_and(|loaded| loaded.files == files) {
            return Ok(());
        }
        let ([certificate, key, authority], unusable) = (&files, |error| FolderError::Unusable(folder.clone(), error));
        let clients = tls::for_clients(certificate, key).map_err(unusable)?;
        let peers = self.has_peers.then(|| {
            Identity::from_pem(certificate, key, authority).and_then(|it| it.check(UnixTime::now()).map(|()| it))
        });
        let peers = peers.transpose().map_err(unusable)?;
        *self.loaded.write() = Some(Arc::new(Loaded { files, clients, peers }));
        if before.is_some() {
            tracing::info!(folder = %folder.display(), "took up a new certificate");
        }
        Ok(())
    }

    fn current(&self) -> Option<Arc<Loaded>> {
        self.loaded.read().clone()
    }

    pub async fn accept_client(&self, stream: TcpStream) -> io::Result<Stream> {
        accept(self.current().map(|loaded| loaded.clients.clone()), stream).await
    }

    pub async fn accept_peer(&self, stream: TcpStream) -> io::Result<Stream> {
        accept(self.current().and_then(|loaded| Some(loaded.peers.as_ref()?.listener())), stream).await
    }

    pub async fn dial_peer(&self, stream: TcpStream) -> io::Result<Stream> {
        let config = self.current().and_then(|loaded| Some(loaded.peers.as_ref()?.dialer()));
        let Some(config) = config else { return Ok(Either::Left(stream)) };
        let stream = Box::pin(TlsConnector::from(config).connect(tls::peer_name(), stream)).await?;
        Ok(Either::Right(Box::new(stream.into())))
    }
}

async fn accept(config: Option<Arc<ServerConfig>>, stream: TcpStream) -> io::Result<Stream> {
    let Some(config) = config else { return Ok(Either::Left(stream)) };
    // Boxed, so that connections without TLS do not carry its state.
    let handshake = Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)));
    Ok(Either::Right(Box::new(handshake.await??.into())))
}
