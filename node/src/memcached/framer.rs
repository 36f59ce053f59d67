//! Finds memcached's requests in a buffer without copying them. A retrieval of many keys becomes a request for each.

use std::ops::Range;

use super::{
    MAX_KEY_BYTES, MAX_LINE_BYTES, MAX_RETRIEVAL_BYTES,
    binary::{self, Command, Echo, HEADER_BYTES, Header},
    meta,
    operation::{Action, Class, Dialect, Operation, Status},
    service::Local,
    text::{self, BAD_FORMAT, UNKNOWN},
};
use crate::{limits::UNAUTHENTICATED_BYTES, resp::Span};

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";

/// One request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Framed {
    /// Where its [`Words`](super::Words) are, in the order of their fields.
    Item(Class, [Span; 4]),
    Local(Local),
}

/// Splits a client's bytes into requests as they arrive. The first byte decides between text and binary for good.
pub struct Framer {
    pub is_authenticated: bool,
    /// A longer value is skipped, and its request is given without it.
    max_value_bytes: usize,
    is_binary: Option<bool>,
    /// Where the request that is being read begins. The other places are counted from there.
    start: usize,
    /// How much of it is known to hold no line break.
    searched: usize,
    /// How much of it has to be there before it is worth another look.
    wanted: usize,
    /// Its value, while that is arriving.
    value: Option<Range<usize>>,
    /// The value has been [taken](Framer::take_arriving) out of the buffer.
    is_value_apart: bool,
    retrieval: Option<Retrieval>,
    skipped_bytes: usize,
}

/// A line whose keys are being given out.
struct Retrieval {
    class: Class,
    verb: Range<usize>,
    expiry: Range<usize>,
    /// From the next key to the end of the last.
    keys: Range<usize>,
    line_bytes: usize,
}

/// The first token in a part of a line. It is empty if there is none.
#[inline]
fn token(line: &[u8], within: Range<usize>) -> Range<usize> {
    let start = within.start + line[within.clone()].iter().take_while(|&&byte| byte == b' ').count();
    start..memchr::memchr(b' ', &line[start..within.end]).map_or(within.end, |len| start + len)
}

impl Framer {
    pub fn new(is_authenticated: bool, max_value_bytes: usize) -> Self {
        let (is_binary, start, searched, wanted, value, is_value_apart, retrieval, skipped_bytes) = Default::default();
        Self {
            is_authenticated,
            max_value_bytes,
            is_binary,
            start,
            searched,
            wanted,
            value,
            is_value_apart,
            retrieval,
            skipped_bytes,
        }
    }

    /// The next request, or `None` when the buffer runs out first. A key in base64 is decoded in place.
    #[inline]
    pub fn next(&mut self, buffer: &mut [u8]) -> Option<Framed> {
        if self.retrieval.is_some() {
            return self.next_key(buffer);
        }
        let skipped_bytes = self.skipped_bytes.min(buffer.len() - self.start);
        (self.start, self.skipped_bytes) = (self.start + skipped_bytes, self.skipped_bytes - skipped_bytes);
        let request = &mut buffer[self.start..];
        let first = *request.first().filter(|_| request.len() >= self.wanted)?;
        if *self.is_binary.get_or_insert(first == binary::REQUEST) {
            return self.next_binary(request);
        }
        self.next_text(request).or_else(|| self.next_key(buffer))
    }

    /// Ends a request of this length.
    fn advance(&mut self, bytes: usize) {
        (self.start, self.searched, self.wanted, self.value, self.is_value_apart) =
            (self.start + bytes, 0, 0, None, false);
    }

    fn local(&mut self, local: Local, bytes: usize) -> Option<Framed> {
        self.advance(bytes);
        Some(Framed::Local(local))
    }

    #[inline]
    fn spans(&self, words: [Range<usize>; 4]) -> [Span; 4] {
        words.map(|word| Span { start: (self.start + word.start) as u32, len: word.len() as u32 })
    }

    fn item(&mut self, class: Class, words: [Range<usize>; 4], bytes: usize) -> Option<Framed> {
        let spans = self.spans(words);
        self.advance(bytes);
        Some(Framed::Item(class, spans))
    }

    /// Where in the request a value is, once it and the `trailer_bytes` after it have arrived.
    fn await_value(&mut self, request: &[u8], start: usize, len: usize, trailer_bytes: usize) -> Option<Range<usize>> {
        let value = start..start + if self.is_value_apart { 0 } else { len };
        (self.wanted, self.value) = (value.end + trailer_bytes, Some(value.clone()));
        (request.len() >= self.wanted).then_some(value)
    }

    fn next_binary(&mut self, request: &[u8]) -> Option<Framed> {
        if request[0] != binary::REQUEST {
            return self.local(Local::silence().and_close(), 0);
        }
        let header = Header::parse(request.first_chunk()?);
        let Some(len) = header.value_bytes() else {
            return self.local(Local::code(header.echo, binary::INVALID).and_close(), 0);
        };
        let is_open_to_all = matches!(header.command, Some(Command::Version | Command::Mechanisms | Command::Login));
        if !self.is_authenticated && !is_open_to_all
            || header.command == Some(Command::Login) && len > UNAUTHENTICATED_BYTES
        {
            return self.local(Local::code(header.echo, binary::AUTH_FAILED).and_close(), 0);
        }
        let Some(command) = header.command else {
            self.skipped_bytes = header.body_bytes;
            return self.local(Local::code(header.echo, binary::UNKNOWN), HEADER_BYTES);
        };
        let (head, is_skipped) = (0..HEADER_BYTES + header.extras_bytes, len > self.max_value_bytes);
        let key = head.end..head.end + header.key_bytes;
        let value = self.await_value(request, key.end, if is_skipped { 0 } else { len }, 0)?;
        self.skipped_bytes = if is_skipped { len } else { 0 };
        let body = [HEADER_BYTES..head.end, key.clone(), value.clone()].map(|part| &request[part]);
        match Local::of_binary(command, header.echo, body) {
            Some(local) => self.local(local, value.end),
            None => self.item(
                binary::operation(&request[head.clone()])?.class(),
                [head, key, value.clone(), 0..0],
                value.end,
            ),
        }
    }

    /// It is also `None` when it has begun a retrieval.
    fn next_text(&mut self, request: &mut [u8]) -> Option<Framed> {
        let found = memchr::memchr(b'\n', &request[self.searched..]).map(|offset| self.searched + offset);
        self.searched = found.unwrap_or(request.len());
        let verb = token(request, 0..self.searched.min(MAX_LINE_BYTES));
        let retrieves = |verb: &[u8]| matches!(verb, b"get" | b"gets" | b"gat" | b"gats");
        let is_long = self.is_authenticated && retrieves(&request[verb]);
        if self.searched > if is_long { MAX_RETRIEVAL_BYTES } else { MAX_LINE_BYTES } {
            return self.local(Local::line("CLIENT_ERROR line too long").and_close(), 0);
        }
        let line_bytes = found? + 1;
        let line = request[..line_bytes - 1].trim_ascii_end();
        let (verb, end) = (token(line, 0..line.len()), line.len());
        let key = token(line, verb.end..end);
        let (name, arguments) = (&line[verb.clone()], &line[key.end..]);
        match name {
            b"set" if !self.is_authenticated => return self.next_text_login(request, key.end..end, line_bytes),
            _ if !self.is_authenticated => return self.local(Local::line(UNAUTHENTICATED), line_bytes),
            _ if retrieves(name) && !key.is_empty() => return self.begin_retrieval(line, verb, key, line_bytes),
            _ => {}
        }
        let operation = match Operation::parse(name, arguments) {
            Ok(_) if key.len() > MAX_KEY_BYTES => Err(BAD_FORMAT),
            Ok(operation) if !key.is_empty() && name.is_ascii() => Ok(operation),
            Err(error) if !key.is_empty() => Err(error),
            _ => Err(UNKNOWN),
        };
        let operation = match operation {
            Ok(operation) => operation,
            Err(error) => return self.local(refusal(line, verb, !key.is_empty(), error), line_bytes),
        };
        let (class, is_base64) =
            (operation.class(), matches!(operation.dialect, Dialect::Meta(it) if it.has_base64_key()));
        let (value, bytes) = match operation.action {
            Action::Store(store) if store.len > self.max_value_bytes => {
                self.skipped_bytes = store.len + 2;
                (0..0, line_bytes)
            }
            Action::Store(store) => {
                let value = self.await_value(request, line_bytes, store.len, 2)?;
                if request[value.end..value.end + 2] != *b"\r\n" {
                    return self.local(Local::line("CLIENT_ERROR bad data chunk").and_close(), 0);
                }
                (value.clone(), value.end + 2)
            }
            _ => (0..0, line_bytes),
        };
        match if is_base64 { meta::decode_key(&mut request[key.clone()]) } else { Some(key.len()) } {
            Some(len) => self.item(class, [verb, key.start..key.start + len, value, key.end..end], bytes),
            None => self.local(Local::line("CLIENT_ERROR error decoding key"), bytes),
        }
    }

    fn next_text_login(&mut self, request: &[u8], arguments: Range<usize>, line_bytes: usize) -> Option<Framed> {
        let len = text::tokens(&request[arguments]).nth(2).and_then(text::length);
        let Some(len) = len.filter(|&len| len <= UNAUTHENTICATED_BYTES) else {
            return self.local(Local::line(UNAUTHENTICATED).and_close(), 0);
        };
        let value = self.await_value(request, line_bytes, len, 2)?;
        self.local(Local::text_login(&request[value.clone()]), value.end + 2)
    }

    /// `first` is the token after the verb. Gives a request only if the line has no key to give out.
    #[inline]
    fn begin_retrieval(
        &mut self,
        line: &[u8],
        verb: Range<usize>,
        first: Range<usize>,
        line_bytes: usize,
    ) -> Option<Framed> {
        let touches = line[verb.clone()].starts_with(b"gat");
        let (expiry, keys) =
            if touches { (first.clone(), first.end..line.len()) } else { (0..0, first.start..line.len()) };
        if touches && let Err(error) = Operation::parse(&line[verb.clone()], &line[expiry.clone()]) {
            return self.local(Local::line(error), line_bytes);
        }
        if keys.is_empty() || has_long_token(&line[keys.clone()]) {
            return self.local(Local::line(if keys.is_empty() { "END" } else { BAD_FORMAT }), line_bytes);
        }
        let class = if touches { Class::Touch } else { Class::Retrieve };
        self.retrieval = Some(Retrieval { class, verb, expiry, keys, line_bytes });
        None
    }

    #[inline]
    fn next_key(&mut self, buffer: &[u8]) -> Option<Framed> {
        let Retrieval { class, verb, expiry, keys, line_bytes } = self.retrieval.as_mut()?;
        let key = token(&buffer[self.start..], keys.clone());
        keys.start = key.end;
        let (class, line_bytes, is_last) = (*class, *line_bytes, key.end == keys.end);
        let words = [verb.clone(), key, line_bytes - usize::from(is_last)..line_bytes, expiry.clone()];
        if is_last {
            self.retrieval = None;
            return self.item(class, words, line_bytes);
        }
        Some(Framed::Item(class, self.spans(words)))
    }

    /// The bytes at the front of the buffer that belong to complete requests.
    pub fn consumed(&self) -> usize {
        self.start
    }

    /// How long the buffer must be to hold the value that is arriving.
    pub fn wanted(&self) -> usize {
        if self.wanted == 0 { 0 } else { self.start + self.wanted }
    }

    /// The length and the start of a value of which only a part is in the buffer.
    pub fn arriving(&self, buffer: &[u8]) -> Option<(usize, usize)> {
        let value = self.value.clone().filter(|value| value.contains(&(buffer.len() - self.start)))?;
        Some((value.len(), self.start + value.start))
    }

    /// Takes the value that is arriving out of the buffer, and goes on as if it were empty. Gives its bytes so far, in an
    /// allocation that the whole will fill.
    pub fn take_arriving(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let (len, start) = self.arriving(buffer)?;
        let mut value = Vec::with_capacity(len);
        value.extend_from_slice(&buffer[start..]);
        buffer.truncate(start);
        (self.wanted, self.value, self.is_value_apart) = (self.wanted - len, None, true);
        Some(value)
    }

    /// Call when the [consumed](Self::consumed) bytes have been removed from the buffer.
    pub fn rebase(&mut self) {
        self.start = 0;
    }

    /// Tells the client why its connection ends.
    pub fn write_farewell(&self, out: &mut Vec<u8>, reason: &str) {
        match self.is_binary {
            Some(true) => Echo::default().say(out, &[], (binary::TEMPORARY_FAILURE, reason)),
            _ => _ = text::write_error(out, Status::Failed(reason)),
        }
    }
}

/// It looks only at every stretch that could hold such a token.
#[inline]
fn has_long_token(mut line: &[u8]) -> bool {
    while line.len() > MAX_KEY_BYTES {
        let Some(space) = memchr::memrchr(b' ', &line[..=MAX_KEY_BYTES]) else { return true };
        line = &line[space + 1..];
    }
    false
}

/// What becomes of a line that is no operation on an item.
fn refusal(line: &[u8], verb: Range<usize>, has_key: bool, error: &'static str) -> Local {
    let (name, arguments) = (&line[verb.clone()], &line[verb.end..]);
    match Local::of_text(name, arguments) {
        Some(service) => service,
        // A web page can make a browser send HTTP here. Hanging up keeps its body from running as commands.
        None if text::tokens(arguments).next_back().is_some_and(|last| last.starts_with(b"HTTP/")) => {
            Local::silence().and_close()
        }
        // Nobody knows where the value that follows ends, and it must not run as commands either.
        None if text::has_data(name) && has_key => Local::line(error).and_close(),
        None if error != UNKNOWN && name[0] != b'm' && text::is_quiet(arguments) => Local::silence(),
        None => Local::line(error),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Feeds the input in pieces of `step` bytes, as a socket might. Gives each request's words or its reply.
    fn frame(input: &[u8], step: usize) -> Vec<String> {
        let (mut framer, mut buffer, mut requests) = (Framer::new(true, 8), Vec::new(), Vec::new());
        for piece in input.chunks(step) {
            buffer.extend_from_slice(piece);
            while let Some(framed) = framer.next(&mut buffer) {
                let mut shown = Vec::new();
                match &framed {
                    Framed::Item(_, words) => {
                        shown = words.map(|it| &buffer[it.start as usize..][..it.len as usize]).join(&b'|')
                    }
                    Framed::Local(local) => local.write_success(&mut shown),
                }
                requests.push(String::from_utf8_lossy(&shown).into_owned());
                if matches!(framed, Framed::Local(Local { is_final: true, .. })) {
                    return requests;
                }
            }
            buffer.drain(..framer.consumed());
            framer.rebase();
        }
        requests
    }

    #[test]
    fn cuts_lines_into_requests_and_skips_a_value_that_is_too_large() {
        let input = b"gets a  b \nset a 0 0 9\r\nflush_all\r\nms YQ== 1 b\r\nv\r\ngat 5 c\r\nbogus\r\n";
        let expected = ["gets|a||", "gets|b|\n|", "set|a|| 0 0 9", "ms|a|v| 1 b", "gat|c|\n|5", "ERROR\r\n"];
        (1..input.len()).for_each(|step| assert_eq!(frame(input, step), expected));
    }

    #[test]
    fn a_value_never_runs_as_a_command() {
        for (input, error) in [
            ("set a x 0 9\r\nflush_all\r\n".to_string(), BAD_FORMAT),
            (format!("set {} 0 0 9\r\nflush_all\r\n", "k".repeat(251)), BAD_FORMAT),
            ("set a 0 0 1\r\nx\nflush_all\r\n".into(), "CLIENT_ERROR bad data chunk"),
            ("x".repeat(MAX_LINE_BYTES + 1), "CLIENT_ERROR line too long"),
        ] {
            assert_eq!(frame(input.as_bytes(), 100), [format!("{error}\r\n")]);
        }
    }

    proptest! {
        #[test]
        fn reads_garbage_the_same_however_it_is_split(
            pieces in prop::collection::vec(prop::sample::select(vec![
                &b"get "[..], b"gat ", b"set k 0 0 ", b"ms k ", b"mg ", b"1", b"9", b" ", b"b", b"\r\n", b"\n", b"noreply",
                b"\x80\x01\0\x01\x08\0\0\0\0\0\0\x0a", b"\x80\0\0\x01\0\0\0\0\0\0\0\x01", &[0; 12], &[0; 4],
            ]), 0..30),
            step in 1..8usize,
        ) {
            prop_assert_eq!(frame(&pieces.concat(), step), frame(&pieces.concat(), 1000));
        }
    }
}
