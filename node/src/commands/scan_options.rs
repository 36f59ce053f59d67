//! The arguments of `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN`.

use super::{CommandError, Outcome, Request, glob};
use crate::{limits::MAX_PATTERN_BYTES, resp::Reply};

/// A larger `COUNT` is taken for this one.
const MAX_COUNT: i64 = 100_000;

/// What a scan goes through, which decides the options that it takes.
#[derive(Clone, Copy)]
pub enum Scanned {
    Keys,
    Fields,
    Members,
}

/// What follows the cursor.
pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    /// `TYPE`, which only `SCAN` takes.
    pub kind: Option<&'a [u8]>,
    /// Unset by `NOVALUES`, which only `HSCAN` takes.
    pub values: bool,
}

impl<'a> ScanOptions<'a> {
    pub fn matching(pattern: &'a [u8], count: usize) -> Self {
        Self { pattern, count, kind: None, values: true }
    }

    pub fn cursor(word: &[u8]) -> Result<u64, CommandError> {
        let cursor = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
        cursor.ok_or(CommandError::fixed("ERR invalid cursor"))
    }

    /// Reads the words from `at` on.
    pub fn parse(request: Request<'a>, scanned: Scanned, mut at: usize) -> Result<Self, CommandError> {
        let mut options = Self::matching(b"*", 10);
        while at < request.words() {
            match (request.keyword(at).as_bytes(), scanned) {
                (b"NOVALUES", Scanned::Fields) => {
                    (options.values, at) = (false, at + 1);
                    continue;
                }
                (b"NOVALUES", _) => return Err(CommandError::fixed("ERR NOVALUES option can only be used in HSCAN")),
                _ if at + 1 == request.words() => return Err(CommandError::SYNTAX),
                (b"MATCH", _) => options.pattern = request.arg(at + 1),
                (b"COUNT", _) if request.integer(at + 1)? > 0 => {
                    options.count = request.integer(at + 1)?.min(MAX_COUNT) as usize;
                }
                (b"TYPE", Scanned::Keys) => options.kind = Some(request.arg(at + 1)),
                _ => return Err(CommandError::SYNTAX),
            }
            at += 2;
        }
        Self::check_pattern(options.pattern).map(|()| options)
    }

    /// For a scan of a collection with `len` members. Redis does not read the options if the key is missing.
    pub(super) fn of_collection(request: Request<'a>, scanned: Scanned, len: usize) -> Result<Self, CommandError> {
        Self::parse(request, scanned, if len == 0 { request.words() } else { 3 })
    }

    pub fn check_pattern(pattern: &[u8]) -> Outcome {
        match pattern.len() {
            ..=MAX_PATTERN_BYTES => Ok(()),
            _ => Err(CommandError::new(format!("ERR pattern is longer than {MAX_PATTERN_BYTES} bytes"))),
        }
    }

    pub(super) fn matches(&self, name: &[u8]) -> bool {
        glob::matches(self.pattern, name)
    }
}

impl Reply<'_> {
    /// Begins a page of a scan, which `items` items must follow.
    pub(crate) fn page(&mut self, cursor: u64, items: usize) -> &mut Self {
        self.array(2).bulk(itoa::Buffer::new().format(cursor)).array(items)
    }
}
