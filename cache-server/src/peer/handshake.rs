//! Opens peer connections, in both directions: TLS if there is any, and then the proof of the cluster's secret.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use ringcache_node::{replication, routing::forward, tracking::Notices};
use ringcache_topology::handshake::{self, Credentials, Dialer, HandshakeError, Listener, Purpose};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::wire::{self, FrameReader, FrameWriter};
use crate::{secret::SecretFile, tls::Tls};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);

fn max_frame_bytes(purpose: Purpose) -> usize {
    match purpose {
        Purpose::Control => ringcache_topology::control::MAX_FRAME_BYTES,
        Purpose::Forward => forward::MAX_FRAME_BYTES,
        Purpose::Changes | Purpose::Messages => Notices::MAX_FRAME_BYTES,
        Purpose::Follow => replication::MAX_FRAME_BYTES,
    }
}

/// What a node proves itself with on the peer port.
pub struct Connector {
    pub cluster_uid: String,
    /// `None` on a node outside any cluster.
    pub secret: Option<SecretFile>,
    pub tls: Arc<Tls>,
}

impl Connector {
    fn credentials(&self) -> io::Result<Credentials> {
        let secret = self.secret.as_ref().ok_or(io::ErrorKind::Unsupported)?.current();
        Ok(Credentials { cluster_uid: self.cluster_uid.clone(), secret })
    }

    pub(super) async fn dial(&self, address: SocketAddr, purpose: Purpose) -> io::Result<(FrameReader, FrameWriter)> {
        let shake = async {
            let mut stream =
                self.tls.dial_peer(|| async move { wire::tune(TcpStream::connect(address).await?) }).await?;
            stream.write_all(&handshake::OPENING).await?;
            stream.flush().await?;
            let mut greeting = match stream.read_u32().await? as usize {
                length @ ..=handshake::MAX_FRAME_BYTES => vec![0; length],
                _ => return Err(io::Error::other(HandshakeError::Malformed)),
            };
            stream.read_exact(&mut greeting).await?;
            let (dialer, hello) =
                Dialer::answer(&self.credentials()?, purpose, rand::random(), &greeting).map_err(io::Error::other)?;
            stream.write_all(&handshake::after_opening(hello).map_err(io::Error::other)?).await?;
            stream.flush().await?;
            let (mut reader, writer) = wire::split(stream, handshake::MAX_FRAME_BYTES);
            dialer.finish(&reader.next().await?).map_err(io::Error::other)?;
            reader.allow(max_frame_bytes(purpose));
            Ok((reader, writer))
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, shake).await?
    }

    pub(super) async fn admit(&self, stream: TcpStream) -> io::Result<(Purpose, FrameReader, FrameWriter)> {
        let shake = async {
            let stream = self.tls.accept_peer(wire::tune(stream)?).await?;
            let (mut reader, mut writer) = wire::split(stream, handshake::MAX_FRAME_BYTES);
            let (listener, greeting) = Listener::greet(rand::random());
            writer.send(&greeting).await?;
            let (verdict, outcome) = listener.judge(&self.credentials()?, &reader.next().await?);
            writer.send(&verdict).await?;
            let purpose = outcome.map_err(io::Error::other)?;
            reader.allow(max_frame_bytes(purpose));
            Ok((purpose, reader, writer))
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, shake).await?
    }
}
