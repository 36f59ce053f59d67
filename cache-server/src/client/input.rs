//! The bytes that a client has sent, from when they are read until their requests have been served.

use std::{
    io,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::BufMut;
use ringcache_node::{budget::Claim, state::Node};
use ringcache_store::SHARED_STRING_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::grammar::{Grammar, Resp};
use crate::{commands::Batch, limits::WINDOW_REQUESTS, resp::ProtocolError};

const FIRST_BUFFER_BYTES: usize = 2 << 10;
/// The buffer grows to this as a client's pipelines need. Beyond it, it grows only for bytes that are known to come.
const KEPT_BUFFER_BYTES: usize = 64 << 10;
/// A client has to send this much before the memory for the rest of a long argument is claimed.
const APART_AFTER_BYTES: usize = 16 << 10;
const STEP_BYTES: usize = 1 << 20;

/// The client has sent as many bytes as it may have unanswered, which is this many.
#[derive(Clone, Copy)]
pub struct Full(pub usize);

/// A read buffer, the requests in it, and its claim on the node's budget.
pub struct Input<G> {
    /// The requests that are being served. Its bytes are the read buffer.
    pub batch: Batch,
    pub grammar: G,
    claim: Claim,
    max_bytes: usize,
    /// How long the buffer may get under its claim. A large one has more capacity than this, which is never touched.
    limit_bytes: usize,
    /// The size that the buffer is given when it is made anew.
    usual_bytes: usize,
    /// How much of the client's stream came before the buffer, or has been read apart from it.
    dropped_bytes: u64,
    long_string: Option<LongString>,
}

/// An argument that is read into an allocation of its own, which the store can then keep.
struct LongString {
    /// It is `None` once it is whole, and has become the batch's.
    arriving: Option<Vec<u8>>,
    claim: Claim,
}

impl<G: Grammar> Input<G> {
    pub fn new(grammar: G, claim: Claim, max_bytes: usize) -> Self {
        let (batch, limit_bytes, dropped_bytes, long_string) = Default::default();
        Self {
            batch,
            grammar,
            claim,
            max_bytes,
            limit_bytes,
            usual_bytes: FIRST_BUFFER_BYTES,
            dropped_bytes,
            long_string,
        }
    }

    pub fn claimed_bytes(&self) -> usize {
        self.claim.bytes() + self.long_string_bytes()
    }

    #[inline]
    fn long_string_bytes(&self) -> usize {
        self.long_string.as_ref().map_or(0, |long| long.claim.bytes())
    }

    /// Where in the client's stream the next request that [`Input::parse`] finds begins.
    #[inline]
    pub fn parsed_bytes(&self) -> u64 {
        self.dropped_bytes + self.grammar.consumed() as u64
    }

    /// How much of the client's stream has been read.
    pub fn received_bytes(&self) -> u64 {
        self.dropped_bytes + self.batch.bytes.len() as u64
    }

    /// Replaces the batch with the next requests that have arrived whole, which may be none.
    #[inline]
    pub fn parse(&mut self, node: &Node) -> Result<(), ProtocolError> {
        // It is always in the first request.
        if self.long_string.is_some() && !self.batch.is_empty() {
            (self.long_string, self.batch.long_string) = (None, None);
        }
        self.batch.drop_requests();
        if self.grammar.consumed() > self.batch.bytes.len() / 4 * 3 + STEP_BYTES {
            self.drop_served();
        }
        if self.is_long_string_arriving() { Ok(()) } else { self.grammar.parse(&mut self.batch, node) }
    }

    #[inline]
    fn is_long_string_arriving(&self) -> bool {
        self.long_string.as_ref().is_some_and(|long| long.arriving.is_some())
    }

    /// Removes the bytes of the requests that have been served. The batch must be empty.
    #[inline]
    pub fn drop_served(&mut self) {
        let served = self.grammar.consumed();
        if served == 0 {
            return;
        }
        self.grammar.rebase();
        self.dropped_bytes += served as u64;
        self.batch.args.iter_mut().for_each(|arg| arg.span.start -= served as u32);
        if self.batch.allocated_bytes() <= 2 * KEPT_BUFFER_BYTES {
            self.batch.bytes.drain(..served);
            return;
        }
        self.batch.bytes = self.batch.bytes[served..].to_vec();
        self.batch.args.shrink_to(WINDOW_REQUESTS);
        self.limit_bytes = self.batch.bytes.len();
        self.claim.set(self.batch.allocated_bytes());
    }

    /// Gives all the memory back. What has not been served is lost.
    pub fn release(&mut self) {
        let database = self.batch.database;
        (self.batch, self.limit_bytes, self.long_string) = (Batch::default(), 0, None);
        self.batch.database = database;
        self.claim.set(0);
    }

    /// Waits until the buffer has room for more. It grows with what has arrived. Only when a good part of a large
    /// argument is there does it claim the rest, so that the upload cannot get stuck half done. Safe to cancel.
    #[inline]
    pub async fn make_room(&mut self) -> Result<(), Full> {
        if self.grammar.wanted() >= SHARED_STRING_BYTES {
            Box::pin(self.set_long_string_apart()).await?;
        }
        if self.is_long_string_arriving() {
            return Ok(());
        }
        let (len, wanted) = (self.batch.bytes.len(), self.grammar.wanted());
        let parsed_bytes = self.batch.allocated_bytes() - self.batch.bytes.capacity();
        let limit_bytes = match len {
            _ if len < self.limit_bytes && self.usual_bytes <= self.limit_bytes => self.limit_bytes,
            ..KEPT_BUFFER_BYTES => (2 * len).clamp(self.usual_bytes, KEPT_BUFFER_BYTES),
            _ if wanted > len + len / 2 || wanted > len + STEP_BYTES => wanted + FIRST_BUFFER_BYTES,
            _ => len + (len / 2).min(STEP_BYTES),
        };
        let max_bytes = if self.grammar.is_authenticated() { self.max_bytes } else { KEPT_BUFFER_BYTES };
        if limit_bytes > self.limit_bytes
            && limit_bytes + parsed_bytes + self.long_string_bytes() > max_bytes + FIRST_BUFFER_BYTES
        {
            return Err(Full(max_bytes));
        }
        if !self.claim.try_grow(limit_bytes + parsed_bytes) {
            if len < self.limit_bytes && self.limit_bytes + parsed_bytes <= self.claim.bytes() {
                return Ok(());
            }
            Box::pin(self.claim.grow(limit_bytes + parsed_bytes)).await;
        }
        self.limit_bytes = limit_bytes;
        if limit_bytes > self.batch.bytes.capacity() {
            // Moving a large buffer would hold its bytes twice, and pages that are never touched cost nothing.
            let capacity = if len > 4 * STEP_BYTES { max_bytes.max(limit_bytes) } else { limit_bytes };
            self.batch.bytes.reserve_exact(capacity - len);
        }
        Ok(())
    }

    /// If a good part of a long argument has arrived, has the rest go into its own allocation. Safe to cancel.
    async fn set_long_string_apart(&mut self) -> Result<(), Full> {
        let is_due = self.long_string.is_none() && self.batch.is_empty() && self.batch.bytes.len() >= APART_AFTER_BYTES;
        let arriving = self.grammar.arriving(&self.batch.bytes);
        let Some((len, start)) = arriving.filter(|&(len, _)| is_due && len >= SHARED_STRING_BYTES) else {
            return Ok(());
        };
        if start + len > self.max_bytes {
            return Err(Full(self.max_bytes));
        }
        let mut claim = self.claim.account().claim();
        claim.grow(len).await;
        let arriving = self.grammar.take_arriving(&mut self.batch);
        self.dropped_bytes += (start + len - self.batch.bytes.len()) as u64;
        self.long_string = Some(LongString { arriving, claim });
        Ok(())
    }

    /// There must be room. The end of the stream is an error.
    #[inline]
    pub fn poll_read(&mut self, stream: &mut (impl AsyncRead + Unpin), cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(LongString { arriving: arriving @ Some(_), claim, .. }) = &mut self.long_string {
            let value = arriving.as_mut().expect("it is arriving");
            let missing_bytes = claim.bytes() - value.len();
            if ready!(pin!(stream.read_buf(&mut value.limit(missing_bytes))).poll(cx))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            self.batch.long_string = arriving.take_if(|value| value.len() == claim.bytes()).map(Arc::new);
            return Poll::Ready(Ok(()));
        }
        let room = self.limit_bytes - self.batch.bytes.len();
        match ready!(pin!(stream.read_buf(&mut (&mut self.batch.bytes).limit(room))).poll(cx))? {
            0 => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            bytes if bytes == room => self.usual_bytes = (2 * self.usual_bytes).min(KEPT_BUFFER_BYTES),
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    /// Reads into a new buffer, which is given back if nothing has arrived, so that an idle client holds none.
    pub fn poll_first_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.limit_bytes = if self.claim.try_grow(self.usual_bytes) { self.usual_bytes } else { FIRST_BUFFER_BYTES };
        self.claim.set(self.limit_bytes);
        self.batch.bytes.reserve_exact(self.limit_bytes);
        let outcome = self.poll_read(stream, cx);
        if outcome.is_pending() {
            self.release();
        }
        outcome
    }
}

impl Input<Resp> {
    /// Gives back the memory of all that came before the request at `index`, which is going to wait. That copies the
    /// rest, so it is not done if the rest is large.
    pub fn shrink_to_request(&mut self, index: usize) {
        if self.batch.bytes.len() - self.batch.start_of(index) > STEP_BYTES {
            return;
        }
        let dropped_bytes = self.batch.shrink_to_request(index);
        self.grammar.parser.rebase_by(dropped_bytes);
        self.dropped_bytes += dropped_bytes as u64;
        self.long_string.take_if(|_| index > 0);
        self.batch.bytes.reserve_exact(FIRST_BUFFER_BYTES);
        (self.limit_bytes, self.usual_bytes) = (self.batch.bytes.capacity(), FIRST_BUFFER_BYTES);
        self.claim.set(self.batch.allocated_bytes());
    }
}
