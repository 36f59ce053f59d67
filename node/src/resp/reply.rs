//! Writes replies in the protocol version that the client chose.

use std::sync::Arc;

use crate::budget::Room;

/// The most that a bulk string takes beside its bytes.
const BULK_FRAMING_BYTES: usize = 16;

/// The version of RESP that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends the parts of a reply to a buffer.
pub struct Reply<'a> {
    pub out: &'a mut Vec<u8>,
    pub protocol: Protocol,
    room: Option<&'a mut Room>,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol, room: None }
    }

    /// Leaves out the strings that the room has no place for. The room then says how much was missing.
    #[inline]
    pub fn within(self, room: Option<&'a mut Room>) -> Self {
        Self { room, ..self }
    }

    /// Whether this much more may be written. If not, it counts as missing.
    #[inline]
    pub fn admits(&mut self, bytes: usize) -> bool {
        self.room.as_mut().is_none_or(|room| room.admits(self.out.len(), bytes))
    }

    /// Whether something was left out. The request will then run again, so it must change nothing now.
    #[inline]
    pub fn is_cut_short(&self) -> bool {
        self.room.as_ref().is_some_and(|room| room.has_refused())
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    #[inline]
    fn number_line(&mut self, marker: u8, number: impl itoa::Integer) -> &mut Self {
        self.out.push(marker);
        self.raw(itoa::Buffer::new().format(number).as_bytes()).raw(b"\r\n")
    }

    #[inline]
    fn either(&mut self, resp2: &[u8], resp3: &[u8]) -> &mut Self {
        self.raw(if self.protocol == Protocol::Resp3 { resp3 } else { resp2 })
    }

    #[inline]
    pub fn ok(&mut self) -> &mut Self {
        self.raw(b"+OK\r\n")
    }

    pub fn status(&mut self, text: &str) -> &mut Self {
        self.raw(b"+").raw(text.as_bytes()).raw(b"\r\n")
    }

    /// `text` starts with the error's code. Line breaks in it, which may come from the client, become spaces.
    pub fn error(&mut self, text: &str) -> &mut Self {
        self.out.push(b'-');
        self.out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n")
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.number_line(b':', number)
    }

    #[inline]
    pub fn flag(&mut self, set: bool) -> &mut Self {
        self.raw(if set { b":1\r\n" } else { b":0\r\n" })
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        if !self.admits(bytes.len() + BULK_FRAMING_BYTES) {
            return self;
        }
        // One reservation, so that the closing line break cannot double the buffer of a large value.
        self.out.reserve(bytes.len() + BULK_FRAMING_BYTES);
        match bytes.len() {
            // A copy of a fixed size is a few instructions; one of any size is a call.
            len @ 10..100 => self.raw(&[b'$', b'0' + len as u8 / 10, b'0' + len as u8 % 10, b'\r', b'\n']),
            len => self.number_line(b'$', len),
        };
        self.raw(bytes).raw(b"\r\n")
    }

    /// For a string that is the whole reply.
    #[cold]
    pub fn long_bulk(&mut self, value: Arc<Vec<u8>>) {
        self.number_line(b'$', value.len()).long_bytes(value);
        self.raw(b"\r\n");
    }

    /// Like [`Reply::bytes`], for the only string of a reply. It is not copied if the room [borrows](Room::borrowing)
    /// such strings.
    #[cold]
    pub fn long_bytes(&mut self, value: Arc<Vec<u8>>) -> bool {
        self.room.as_mut().is_some_and(|room| room.borrow(&value, self.out.len())) || self.bytes(&value)
    }

    /// A string with no framing. Returns whether the room had a place for it.
    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> bool {
        let is_admitted = self.admits(bytes.len() + BULK_FRAMING_BYTES);
        if is_admitted {
            self.out.reserve(bytes.len() + BULK_FRAMING_BYTES);
            self.raw(bytes);
        }
        is_admitted
    }

    #[inline]
    pub fn optional(&mut self, bytes: Option<&[u8]>) -> &mut Self {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    #[inline]
    pub fn null(&mut self) -> &mut Self {
        self.either(b"$-1\r\n", b"_\r\n")
    }

    pub fn null_array(&mut self) -> &mut Self {
        self.either(b"*-1\r\n", b"_\r\n")
    }

    /// Text that is meant for a person.
    pub fn text(&mut self, text: &str) -> &mut Self {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.number_line(b'=', text.len() + 4).raw(b"txt:").raw(text.as_bytes()).raw(b"\r\n"),
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) -> &mut Self {
        self.number_line(b'*', len)
    }

    pub fn set(&mut self, len: usize) -> &mut Self {
        self.number_line(if self.protocol == Protocol::Resp3 { b'~' } else { b'*' }, len)
    }

    pub fn map(&mut self, pairs: usize) -> &mut Self {
        if self.protocol == Protocol::Resp3 { self.number_line(b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn bulks<T: AsRef<[u8]>>(&mut self, items: &[T]) -> &mut Self {
        items.iter().fold(self.array(items.len()), |reply, item| reply.bulk(item))
    }
}
