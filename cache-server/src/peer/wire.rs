//! Frames on a socket. Unlike a `Framed`, it gives back the memory of a large frame and does not copy one to send it.

use std::{io, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
use ringcache_node::budget::Claim;
use rustix::net::sockopt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::meter::Meter;
use crate::tls::Stream;

const LENGTH_BYTES: usize = 4;
const BUFFER_BYTES: usize = 64 << 10;
/// A peer that vanishes without a word is noticed after this, so that its connections do not pile up.
const KEEPALIVE: Duration = Duration::from_secs(30);

pub fn tune(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
    Ok(stream)
}

pub fn split(stream: Stream, max_frame_bytes: usize) -> (FrameReader, FrameWriter) {
    let (read, write) = match stream {
        Either::Left(plain) => {
            let (read, write) = plain.into_split();
            (Either::Left(read), Either::Left(write))
        }
        Either::Right(secure) => {
            let (read, write) = tokio::io::split(secure);
            (Either::Right(read), Either::Right(write))
        }
    };
    (
        FrameReader { socket: read, max_frame_bytes, claim: None, buffer: BytesMut::new(), meter: None },
        FrameWriter { socket: write, buffer: Vec::new(), meter: None },
    )
}

/// The receiving half of a connection to the peer port.
pub struct FrameReader {
    socket: Either<OwnedReadHalf, ReadHalf<Box<TlsStream<TcpStream>>>>,
    max_frame_bytes: usize,
    /// For a frame that is larger than the buffer usually is.
    claim: Option<Claim>,
    buffer: BytesMut,
    pub(super) meter: Option<Meter>,
}

impl FrameReader {
    pub fn allow(&mut self, max_frame_bytes: usize) {
        self.max_frame_bytes = max_frame_bytes;
    }

    /// From now on a large frame is read only once the budget has room for it. The claim lasts until
    /// [`FrameReader::release`].
    pub fn charge_to(&mut self, claim: Claim) {
        self.claim = Some(claim);
    }

    pub fn release(&mut self) {
        self.claim.iter_mut().for_each(|claim| claim.set(0));
    }

    /// The size of the next frame with its length, if that has arrived.
    fn announced_bytes(&self) -> io::Result<Option<usize>> {
        match self.buffer.first_chunk().map(|&length| u32::from_be_bytes(length) as usize) {
            Some(bytes) if bytes > self.max_frame_bytes => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "frame size too big"))
            }
            bytes => Ok(bytes.map(|bytes| LENGTH_BYTES + bytes)),
        }
    }

    /// A frame that has already arrived.
    pub fn buffered(&mut self) -> io::Result<Option<Bytes>> {
        let Some(bytes) = self.announced_bytes()?.filter(|&bytes| bytes <= self.buffer.len()) else { return Ok(None) };
        let mut frame = self.buffer.split_to(bytes);
        if bytes > 2 * BUFFER_BYTES {
            // The frame is then the only owner of its memory.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        frame.advance(LENGTH_BYTES);
        Ok(Some(frame.freeze()))
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            if let Some(frame) = self.buffered()? {
                return Ok(frame);
            }
            let (announced, usual) = (self.announced_bytes()?.unwrap_or(0), BUFFER_BYTES.min(self.max_frame_bytes));
            if let Some(claim) = self.claim.as_mut().filter(|_| announced > 2 * BUFFER_BYTES) {
                claim.grow(announced).await;
            }
            if announced > self.buffer.capacity() && announced > usual {
                let mut larger = BytesMut::with_capacity(announced);
                larger.extend_from_slice(&self.buffer);
                self.buffer = larger;
            } else if announced <= usual && self.buffer.capacity() - self.buffer.len() < usual / 8 {
                self.buffer.reserve(usual);
            }
            match self.socket.read_buf(&mut self.buffer).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                bytes => self.meter.iter_mut().for_each(|meter| meter.add(bytes)),
            }
        }
    }
}

/// The sending half of a connection to the peer port.
pub struct FrameWriter {
    socket: Either<OwnedWriteHalf, WriteHalf<Box<TlsStream<TcpStream>>>>,
    buffer: Vec<u8>,
    pub(super) meter: Option<Meter>,
}

impl FrameWriter {
    /// Adds a frame of what `head` writes and then `body`. It may wait in the buffer until [`FrameWriter::flush`].
    pub async fn feed(&mut self, head: impl FnOnce(&mut Vec<u8>), body: &[u8]) -> io::Result<()> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; 4]);
        head(&mut self.buffer);
        let len = (self.buffer.len() - start - 4 + body.len()) as u32;
        self.buffer[start..start + 4].copy_from_slice(&len.to_be_bytes());
        if body.len() > BUFFER_BYTES {
            self.flush().await?;
            self.socket.write_all(body).await?;
            self.meter.iter_mut().for_each(|meter| meter.add(body.len()));
            return self.socket.flush().await;
        }
        self.buffer.extend_from_slice(body);
        if self.buffer.len() >= BUFFER_BYTES { self.flush().await } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.buffer).await?;
        self.meter.iter_mut().for_each(|meter| meter.add(self.buffer.len()));
        self.buffer.clear();
        self.buffer.shrink_to(8 * BUFFER_BYTES);
        self.socket.flush().await
    }

    pub async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.feed(|_| (), frame).await?;
        self.flush().await
    }
}
