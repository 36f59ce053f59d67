//! A script's source, its name and the flags on its first line.

use std::fmt;

use crate::outline::{CommandCall, outline};

/// The longest source. Lua's compiler cannot be interrupted, so this is what bounds its time.
pub const MAX_SCRIPT_BYTES: usize = 1 << 20;

/// The SHA-1 of a script's source, by which clients name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let (sum, digits) = (sha1_smol::Sha1::from(bytes).digest().bytes(), b"0123456789abcdef");
        Self(std::array::from_fn(|at| digits[usize::from(sum[at / 2] >> (4 - at % 2 * 4) & 15)]))
    }

    /// Reads 40 hexadecimal digits in either case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let digits: [u8; 40] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then(|| Self(digits.map(|digit| digit.to_ascii_lowercase())))
    }

    /// The digits, in lower case.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

/// Why a source is not a script, as the text of an error reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("ERR {0}")]
pub struct InvalidScript(pub(crate) String);

impl InvalidScript {
    /// For a source whose digest already names another.
    pub fn collision() -> Self {
        Self("another script has the same SHA-1".into())
    }
}

/// A source whose size and first line have been checked. It may still fail to compile.
#[derive(Debug)]
pub struct Script {
    source: Box<[u8]>,
    digest: Digest,
    /// Where the Lua starts. After a `#!` line that is at the line's end, so that line numbers stay right.
    body: usize,
    flags: Flags,
}

/// Those on the first line that make a difference here.
#[derive(Clone, Copy, Debug, Default)]
struct Flags {
    no_writes: bool,
    allow_oom: bool,
}

impl Script {
    pub fn new(source: &[u8]) -> Result<Self, InvalidScript> {
        if source.len() > MAX_SCRIPT_BYTES {
            return Err(InvalidScript("a script is limited to 1 MiB".into()));
        }
        let (mut body, mut flags) = (0, Flags::default());
        if source.starts_with(b"#!") {
            body = memchr::memchr(b'\n', source).ok_or_else(|| InvalidScript("Invalid script shebang".into()))?;
            flags = read_flags(&String::from_utf8_lossy(&source[..body]))?;
        }
        Ok(Self { source: source.into(), digest: Digest::of(source), body, flags })
    }

    pub fn source(&self) -> &[u8] {
        &self.source
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Whether the first line has the flag `no-writes`.
    pub fn is_read_only(&self) -> bool {
        self.flags.no_writes
    }

    /// Whether the first line has the flag `allow-oom`.
    pub fn allows_oom(&self) -> bool {
        self.flags.allow_oom
    }

    /// Every call of a command that the script can make, if its text alone tells.
    pub fn calls(&self) -> Option<Vec<CommandCall<'_>>> {
        outline(self.body())
    }

    pub(crate) fn body(&self) -> &[u8] {
        &self.source[self.body..]
    }
}

fn read_flags(shebang: &str) -> Result<Flags, InvalidScript> {
    let refuse = |what: &str, word: &str| Err(InvalidScript(format!("{what}: {word:.128}")));
    let mut words = shebang.split_ascii_whitespace();
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    let mut found = Flags::default();
    for word in words {
        let Some(flags) = word.strip_prefix("flags=") else { return refuse("Unknown lua shebang option", word) };
        for flag in flags.split(',').filter(|_| !flags.is_empty()) {
            match flag {
                "no-writes" => found.no_writes = true,
                "allow-oom" => found.allow_oom = true,
                "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                _ => return refuse("Unexpected flag in script shebang", flag),
            }
        }
    }
    Ok(found)
}
