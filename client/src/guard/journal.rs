//! The keys that were written lately, kept in the cache so that every process's filter learns of them.
//!
//! This is a stored format, which processes of different releases share. An entry is a key's XXH3-64 hash and then
//! a random number, eight little-endian bytes each. Entries are appended to one segment, which is known by its first
//! entry. A full segment replaces the previous one, and its last entry becomes the first of the next.
//!
//! So a reader can always tell that it has missed something. An evicted journal comes back with another first entry,
//! and a failover, which may lose the end, changes the node's identity.

use std::time::Duration;

use redis::{Cmd, Value, cmd};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    client::{Link, Request, millis, parse},
    error::{Error, cause},
};

const ENTRY_BYTES: usize = 16;
/// Small, because each append copies and replicates the whole value.
const SEGMENT_BYTES: usize = 32 << 10;
/// In place of the cluster's default TTL, which may be short.
const SEGMENT_TTL: Duration = Duration::from_secs(30 * 86_400);

pub(crate) const RESERVED_PREFIX: &str = "ringcache:";

pub(super) fn hash(name: &str) -> u64 {
    xxh3_64(name.as_bytes())
}

fn entry(hash: u64) -> impl Iterator<Item = u8> {
    hash.to_le_bytes().into_iter().chain(rand::random::<[u8; 8]>())
}

fn hashes(entries: &[u8]) -> impl Iterator<Item = u64> {
    entries.as_chunks::<8>().0.iter().step_by(2).map(|hash| u64::from_le_bytes(*hash))
}

/// How far a reader has come.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Position {
    node: String,
    first_entry: Vec<u8>,
    offset: usize,
}

/// Both segments, as one node had them at one moment.
struct Segments {
    node: String,
    previous: Vec<u8>,
    current: Vec<u8>,
}

impl Segments {
    fn end(&self) -> Option<Position> {
        let first_entry = self.current.get(..ENTRY_BYTES)?.to_vec();
        let aligned = self.current.len().is_multiple_of(ENTRY_BYTES);
        aligned.then(|| Position { node: self.node.clone(), first_entry, offset: self.current.len() })
    }

    /// What follows a position in the previous segment, unless there is a gap.
    fn after(&self, from: &Position) -> Option<(Position, Vec<u64>)> {
        let end = self.end()?;
        let rest = self.previous.get(from.offset..).filter(|rest| rest.len().is_multiple_of(ENTRY_BYTES))?;
        let unbroken =
            self.node == from.node && self.previous.starts_with(&from.first_entry) && rest.ends_with(&end.first_entry);
        unbroken.then(|| (end, hashes(rest).chain(hashes(&self.current)).collect()))
    }
}

pub(super) struct Journal {
    pub current: String,
    previous: String,
}

impl Journal {
    pub fn new(prefix: &str) -> Self {
        let current = format!("{RESERVED_PREFIX}guard:1:{{{:016x}}}", hash(prefix));
        Self { previous: format!("{current}:previous"), current }
    }

    pub async fn append(&self, link: &Link, hashes: &[u64]) -> Result<(), Error> {
        let entries: Vec<u8> = hashes.iter().copied().flat_map(entry).collect();
        let request = |commands| Request::to_primary(&self.current, commands);
        let length: usize = link.query(request(vec![Cmd::append(&self.current, &entries)])).await?;
        let before = length.saturating_sub(entries.len());
        // If these fail, the entries are still there, and a later append starts the next segment.
        if length / SEGMENT_BYTES > before / SEGMENT_BYTES {
            let joint: Vec<u8> = entry(0).collect();
            let commands = vec![
                Cmd::append(&self.current, &joint),
                Cmd::rename(&self.current, &self.previous),
                Cmd::pset_ex(&self.current, &joint, millis(SEGMENT_TTL)),
            ];
            link.run(request(commands).atomic()).await.ok();
        } else if before == 0 {
            link.run(request(vec![Cmd::pexpire(&self.current, millis(SEGMENT_TTL) as i64)])).await.ok();
        }
        Ok(())
    }

    /// All that the journal holds. It is created if need be, so that its loss can be noticed.
    pub async fn read_all(&self, link: &Link) -> Result<(Position, Vec<u64>), Error> {
        self.append(link, &[0]).await?;
        let segments = self.segments(link).await?;
        let Some(end) = segments.end() else {
            link.delete(&self.current).await?;
            return Err(Error::Decode(cause("the guard's journal was overwritten")));
        };
        Ok((end, hashes(&segments.previous).chain(hashes(&segments.current)).collect()))
    }

    /// What was appended since `from`, or `None` if some of that may be lost.
    pub async fn read_after(&self, link: &Link, from: &Position) -> Result<Option<(Position, Vec<u64>)>, Error> {
        let range = |first: usize, last| Cmd::getrange(&self.current, first as isize, last);
        let (node, first_entry, rest) =
            self.read(link, range(0, ENTRY_BYTES as isize - 1), range(from.offset, -1)).await?;
        if node == from.node && first_entry == from.first_entry {
            let end = Position { node, first_entry, offset: from.offset + rest.len() };
            return Ok(rest.len().is_multiple_of(ENTRY_BYTES).then(|| (end, hashes(&rest).collect())));
        }
        Ok(self.segments(link).await?.after(from))
    }

    async fn segments(&self, link: &Link) -> Result<Segments, Error> {
        let (node, previous, current) = self.read(link, Cmd::get(&self.previous), Cmd::get(&self.current)).await?;
        Ok(Segments { node, previous, current })
    }

    /// Two reads, and which process made them in which of its terms as primary.
    async fn read(&self, link: &Link, first: Cmd, second: Cmd) -> Result<(String, Vec<u8>, Vec<u8>), Error> {
        let cluster = |word| cmd("CLUSTER").arg(word).take();
        let request = Request::to_primary(&self.current, [cluster("MYID"), cluster("INFO"), first, second]);
        let replies = Value::Array(link.run(request.atomic()).await?);
        let (id, info, first, second): (String, String, Option<Vec<u8>>, Option<Vec<u8>>) = parse(replies)?;
        let term = info.lines().find(|line| line.starts_with("cluster_my_epoch:")).unwrap_or_default();
        Ok((format!("{id} {term}"), first.unwrap_or_default(), second.unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Processes of two releases share a journal, so these must never change.
    #[test]
    fn version_1_samples() {
        assert_eq!(Journal::new("").current, "ringcache:guard:1:{2d06800538d394c2}");
        assert_eq!(Journal::new("").previous, "ringcache:guard:1:{2d06800538d394c2}:previous");
        assert_eq!(hashes(b"\x01\x02\0\0\0\0\0\0-random-").collect::<Vec<_>>(), [0x0201]);
        assert_eq!(entry(0x0201).take(8).collect::<Vec<_>>(), b"\x01\x02\0\0\0\0\0\0");
    }

    #[test]
    fn a_reader_crosses_into_the_next_segment_only_if_nothing_lies_between() {
        let [a, b, joint, c] = [1, 2, 0, 3].map(|hash| entry(hash).collect::<Vec<_>>());
        let from = Position { node: "n".into(), first_entry: a.clone(), offset: ENTRY_BYTES };
        let read = |node: &str, previous: &[&[u8]], current: &[&[u8]]| {
            let segments = Segments { node: node.into(), previous: previous.concat(), current: current.concat() };
            segments.after(&from).map(|(end, hashes)| (end.offset, hashes))
        };
        assert_eq!(read("n", &[&a, &b, &joint], &[&joint, &c]), Some((2 * ENTRY_BYTES, vec![2, 0, 0, 3])));
        assert_eq!(read("other", &[&a, &b, &joint], &[&joint, &c]), None, "a failover");
        assert_eq!(read("n", &[&a, &b, &joint], &[&c]), None, "the current segment was evicted and begun again");
        assert_eq!(read("n", &[&a, &b, &joint], &[]), None, "the current segment was evicted");
        assert_eq!(read("n", &[], &[&joint, &c]), None, "the previous segment was evicted");
        assert_eq!(read("n", &[&b, &joint], &[&joint, &c]), None, "two segments behind");
    }
}
