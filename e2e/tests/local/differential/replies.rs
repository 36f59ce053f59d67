//! Replies as trees, without what two correct servers may differ in: the order of a set, and the time.

use std::io::{BufRead, Read};

use crate::wire::Wire;

/// A reply's first line, or a string's bytes, and the replies inside it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tree(pub String, pub Vec<Tree>);

impl std::fmt::Debug for Tree {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        if self.1.is_empty() { write!(f, "{}", self.0) } else { write!(f, "{}{:?}", self.0, self.1) }
    }
}

impl Tree {
    pub fn read(wire: &mut Wire) -> Self {
        let mut line = String::new();
        wire.0.read_line(&mut line).unwrap();
        let line = line.strip_suffix("\r\n").expect("a whole line").to_owned();
        let inner = match (line.as_bytes()[0], line[1..].parse::<usize>()) {
            (b'$', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                wire.0.read_exact(&mut bytes).unwrap();
                return Self(format!("\"{}\"", bytes[..len].escape_ascii()), Vec::new());
            }
            (b'*' | b'~' | b'>', Ok(count)) => count,
            (b'%', Ok(count)) => 2 * count,
            _ => 0,
        };
        Self(line, (0..inner).map(|_| Self::read(wire)).collect())
    }

    /// Sorts the items, in pairs unless they are already nested.
    fn sort(&mut self, paired: bool) {
        let flat = paired && self.1.iter().all(|item| item.1.is_empty());
        let mut groups: Vec<_> = self.1.chunks(1 + usize::from(flat)).collect();
        groups.sort_unstable();
        self.1 = groups.concat();
    }

    fn blur_times(&mut self, command: &str) {
        self.1.iter_mut().for_each(|item| item.blur_times(command));
        match (command.trim_start_matches('H'), self.0.strip_prefix(':').and_then(|number| number.parse::<i64>().ok()))
        {
            ("TTL" | "PTTL", Some(left @ 1..)) => self.0 = format!("about 10^{:.0}", (left as f64).log10()),
            ("EXPIRETIME", Some(1..4_000_000_000)) | ("PEXPIRETIME", Some(1..4_000_000_000_000)) => {
                self.0 = "soon".into()
            }
            _ => {}
        }
    }

    pub fn make_comparable(&mut self, words: &[String]) {
        let has = |option: &str| words.iter().any(|word| word == option);
        self.blur_times(&words[0]);
        match &*words[0] {
            "KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SPOP" | "SRANDMEMBER" | "SUNION" | "SINTER" | "SDIFF" => {
                self.sort(false);
            }
            "HGETALL" => self.sort(true),
            "HRANDFIELD" | "ZRANDMEMBER" => self.sort(words.len() > 3),
            name @ ("SCAN" | "SSCAN" | "HSCAN" | "ZSCAN") if self.1.len() == 2 => {
                self.1[1].sort(name == "ZSCAN" || name == "HSCAN" && !has("NOVALUES"));
                if name == "ZSCAN" {
                    // Here alone, Redis prints the scores of a large set with 17 digits, needed or not.
                    for score in self.1[1].1.iter_mut().skip(1).step_by(2) {
                        score.0 = score.0.trim_matches('"').parse::<f64>().unwrap().to_string();
                    }
                }
            }
            _ => {}
        }
    }
}
