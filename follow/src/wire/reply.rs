//! Replies in RESP2 and RESP3, decoded as their bytes arrive.

use bytes::{Buf, Bytes, BytesMut};
use ringcache_topology::resp::{self, Token};

const MAX_REPLY_BYTES: usize = 1 << 30;
const MAX_DEPTH: usize = 8;
/// Errors end up in logs, and some quote the request.
const MAX_ERROR_BYTES: usize = 200;

/// A reply. Statuses, doubles and texts are all bytes, and maps and sets are flat lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    Integer(i64),
    Bytes(Bytes),
    Error(String),
    List(Vec<Reply>),
    Push(Vec<Reply>),
}

impl Reply {
    pub fn error(&self) -> Option<&str> {
        if let Self::Error(error) = self { Some(error) } else { None }
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = self { Some(*integer) } else { None }
    }

    pub fn bytes(&self) -> Option<&Bytes> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn text(&self) -> Option<&str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub fn list(&self) -> Option<&[Self]> {
        if let Self::List(items) = self { Some(items) } else { None }
    }

    pub fn strings(&self) -> Option<Vec<Bytes>> {
        self.list()?.iter().map(|item| item.bytes().cloned()).collect()
    }

    /// The reply of a scan: the next cursor, unless the scan is over, and the items.
    pub fn page(&self) -> Option<(Option<Bytes>, Vec<Bytes>)> {
        let [Self::Bytes(cursor), items] = self.list()? else { return None };
        Some((Some(cursor.clone()).filter(|cursor| cursor != "0"), items.strings()?))
    }

    /// The bytes of all its strings.
    pub fn size(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::List(items) | Self::Push(items) => items.iter().map(Self::size).sum(),
            _ => 0,
        }
    }

    /// What to say of a reply that is not the expected one.
    pub fn complaint(&self) -> &str {
        self.error().unwrap_or("the reply has an unexpected form")
    }
}

/// Bytes that are no reply, or too large a one.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it does not speak the Redis protocol, or needs a rediss:// URL")]
    Syntax,
    #[error("a reply is larger than 1 GiB")]
    TooLarge,
}

/// A list whose items are still arriving.
struct Open {
    items: Vec<Reply>,
    length: usize,
    push: bool,
}

/// Keeps the part of a reply that has arrived, so that no byte is decoded twice.
#[derive(Default)]
pub struct Decoder {
    open: Vec<Open>,
    bytes: usize,
}

impl Decoder {
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Reply>, Malformed> {
        loop {
            if let Some(Open { items, push, .. }) = self.open.pop_if(|open| open.items.len() == open.length) {
                match self.place(if push { Reply::Push(items) } else { Reply::List(items) }) {
                    Some(reply) => return Ok(Some(reply)),
                    None => continue,
                }
            }
            let Some((token, mut taken)) = resp::token(input).map_err(|_| Malformed::Syntax)? else { return Ok(None) };
            let item = match token {
                Token::Null => Some(Reply::Nil),
                Token::Integer(number) => Some(Reply::Integer(number)),
                Token::Line(b"OK") => Some(Reply::Bytes(Bytes::from_static(b"OK"))),
                Token::Line(line) => Some(Reply::Bytes(Bytes::copy_from_slice(line))),
                Token::Error(line) => {
                    Some(Reply::Error(String::from_utf8_lossy(&line[..line.len().min(MAX_ERROR_BYTES)]).into()))
                }
                Token::Bulk(length) => {
                    if self.bytes + length > MAX_REPLY_BYTES {
                        return Err(Malformed::TooLarge);
                    }
                    if input.len() < taken + length + 2 {
                        return Ok(None);
                    }
                    input.advance(taken);
                    (self.bytes, taken) = (self.bytes + length, 2);
                    Some(Reply::Bytes(input.split_to(length).freeze()))
                }
                Token::List(_) | Token::Push(_) if self.open.len() == MAX_DEPTH => return Err(Malformed::Syntax),
                Token::List(length) | Token::Push(length) => {
                    let push = matches!(token, Token::Push(_));
                    self.open.push(Open { items: Vec::with_capacity(length.min(4096)), length, push });
                    None
                }
            };
            input.advance(taken);
            self.bytes += taken + size_of::<Reply>();
            if self.bytes > MAX_REPLY_BYTES {
                return Err(Malformed::TooLarge);
            }
            if let Some(reply) = item.and_then(|item| self.place(item)) {
                return Ok(Some(reply));
            }
        }
    }

    /// Adds an item to the innermost open list, or gives it back as a whole reply.
    fn place(&mut self, item: Reply) -> Option<Reply> {
        let Some(open) = self.open.last_mut() else {
            self.bytes = 0;
            return Some(item);
        };
        open.items.push(item);
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decode(bytes: &[u8], step: usize) -> Result<Vec<Reply>, Malformed> {
        let (mut decoder, mut input, mut replies) = (Decoder::default(), BytesMut::new(), Vec::new());
        for chunk in bytes.chunks(step) {
            input.extend_from_slice(chunk);
            while let Some(reply) = decoder.next(&mut input)? {
                replies.push(reply);
            }
        }
        Ok(replies)
    }

    #[test]
    fn replies_are_the_same_however_they_are_cut() {
        let bytes = b">2\r\n$3\r\na\r\n\r\n_\r\n%1\r\n+k\r\n*2\r\n*0\r\n:-2\r\n-ERR no\r\n$-1\r\n";
        let text = |text: &'static str| Reply::Bytes(text.into());
        let expected = [
            Reply::Push(vec![text("a\r\n"), Reply::Nil]),
            Reply::List(vec![text("k"), Reply::List(vec![Reply::List(vec![]), Reply::Integer(-2)])]),
            Reply::Error("ERR no".into()),
            Reply::Nil,
        ];
        for step in 1..=bytes.len() {
            assert_eq!(decode(bytes, step).unwrap(), expected);
        }
    }

    #[test]
    fn other_protocols_and_endless_replies_are_refused() {
        assert_eq!(decode(b"HTTP/1.1 400 Bad Request\r\n", 99), Err(Malformed::Syntax));
        assert_eq!(decode(&b"*1\r\n".repeat(9), 99), Err(Malformed::Syntax));
        assert_eq!(decode(&[b'+'; 64 << 10], 64 << 10), Err(Malformed::Syntax));
        assert_eq!(decode(b"$9223372036854775807\r\n", 99), Err(Malformed::TooLarge));
    }

    proptest! {
        #[test]
        fn any_input_decodes_alike_whole_and_byte_by_byte(text in "([-+:$*%>_=][-0-3a]{0,2}\r?\n?){0,20}") {
            prop_assert_eq!(decode(text.as_bytes(), 1), decode(text.as_bytes(), 1000));
        }
    }
}
