//! What a connection's input has to know of the protocol that the client speaks.

use ringcache_node::{
    memcached::{Framer, Local},
    state::Node,
};

use crate::{
    commands::{Arg, Batch, Origin},
    limits::WINDOW_REQUESTS,
    resp::{Bounds, Parser, Protocol, ProtocolError, Reply},
};

/// A parser that resumes where it stopped.
pub trait Grammar {
    /// Adds the next requests that have arrived whole to an empty batch. If the batch has a long string, that belongs to
    /// the first.
    fn parse(&mut self, batch: &mut Batch, node: &Node) -> Result<(), ProtocolError>;

    fn is_authenticated(&self) -> bool;

    /// The bytes at the front of the buffer that belong to complete requests.
    fn consumed(&self) -> usize;

    /// The consumed bytes have been removed from the buffer.
    fn rebase(&mut self);

    /// How long the buffer must be to hold the value that is arriving.
    fn wanted(&self) -> usize;

    /// The length and the start of a value of which only a part is in the buffer.
    fn arriving(&self, buffer: &[u8]) -> Option<(usize, usize)>;

    /// Takes that value out of the buffer, to become the batch's long string.
    fn take_arriving(&mut self, batch: &mut Batch) -> Option<Vec<u8>>;

    /// Tells the client why its connection ends.
    fn write_farewell(&self, out: &mut Vec<u8>, reason: &str);
}

/// The Redis protocol.
pub struct Resp {
    pub bounds: Bounds,
    pub parser: Parser,
    /// Found behind requests that are still to be served.
    error: Option<ProtocolError>,
    /// The long string's place among the batch's arguments.
    long_string_index: usize,
}

impl Default for Resp {
    fn default() -> Self {
        Self { bounds: Bounds::UNAUTHENTICATED, parser: Parser::default(), error: None, long_string_index: 0 }
    }
}

impl Grammar for Resp {
    #[inline]
    fn parse(&mut self, batch: &mut Batch, node: &Node) -> Result<(), ProtocolError> {
        // One at a time before a login, because the bounds change with it.
        let window = if self.is_authenticated() { WINDOW_REQUESTS } else { 1 };
        let mut apart_bytes = batch.long_string.as_ref().map_or(0, |long| long.len());
        while self.error.is_none() && batch.len() < window {
            let Batch { bytes, args, .. } = batch;
            let bounds = Bounds { request_bytes: self.bounds.request_bytes - apart_bytes, ..self.bounds };
            match self.parser.next(bytes, bounds, |span| args.push(span.into())) {
                Ok(true) => {
                    if apart_bytes > 0 {
                        args[self.long_string_index] = Arg::apart(std::mem::take(&mut apart_bytes));
                    }
                    batch.finish_request(&node.store, Origin::Client);
                }
                Ok(false) => break,
                Err(ProtocolError::RequestTooLong(_)) => {
                    self.error = Some(ProtocolError::RequestTooLong(self.bounds.request_bytes));
                }
                Err(error) => self.error = Some(error),
            }
        }
        self.error.filter(|_| batch.is_empty()).map_or(Ok(()), Err)
    }

    #[inline]
    fn is_authenticated(&self) -> bool {
        self.bounds == Bounds::AUTHENTICATED
    }

    #[inline]
    fn consumed(&self) -> usize {
        self.parser.consumed()
    }

    #[inline]
    fn rebase(&mut self) {
        self.parser.rebase();
    }

    #[inline]
    fn wanted(&self) -> usize {
        self.parser.wanted()
    }

    fn arriving(&self, buffer: &[u8]) -> Option<(usize, usize)> {
        self.parser.arriving(buffer)
    }

    fn take_arriving(&mut self, batch: &mut Batch) -> Option<Vec<u8>> {
        self.long_string_index = batch.args.len();
        self.parser.take_arriving(&mut batch.bytes)
    }

    fn write_farewell(&self, out: &mut Vec<u8>, reason: &str) {
        Reply::new(out, Protocol::Resp2).error(reason);
    }
}

/// memcached's protocols.
pub struct Memcached {
    pub framer: Framer,
    /// A request that is about no item ends the batch, and is served after it.
    pub local: Option<Local>,
}

impl Grammar for Memcached {
    #[inline]
    fn parse(&mut self, batch: &mut Batch, node: &Node) -> Result<(), ProtocolError> {
        self.local = batch.frame_items(&mut self.framer, &node.store);
        Ok(())
    }

    fn is_authenticated(&self) -> bool {
        self.framer.is_authenticated
    }

    fn consumed(&self) -> usize {
        self.framer.consumed()
    }

    fn rebase(&mut self) {
        self.framer.rebase();
    }

    fn wanted(&self) -> usize {
        self.framer.wanted()
    }

    fn arriving(&self, buffer: &[u8]) -> Option<(usize, usize)> {
        self.framer.arriving(buffer)
    }

    fn take_arriving(&mut self, batch: &mut Batch) -> Option<Vec<u8>> {
        self.framer.take_arriving(&mut batch.bytes)
    }

    fn write_farewell(&self, out: &mut Vec<u8>, reason: &str) {
        self.framer.write_farewell(out, reason);
    }
}
