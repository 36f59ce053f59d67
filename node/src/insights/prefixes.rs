//! Groups keys by their names, in bounded memory.

use foldhash::HashMap;
use ringcache_topology::insights::PrefixCounts;

const MAX_PREFIX_BYTES: usize = 96;
const MAX_SEGMENTS: usize = 8;
/// A table with more rows folds its small ones while it is filled, and one with more than the second when it is read.
const MAX_ROWS: usize = 4096;
const FEW_ROWS: usize = 64;
/// A row is small if it has less than one part in this many of the keys, of the bytes and of the reads.
const SMALL_DIVISOR: u64 = 500;

fn ends_segment(byte: u8) -> bool {
    matches!(byte, b':' | b'/' | b'|')
}

/// Where in a word its id begins: a number, a digest, a token, or the digits after a name, as in `user42`.
fn id_start(word: &[u8]) -> Option<usize> {
    let is_hexadecimal = || word.iter().all(u8::is_ascii_hexdigit);
    match word.iter().position(u8::is_ascii_digit) {
        None => (word.len() >= 20 || word.len() >= 8 && is_hexadecimal()).then_some(0),
        Some(1) if word[0] == b'v' && word.len() <= 3 => None,
        Some(at) if at <= 12 && word[at..].iter().all(u8::is_ascii_digit) && !is_hexadecimal() => Some(at),
        Some(_) => Some(0),
    }
}

/// Appends a key's prefix: its name with a `*` in the place of each id, or with no id in the place of its last segment.
fn fold(key: &[u8], out: &mut Vec<u8>) {
    let (head, mut has_id, mut last_segment, mut used) = (&key[..key.len().min(MAX_PREFIX_BYTES)], false, None, 0);
    for segment in head.split_inclusive(|&byte| ends_segment(byte)).take(MAX_SEGMENTS) {
        let (text, separator) = segment.split_at(segment.len() - usize::from(ends_segment(segment[segment.len() - 1])));
        last_segment = (used > 0).then_some(out.len());
        used += segment.len();
        let mut at = 0;
        let id = text.split(|&byte| byte.is_ascii_punctuation() || byte == b' ').find_map(|word| {
            let start = if word.iter().any(u8::is_ascii_control) { Some(0) } else { id_start(word) };
            let found = start.map(|start| at + start);
            at += word.len() + 1;
            found
        });
        out.extend_from_slice(&text[..id.unwrap_or(text.len())]);
        if let Some(id) = id {
            let closes_tag = text[..id].contains(&b'{') && !text[..id].contains(&b'}') && text.ends_with(b"}");
            out.extend_from_slice(if closes_tag { b"*}" } else { b"*" });
            has_id = true;
        }
        out.extend_from_slice(separator);
    }
    if let Some(start) = last_segment.filter(|_| !has_id || used < key.len()) {
        out.truncate(start);
        out.push(b'*');
    } else if used < key.len() && !has_id {
        out.push(b'*');
    }
}

/// The prefix that takes this one in: `user:*` for `user:*:cart`. It is `*` in the end.
fn parent(prefix: &[u8]) -> Vec<u8> {
    let body = prefix.strip_suffix(b"*").map_or(prefix, |body| &body[..body.len().saturating_sub(1)]);
    let end =
        body.iter().rposition(|&byte| ends_segment(byte)).or_else(|| body.iter().rposition(|it| b"._- ".contains(it)));
    [&body[..end.map_or(0, |at| at + 1)], b"*"].concat()
}

/// Counts by prefix. Rows that are too small to matter are folded into shorter prefixes, so the sums stay right.
#[derive(Clone, Default)]
pub struct PrefixTable {
    /// By the database's number, followed by the prefix.
    rows: HashMap<Vec<u8>, PrefixCounts>,
    name: Vec<u8>,
}

impl PrefixTable {
    pub fn add_key(&mut self, database: u8, key: &[u8], counts: PrefixCounts) {
        self.name.clear();
        self.name.push(database);
        fold(key, &mut self.name);
        match self.rows.get_mut(&self.name) {
            Some(row) => *row += counts,
            None => self.add_row(self.name.clone(), counts),
        }
    }

    pub fn add_prefix(&mut self, database: u8, prefix: &str, counts: PrefixCounts) {
        self.add_row([&[database], prefix.as_bytes()].concat(), counts);
    }

    fn add_row(&mut self, name: Vec<u8>, counts: PrefixCounts) {
        *self.rows.entry(name).or_default() += counts;
        if self.rows.len() > MAX_ROWS {
            self.fold_small_rows();
        }
    }

    fn fold_small_rows(&mut self) {
        let mut all = PrefixCounts::default();
        self.rows.values().for_each(|&row| all += row);
        let is_small = |row: &PrefixCounts| {
            let parts = [(row.keys, all.keys), (row.bytes, all.bytes), (row.hits + row.misses, all.hits + all.misses)];
            parts.into_iter().all(|(part, whole)| part <= 1 || part.saturating_mul(SMALL_DIVISOR) < whole)
        };
        // The longest go first, so that a prefix has taken in all that it will before it is judged itself.
        let mut by_length = vec![Vec::new(); self.rows.keys().map(Vec::len).max().unwrap_or(0) + 1];
        self.rows.keys().for_each(|name| by_length[name.len()].push(name.clone()));
        while let Some(names) = by_length.pop() {
            for name in names {
                let Some(&row) = self.rows.get(&name).filter(|row| is_small(row) && name[1..] != *b"*") else {
                    continue;
                };
                self.rows.remove(&name);
                let wider = [&name[..1], &parent(&name[1..])].concat();
                *self.rows.entry(wider.clone()).or_default() += row;
                let longest = by_length.len().saturating_sub(1);
                by_length.get_mut(wider.len().min(longest)).into_iter().for_each(|names| names.push(wider.clone()));
            }
        }
    }

    /// The largest first.
    pub fn into_rows(mut self) -> Vec<(u8, String, PrefixCounts)> {
        if self.rows.len() > FEW_ROWS {
            self.fold_small_rows();
        }
        let row = |(name, counts): (Vec<u8>, _)| (name[0], String::from_utf8_lossy(&name[1..]).into_owned(), counts);
        let mut rows: Vec<(u8, String, PrefixCounts)> = self.rows.into_iter().map(row).collect();
        rows.sort_by(|a, b| b.2.bytes.cmp(&a.2.bytes).then_with(|| (a.0, &a.1).cmp(&(b.0, &b.1))));
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_folded() {
        for (key, prefix) in [
            ("user:42:profile", "user:*:profile"),
            ("user:alice", "user:*"),
            ("user42", "user*"),
            ("v2:session:550e8400-e29b-41d4-a716-446655440000", "v2:session:*"),
            ("sess_aZ3kq9XbT", "sess_*"),
            ("views/products/17-20240101/9f86d081", "views/products/*/*"),
            (":1:views.cache_page.GET.d41d8cd98f00b204.en-us", ":*:views.cache_page.GET.*"),
            ("cart:{77}:items", "cart:{*}:items"),
            ("leaderboard", "leaderboard"),
            ("", ""),
        ] {
            let mut out = Vec::new();
            fold(key.as_bytes(), &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), prefix);
        }
    }

    #[test]
    fn names_that_are_no_ids_are_folded_when_they_are_many_and_a_large_key_stands_out() {
        let (mut table, one) = (PrefixTable::default(), |bytes| PrefixCounts { keys: 1, bytes, ..Default::default() });
        table.add_key(3, b"leaderboard", one(1 << 20));
        for number in 0..50_000 {
            let name: String = number.to_string().bytes().map(|digit| char::from(digit - b'0' + b'k')).collect();
            table.add_key(0, format!("page:{name}:7").as_bytes(), one(10));
            assert!(table.rows.len() <= MAX_ROWS);
        }
        let rows: Vec<_> = table.into_rows().into_iter().map(|(db, prefix, it)| (db, prefix, it.keys)).collect();
        assert_eq!(rows, [(3, "leaderboard".into(), 1), (0, "page:*".into(), 50_000)]);
    }
}
