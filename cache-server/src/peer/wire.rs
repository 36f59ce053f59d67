//! Frames on a socket. Unlike a `Framed`, it gives back the memory of a large frame and does not copy one to send it.

use std::{io, time::Duration};

use bytes::{Bytes, BytesMut};
use rustix::net::sockopt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};
use tokio_rustls::TlsStream;
use tokio_util::{
    codec::{Decoder, LengthDelimitedCodec},
    either::Either,
};

use crate::tls::Stream;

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
    let codec = LengthDelimitedCodec::builder().max_frame_length(max_frame_bytes).new_codec();
    (FrameReader { socket: read, codec, buffer: BytesMut::new() }, FrameWriter { socket: write, buffer: Vec::new() })
}

pub struct FrameReader {
    socket: Either<OwnedReadHalf, ReadHalf<Box<TlsStream<TcpStream>>>>,
    codec: LengthDelimitedCodec,
    buffer: BytesMut,
}

impl FrameReader {
    pub fn allow(&mut self, max_frame_bytes: usize) {
        self.codec.set_max_frame_length(max_frame_bytes);
    }

    /// A frame that has already arrived.
    pub fn buffered(&mut self) -> io::Result<Option<Bytes>> {
        let frame = self.codec.decode(&mut self.buffer)?;
        if frame.as_ref().is_some_and(|frame| frame.len() > 8 * BUFFER_BYTES) {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Ok(frame.map(BytesMut::freeze))
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> io::Result<Bytes> {
        loop {
            if let Some(frame) = self.buffered()? {
                return Ok(frame);
            }
            let room = BUFFER_BYTES.min(self.codec.max_frame_length());
            if self.buffer.capacity() - self.buffer.len() < room / 8 && self.buffer.len() < room {
                self.buffer.reserve(room);
            }
            if self.socket.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

pub struct FrameWriter {
    socket: Either<OwnedWriteHalf, WriteHalf<Box<TlsStream<TcpStream>>>>,
    buffer: Vec<u8>,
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
            return self.socket.flush().await;
        }
        self.buffer.extend_from_slice(body);
        if self.buffer.len() >= BUFFER_BYTES { self.flush().await } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.buffer).await?;
        self.buffer.clear();
        self.buffer.shrink_to(8 * BUFFER_BYTES);
        self.socket.flush().await
    }

    pub async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        self.feed(|_| (), frame).await?;
        self.flush().await
    }
}
