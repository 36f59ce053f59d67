//! Which keys are followed.

use ringcache_topology::glob;

use crate::failure::Failure;

/// The start of the names that a follower uses for itself at its target. They are never copied.
pub const RESERVED: &str = "ringcache:follow:";

/// These two keep the prefixes within what ringcache's tracking takes.
const MAX_PATTERNS: usize = 255;
const MAX_PATTERN_BYTES: usize = 1 << 10;

/// The `--match` patterns. With none, every key is in scope.
pub struct Scope {
    patterns: Vec<String>,
}

impl Scope {
    pub fn new(patterns: &[String]) -> Result<Self, Failure> {
        if patterns.len() > MAX_PATTERNS || patterns.iter().any(|it| it.is_empty() || it.len() > MAX_PATTERN_BYTES) {
            let limit = format!("--match takes up to {MAX_PATTERNS} patterns of 1 to {MAX_PATTERN_BYTES} bytes");
            return Err(Failure::invalid(limit));
        }
        match patterns.iter().find(|pattern| glob::is_unfinished(pattern.as_bytes())) {
            Some(pattern) => Err(Failure::invalid(format!("the pattern {pattern} has an unfinished [ or \\"))),
            None => Ok(Self { patterns: patterns.into() }),
        }
    }

    pub fn includes(&self, key: &[u8]) -> bool {
        !key.starts_with(RESERVED.as_bytes())
            && (self.patterns.is_empty() || self.patterns.iter().any(|pattern| glob::matches(pattern.as_bytes(), key)))
    }

    /// `SCAN` takes only one pattern, so several are applied here instead.
    pub fn scan_pattern(&self) -> Option<&str> {
        if let [only] = &self.patterns[..] { Some(only) } else { None }
    }

    /// Prefixes that cover the scope and the reserved names, or none to cover everything. Redis refuses overlaps.
    pub fn tracking_prefixes(&self) -> Vec<Vec<u8>> {
        let mut prefixes: Vec<_> = self.patterns.iter().map(|pattern| glob::prefix(pattern.as_bytes())).collect();
        if prefixes.is_empty() || prefixes.iter().any(Vec::is_empty) {
            return Vec::new();
        }
        prefixes.push(RESERVED.into());
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        prefixes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scope(patterns: &[&str]) -> Result<Scope, Failure> {
        Scope::new(&patterns.iter().map(|it| it.to_string()).collect::<Vec<_>>())
    }

    #[test]
    fn patterns_mean_what_they_do_in_scan() {
        for (pattern, inside, outside) in [
            ("session:*", "session:", "session"),
            ("page", "page", "pages"),
            ("ab*ba", "abba", "aba"),
            ("*:v?:*.html", "a:v:v2:b.html", "a:v2:b.htm"),
            ("a**[0-9x]", "ab7", "aby"),
            ("[^a\\]]*", "b", "]"),
            ("\\**", "*a", "a"),
        ] {
            let scope = scope(&[pattern]).unwrap();
            assert!(scope.includes(inside.as_bytes()) && !scope.includes(outside.as_bytes()), "{pattern}");
        }
    }

    #[test]
    fn reserved_names_are_out_of_every_scope() {
        assert!(scope(&[]).unwrap().includes(b""));
        assert!(!scope(&[]).unwrap().includes(b"ringcache:follow:probe:1"));
    }

    #[test]
    fn prefixes_do_not_overlap() {
        let prefixes = |patterns| scope(patterns).unwrap().tracking_prefixes();
        assert_eq!(prefixes(&["ab*", "a?c", "b\\*"]), [&b"a"[..], b"b*", RESERVED.as_bytes()]);
        assert_eq!(prefixes(&["ring*"]), [b"ring"]);
        assert!(prefixes(&["a*", "*b"]).is_empty());
    }

    #[test]
    fn unfinished_patterns_are_refused() {
        for pattern in ["", "a[b", "a\\"] {
            assert!(scope(&[pattern]).is_err(), "{pattern}");
        }
    }
}
