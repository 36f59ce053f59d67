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

    /// Blanks the values of `XINFO` that depend on the clock or on how a stream is stored.
    fn blur_stream_info(&mut self) {
        const VARYING: [&str; 6] =
            ["radix-tree-keys", "radix-tree-nodes", "idle", "inactive", "seen-time", "active-time"];
        for at in 1..self.1.len() {
            match self.1[at - 1].0.trim_matches('"') {
                name if VARYING.contains(&name) && self.1[at].0 != ":-1" => self.1[at].0.clear(),
                "pending" => self.1[at].blur_delivery_times(),
                _ => self.1[at].blur_stream_info(),
            }
        }
        self.1.iter_mut().take(1).for_each(Self::blur_stream_info);
    }

    /// In a list of pending entries, each has its time before its count of deliveries.
    fn blur_delivery_times(&mut self) {
        self.1.iter_mut().filter_map(|entry| entry.1.iter_mut().nth_back(1)).for_each(|time| time.0.clear());
    }

    pub fn make_comparable(&mut self, words: &[String]) {
        let has = |option: &str| words.iter().any(|word| word == option);
        self.blur_times(&words[0]);
        match &*words[0] {
            "KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SPOP" | "SRANDMEMBER" | "SUNION" | "SINTER" | "SDIFF" => {
                self.sort(false);
            }
            "XINFO" => self.blur_stream_info(),
            "XPENDING" if words.len() > 3 => self.blur_delivery_times(),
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
