//! Finds requests in a buffer without copying them. It resumes where it stopped, so a request that arrives a byte at
//! a time costs no more than one that arrives whole.

use super::{inline, parse_integer};
use crate::limits::{
    MAX_ARGUMENTS, MAX_INLINE_BYTES, MAX_REQUEST_BYTES, MAX_VALUE_BYTES, UNAUTHENTICATED_ARGUMENTS,
    UNAUTHENTICATED_BYTES,
};

/// Longer than any length line.
const MAX_HEADER_BYTES: usize = 32;

/// The limits on one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub arguments: usize,
    pub argument_bytes: usize,
    pub request_bytes: usize,
}

impl Bounds {
    pub const AUTHENTICATED: Self =
        Self { arguments: MAX_ARGUMENTS, argument_bytes: MAX_VALUE_BYTES, request_bytes: MAX_REQUEST_BYTES };
    pub const UNAUTHENTICATED: Self = Self {
        arguments: UNAUTHENTICATED_ARGUMENTS,
        argument_bytes: UNAUTHENTICATED_BYTES,
        request_bytes: 2 * UNAUTHENTICATED_BYTES,
    };
}

/// After one of these the stream cannot be trusted, so the connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid bulk length")]
    BadLength,
    #[error("invalid multibulk length: the limit is {0} arguments")]
    TooManyArguments(usize),
    #[error("invalid bulk length: the limit is {0} bytes")]
    ArgumentTooLong(usize),
    #[error("too big request: the limit is {0} bytes")]
    RequestTooLong(usize),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("expected CRLF after a bulk string")]
    Unterminated,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
}

/// Where an argument is in the buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

/// Splits a client's bytes into requests as they arrive.
#[derive(Default)]
pub struct Parser {
    /// Where the request that is being read begins.
    start: usize,
    position: usize,
    /// How many of its arguments are still to come.
    missing: usize,
    /// The end of the argument that is arriving, if its length is known.
    wanted: usize,
}

impl Parser {
    /// Reads on until a request is complete, giving its arguments to `found` on the way. Returns `false` when the
    /// buffer runs out first. An empty request has no arguments. Inline requests are unquoted in place.
    #[inline]
    pub fn next(
        &mut self,
        buffer: &mut [u8],
        bounds: Bounds,
        mut found: impl FnMut(Span),
    ) -> Result<bool, ProtocolError> {
        if self.missing == 0 {
            match buffer.get(self.position) {
                None => return Ok(false),
                Some(b'*') if self.position == self.start => {}
                Some(_) => return self.inline(buffer, bounds, found),
            }
            let Some((count, end)) = header(buffer, self.position, ProtocolError::BadCount)? else { return Ok(false) };
            self.missing = usize::try_from(count).unwrap_or(0);
            if self.missing > bounds.arguments {
                return Err(ProtocolError::TooManyArguments(bounds.arguments));
            }
            self.position = end;
        }
        while self.missing > 0 {
            match buffer.get(self.position) {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::NotBulk(other)),
            }
            let Some((len, start)) = header(buffer, self.position, ProtocolError::BadLength)? else { return Ok(false) };
            let len = usize::try_from(len).map_err(|_| ProtocolError::BadLength)?;
            if len > bounds.argument_bytes {
                return Err(ProtocolError::ArgumentTooLong(bounds.argument_bytes));
            }
            self.wanted = start + len + 2;
            if self.wanted - self.start > bounds.request_bytes {
                return Err(ProtocolError::RequestTooLong(bounds.request_bytes));
            }
            match buffer.get(start + len..self.wanted) {
                None => return Ok(false),
                Some(b"\r\n") => found(Span { start: start as u32, len: len as u32 }),
                Some(_) => return Err(ProtocolError::Unterminated),
            }
            self.position = self.wanted;
            self.missing -= 1;
        }
        self.start = self.position;
        Ok(true)
    }

    #[cold]
    fn inline(
        &mut self,
        buffer: &mut [u8],
        bounds: Bounds,
        mut found: impl FnMut(Span),
    ) -> Result<bool, ProtocolError> {
        let end = memchr::memchr(b'\n', &buffer[self.position..]).map(|offset| self.position + offset);
        if end.unwrap_or(buffer.len()) - self.start > MAX_INLINE_BYTES.min(bounds.argument_bytes) {
            return Err(ProtocolError::InlineTooLong);
        }
        let Some(end) = end else {
            // Stop on the last byte, so that the next call comes back here and searches only what is new.
            self.position = buffer.len() - 1;
            return Ok(false);
        };
        let words = inline::split(&mut buffer[self.start..end]).ok_or(ProtocolError::UnbalancedQuotes)?;
        if words.len() > bounds.arguments {
            return Err(ProtocolError::TooManyArguments(bounds.arguments));
        }
        words
            .into_iter()
            .for_each(|word| found(Span { start: (self.start + word.start) as u32, len: word.len() as u32 }));
        (self.start, self.position) = (end + 1, end + 1);
        Ok(true)
    }

    /// The bytes at the front of the buffer that belong to complete requests.
    pub fn consumed(&self) -> usize {
        self.start
    }

    /// How long the buffer must be to hold the argument that is arriving.
    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// Takes the argument that is arriving out of the buffer, and leaves an empty one in its place. Gives its bytes so
    /// far, in an allocation that the whole will fill.
    pub fn take_arriving(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let (len, start) = self.arriving(buffer)?;
        let mut value = Vec::with_capacity(len);
        value.extend_from_slice(&buffer[start..]);
        buffer.truncate(self.position);
        buffer.extend_from_slice(b"$0\r\n");
        self.wanted = buffer.len() + 2;
        Some(value)
    }

    /// The length and the start of an argument of which only a part is in the buffer.
    pub fn arriving(&self, buffer: &[u8]) -> Option<(usize, usize)> {
        (self.missing > 0 && self.wanted > buffer.len() + 2).then_some(())?;
        let (len, start) = header(buffer, self.position, ProtocolError::BadLength).ok()??;
        Some((usize::try_from(len).ok()?, start))
    }

    /// Call when the [consumed](Self::consumed) bytes have been removed from the buffer.
    pub fn rebase(&mut self) {
        self.rebase_by(self.start);
    }

    /// The same, for only so many of them.
    #[inline]
    pub fn rebase_by(&mut self, bytes: usize) {
        self.start -= bytes;
        self.position -= bytes;
        self.wanted = self.wanted.saturating_sub(bytes);
    }
}

/// The number in a line such as `$5\r\n`, and where the line ends.
#[inline(always)]
fn header(buffer: &[u8], at: usize, malformed: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let line = &buffer[at + 1..];
    match *line {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((i64::from(a - b'0'), at + 4))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((i64::from((a - b'0') * 10 + b - b'0'), at + 5)))
        }
        _ => long_header(line, at, malformed),
    }
}

fn long_header(line: &[u8], at: usize, malformed: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(end) = line.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if line.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(malformed) };
    };
    let number = line[..end].strip_suffix(b"\r").and_then(parse_integer).ok_or(malformed)?;
    Ok(Some((number, at + end + 2)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    type Requests = Vec<Vec<Vec<u8>>>;

    /// Feeds the input in pieces of `step` bytes, as a socket might.
    fn parse(input: &[u8], step: usize, bounds: Bounds) -> (Requests, Option<ProtocolError>) {
        let (mut parser, mut buffer, mut spans, mut requests) = (Parser::default(), Vec::new(), Vec::new(), Vec::new());
        for piece in input.chunks(step) {
            buffer.extend_from_slice(piece);
            loop {
                match parser.next(&mut buffer, bounds, |span| spans.push(span)) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(error) => return (requests, Some(error)),
                }
                requests.push(spans.drain(..).map(|s| buffer[s.start as usize..][..s.len as usize].to_vec()).collect());
            }
        }
        (requests, None)
    }

    #[test]
    fn refuses_an_announced_size_before_it_arrives() {
        let error = |input: &str, bounds| parse(input.as_bytes(), 1000, bounds).1;
        let (open, closed) = (Bounds::AUTHENTICATED, Bounds::UNAUTHENTICATED);
        assert_eq!(error("*1048576\r\n$67108864\r\n", open), None);
        assert_eq!(error("*1048577\r\n", open), Some(ProtocolError::TooManyArguments(1 << 20)));
        assert_eq!(error("*1\r\n$67108865\r\n", open), Some(ProtocolError::ArgumentTooLong(64 << 20)));
        assert_eq!(error("*11\r\n", closed), Some(ProtocolError::TooManyArguments(10)));
        assert_eq!(error("*1\r\n$16385\r\n", closed), Some(ProtocolError::ArgumentTooLong(16 << 10)));
        assert_eq!(error("*1\r\n$-1\r\n", open), Some(ProtocolError::BadLength));
        assert_eq!(error("*1\r\n*1\r\n", open), Some(ProtocolError::NotBulk(b'*')));
        assert_eq!(error(&"a".repeat(70_000), open), Some(ProtocolError::InlineTooLong));
    }

    proptest! {
        #[test]
        fn reads_requests_however_they_are_split(
            requests in prop::collection::vec(prop::collection::vec(prop::collection::vec(any::<u8>(), 0..150), 0..12), 0..6),
            step in 1..40usize,
        ) {
            let mut input = Vec::new();
            for request in &requests {
                input.extend(format!("*{}\r\n", request.len()).bytes());
                for argument in request {
                    input.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
                }
            }
            prop_assert_eq!(parse(&input, step, Bounds::AUTHENTICATED), (requests, None));
        }

        #[test]
        fn reads_garbage_the_same_however_it_is_split(
            pieces in prop::collection::vec(prop::sample::select(
                &["*", "$", "1", "2", "0", "-", "\r\n", "\n", "\r", "a", " ", "\"", "'", "\\", "x", "*1\r\n", "$1\r\n"][..]
            ), 0..40),
            step in 1..8usize,
        ) {
            let input = pieces.concat();
            let whole = parse(input.as_bytes(), 1000, Bounds::UNAUTHENTICATED);
            prop_assert_eq!(parse(input.as_bytes(), step, Bounds::UNAUTHENTICATED), whole);
        }
    }
}
