//! A snapshot's bytes. Numbers are big-endian.
//!
//! ```text
//! file    "RINGSNAP"  version:u32  then blocks: one H, at most one D, any number of K, one E
//! block   kind:u8  length:u32  crc:u32  payload       the CRC-32 is of the kind and the payload
//! H       the header, as JSON
//! D       a zstd dictionary, with which the values fit in the memory that they had
//! K       entries of the replication log, each with one effect
//! E       the number of effects:u64
//! ```
//!
//! In version 1 each effect stores a string of database 0, with its absolute deadline. Version 2 has the same layout
//! and adds collections, which may take several effects, databases and the dictionary. Version 3 adds streams, and the
//! tags of memcached's items. A file has the lowest version that can hold its contents, so an earlier release can still
//! read what a cache has saved without using anything newer.

use std::io::{self, Read, Seek, SeekFrom, Write};

use ringcache_store::{Change, Dictionary, Effect, Kind};
use ringcache_topology::SnapshotHeader;

use crate::{
    limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES},
    replication::effects::{self, Entries},
};

const MAGIC: &[u8; 8] = b"RINGSNAP";
const FIRST_VERSION: u32 = 1;
const COLLECTIONS_VERSION: u32 = 2;
const NEWEST_VERSION: u32 = 3;
/// A block ends soon after this.
const BLOCK_BYTES: usize = 256 << 10;
/// The first release could put a few values of the largest size in one block.
const MAX_BLOCK_BYTES: usize = 32 * (MAX_KEY_BYTES + MAX_VALUE_BYTES);

/// Why a snapshot cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("it is not a ringcache snapshot")]
    Foreign,
    #[error("it has format version {0}, and this release reads versions {FIRST_VERSION} to {NEWEST_VERSION}")]
    Version(u32),
    #[error("it is cut short")]
    Truncated,
    #[error("it is corrupt: {0}")]
    Corrupt(&'static str),
    #[error(transparent)]
    Unreadable(io::Error),
}

impl From<io::Error> for FormatError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Unreadable(error) }
    }
}

fn checksum(kind: u8, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[kind]);
    hasher.update(payload);
    hasher.finalize()
}

/// The first version that can hold the effect.
fn version_for(effect: Effect<'_>) -> u32 {
    match effect.parts() {
        _ if effect.is_released() => FIRST_VERSION,
        Ok((_, _, Change::Put { tag: Some(_), .. })) => NEWEST_VERSION,
        Ok((_, _, Change::Create { members, .. })) if members.kind() == Kind::Stream => NEWEST_VERSION,
        _ => COLLECTIONS_VERSION,
    }
}

/// Turns effects into a snapshot's blocks.
pub struct Writer<W> {
    out: W,
    block: Vec<u8>,
    effects: u64,
    keys: u64,
    version: u32,
}

impl<W: Write + Seek> Writer<W> {
    pub fn begin(mut out: W, header: &SnapshotHeader) -> io::Result<Self> {
        out.write_all(&[&MAGIC[..], &FIRST_VERSION.to_be_bytes()].concat())?;
        let mut writer = Self { out, block: serde_json::to_vec(header)?, effects: 0, keys: 0, version: FIRST_VERSION };
        writer.end_block(b'H').map(|()| writer)
    }

    /// Must come before any key.
    pub fn add_dictionary(&mut self, dictionary: &Dictionary) -> io::Result<()> {
        self.version = COLLECTIONS_VERSION;
        self.block.extend_from_slice(dictionary.bytes());
        self.end_block(b'D')
    }

    /// Only copies, so it may be called with the key locked.
    pub fn add(&mut self, effect: Effect<'_>) {
        effects::put_entry(effect, &mut self.block);
        self.effects += 1;
        match effect.parts() {
            Ok((_, _, Change::Put { .. } | Change::Create { .. })) => self.keys += 1,
            Ok((_, _, Change::Remove)) => self.keys -= 1,
            _ => {}
        }
        self.version = self.version.max(version_for(effect));
    }

    pub fn write_if_full(&mut self) -> io::Result<()> {
        if self.block.len() >= BLOCK_BYTES { self.end_block(b'K') } else { Ok(()) }
    }

    /// Returns the number of keys.
    pub fn finish(mut self) -> io::Result<u64> {
        self.end_block(b'K')?;
        self.block.extend(self.effects.to_be_bytes());
        self.end_block(b'E')?;
        self.out.seek(SeekFrom::Start(MAGIC.len() as u64))?;
        self.out.write_all(&self.version.to_be_bytes()).map(|()| self.keys)
    }

    fn end_block(&mut self, kind: u8) -> io::Result<()> {
        let (length, crc) = (self.block.len() as u32, checksum(kind, &self.block));
        self.out.write_all(&[&[kind][..], &length.to_be_bytes(), &crc.to_be_bytes()].concat())?;
        self.out.write_all(&self.block)?;
        self.block.clear();
        self.block.shrink_to(2 * BLOCK_BYTES);
        Ok(())
    }
}

/// Reads and checks a snapshot, a block at a time.
pub struct Reader<R> {
    input: R,
    max_block_bytes: usize,
    block: Vec<u8>,
    /// How many have been read.
    effects: u64,
    /// The kind of the block that has been read ahead, if there is one.
    ahead: Option<u8>,
    pub dictionary: Option<Dictionary>,
    /// The version has no checksum, so it has to be borne out by what the effects need.
    version: u32,
    needed_version: u32,
}

impl<R: Read> Reader<R> {
    pub fn begin(input: R) -> Result<(Self, SnapshotHeader), FormatError> {
        Self::begin_within(input, MAX_BLOCK_BYTES)
    }

    /// For a node that is serving, and so has room for only one value of the largest size.
    pub fn begin_upload(input: R) -> Result<(Self, SnapshotHeader), FormatError> {
        Self::begin_within(input, MAX_VALUE_BYTES + 4 * BLOCK_BYTES)
    }

    fn begin_within(mut input: R, max_block_bytes: usize) -> Result<(Self, SnapshotHeader), FormatError> {
        if take(&mut input)? != *MAGIC {
            return Err(FormatError::Foreign);
        }
        let version = u32::from_be_bytes(take(&mut input)?);
        if !(FIRST_VERSION..=NEWEST_VERSION).contains(&version) {
            return Err(FormatError::Version(version));
        }
        let (block, needed_version) = (Vec::new(), FIRST_VERSION);
        let mut reader =
            Self { input, max_block_bytes, block, effects: 0, ahead: None, dictionary: None, version, needed_version };
        let header = (reader.next_block()? == b'H').then(|| serde_json::from_slice(&reader.block).ok()).flatten();
        let header = header.ok_or(FormatError::Corrupt("the header cannot be read"))?;
        match reader.next_block()? {
            b'D' => {
                let dictionary = Dictionary::from_bytes(&reader.block);
                reader.dictionary = Some(dictionary.ok_or(FormatError::Corrupt("the dictionary cannot be read"))?);
            }
            other => reader.ahead = Some(other),
        }
        Ok((reader, header))
    }

    /// The next keys, or `None` once the file has ended as it should.
    pub fn next(&mut self) -> Result<Option<Vec<Effect<'_>>>, FormatError> {
        match self.ahead.take().map_or_else(|| self.next_block(), Ok)? {
            b'K' => {
                let entries = Entries::decode(&self.block).map_err(|_| FormatError::Corrupt("a key cannot be read"))?;
                self.effects += entries.effects.len() as u64;
                self.needed_version =
                    entries.effects.iter().map(|&it| version_for(it)).fold(self.needed_version, u32::max);
                Ok(Some(entries.effects))
            }
            b'E' if (self.version == NEWEST_VERSION) != (self.needed_version == NEWEST_VERSION) => {
                Err(FormatError::Corrupt("its version does not fit its contents"))
            }
            b'E' if self.block == self.effects.to_be_bytes() && self.input.read(&mut [0])? == 0 => Ok(None),
            _ => Err(FormatError::Corrupt("blocks are missing or out of place")),
        }
    }

    fn next_block(&mut self) -> Result<u8, FormatError> {
        let [kind] = take(&mut self.input)?;
        let (length, crc) = (u32::from_be_bytes(take(&mut self.input)?), u32::from_be_bytes(take(&mut self.input)?));
        if length as usize > self.max_block_bytes {
            return Err(FormatError::Corrupt("a block's length is impossible"));
        }
        self.block.clear();
        if self.input.by_ref().take(length.into()).read_to_end(&mut self.block)? < length as usize {
            return Err(FormatError::Truncated);
        }
        if checksum(kind, &self.block) == crc { Ok(kind) } else { Err(FormatError::Corrupt("a checksum is wrong")) }
    }
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use ringcache_store::{
        Action, Authority, Deadline, Freshness, Hash, Limits, List, Members, Set, SortedSet, Store, Stream, StreamId,
        Tag,
    };
    use ringcache_topology::{Epoch, Offset, Position, ShardId};

    use super::*;

    /// A snapshot as users have them on their volumes. It must open, whole, in every release.
    const VERSION_1: &[u8] = include_bytes!("../../tests/samples/snapshot-v1");
    const VERSION_2: &[u8] = include_bytes!("../../tests/samples/snapshot-v2");
    const WITH_A_STREAM: &[u8] = include_bytes!("../../tests/samples/snapshot-v3-stream");
    const WITH_AN_ITEM: &[u8] = include_bytes!("../../tests/samples/snapshot-v3-item");
    const KEYS: [Effect<'static>; 2] = [
        Effect::Put { key: b"plain", value: b"value", deadline: Deadline::NEVER },
        Effect::Put { key: b"\xff\0", value: b"", deadline: Deadline(4_102_444_800_000) },
    ];

    fn read(file: &[u8]) -> Result<(SnapshotHeader, String), FormatError> {
        let (mut reader, header) = Reader::begin(file)?;
        let mut keys = String::new();
        while let Some(effects) = reader.next()? {
            keys += &format!("{effects:?}");
        }
        Ok((header, keys))
    }

    fn header() -> SnapshotHeader {
        SnapshotHeader {
            cluster_uid: "5d1c".into(),
            ring_created_unix_ms: 1_797_000_000_000,
            shard: ShardId(2),
            epoch: Epoch(9),
            position: Position { term: Epoch(7), offset: Offset(4096) },
            as_of_unix_ms: 1_797_000_060_000,
        }
    }

    /// The file, and its number of keys.
    fn write(effects: &[Effect<'_>]) -> (Vec<u8>, u64) {
        let mut file = Vec::new();
        let mut writer = Writer::begin(io::Cursor::new(&mut file), &header()).unwrap();
        effects.iter().for_each(|&effect| writer.add(effect));
        let keys = writer.finish().unwrap();
        (file, keys)
    }

    #[test]
    fn version_1_is_read_and_written_back_whole() {
        assert_eq!(read(VERSION_1).unwrap(), (header(), format!("{KEYS:?}")));
        assert_eq!(write(&KEYS), (VERSION_1.to_vec(), 2));
    }

    fn load(file: &[u8]) -> Store {
        let (store, (mut reader, _)) =
            (Store::new(Limits { max_bytes: 1 << 20, max_entries: None }, |_| 0), Reader::begin(file).unwrap());
        while let Some(block) = reader.next().unwrap() {
            store.session(0, Authority::Own, ()).apply(block);
        }
        store
    }

    #[test]
    fn a_saved_stream_has_its_entries_and_its_groups() {
        let (store, id) = (load(WITH_A_STREAM), |seq| StreamId { ms: 7, seq });
        let mut session = store.session(0, Authority::Own, ());
        let mut txn = session.lock([0]);
        let stream = txn.read::<Stream>(store.key(b"jobs")).unwrap().unwrap();
        let entries = stream
            .range(StreamId::ZERO..=StreamId::MAX)
            .map(|it| (it.id, it.fields().flatten().collect::<Vec<_>>().concat()));
        assert!(entries.eq((1..=150).filter(|&seq| seq != 2).map(|seq| (id(seq), format!("job{seq}").into_bytes()))));
        let (summary, group) = (stream.summary(), stream.group(b"workers").unwrap());
        assert_eq!((summary.len, summary.added, summary.max_deleted_id, group.last_id), (149, 150, id(2), id(3)));
        let pending = stream.pending(group, StreamId::ZERO).map(|it| (it.id, it.consumer, it.deliveries));
        assert!(pending.eq([1, 3].map(|seq| (id(seq), &b"ann"[..], 1))));
    }

    #[test]
    fn a_saved_item_has_its_flags_and_its_cas_id() {
        let (store, tag) = (load(WITH_AN_ITEM), Some(Tag { flags: 5, cas: 9, freshness: Freshness::Stale }));
        let mut session = store.session(0, Authority::Own, ());
        assert_eq!(session.lock([0]).peek(store.key(b"item")).unwrap().tag(), tag);
        let item = Effect::new(0, b"item", Change::Put { value: b"v", deadline: Deadline::NEVER, tag });
        assert_eq!(write(&[item]), (WITH_AN_ITEM.to_vec(), 1));
    }

    #[test]
    fn version_2_holds_every_kind_and_database() {
        let store = load(VERSION_2);
        let mut session = store.session(0, Authority::Own, ());
        let (mut txn, key) = (session.lock([0]), |db, name: &'static str| store.key(name.as_bytes()).in_db(db));
        assert_eq!(txn.peek(key(15, "string")).unwrap().string().as_deref(), Ok(&b"v"[..]));
        let hash = txn.read::<Hash>(key(0, "hash")).unwrap().unwrap().detach();
        assert_eq!(hash.get(b"f").map(|field| (field.value, field.deadline)), Some((&b"vv"[..], Deadline(9))));
        assert!(txn.read::<Set>(key(1, "set")).unwrap().unwrap().iter().eq([b"a", b"b"]));
        assert_eq!(txn.peek(key(1, "set")).unwrap().deadline(), Deadline(7));
        assert_eq!(txn.read::<SortedSet>(key(0, "zset")).unwrap().unwrap().score(b"m"), Some(1.5));
        assert!(txn.read::<List>(key(0, "list")).unwrap().unwrap().iter().eq([b"y", b"x"]));

        let members = |kind, bytes| Members::parse(kind, Action::Put, bytes).unwrap();
        let create = |kind, bytes, deadline| Change::Create { members: members(kind, bytes), deadline };
        let written = [
            Effect::new(15, b"string", Change::Put { value: b"v", deadline: Deadline::NEVER, tag: None }),
            Effect::new(0, b"hash", create(Kind::Hash, b"\x07\x02\0\0\0\0\0\0\0\x09fvv", Deadline::NEVER)),
            Effect::new(1, b"set", create(Kind::Set, b"\x04a", Deadline(7))),
            Effect::new(1, b"set", Change::Members(members(Kind::Set, b"\x04b"))),
            Effect::new(0, b"zset", create(Kind::SortedSet, b"\x05\xbf\xf8\0\0\0\0\0\0m", Deadline::NEVER)),
            Effect::new(
                0,
                b"list",
                create(Kind::List, b"\x05\0\0\0\0\0\0\0\x01y\x05\0\0\0\0\0\0\0\x02x", Deadline::NEVER),
            ),
        ];
        assert_eq!(write(&written), (VERSION_2.to_vec(), 5));
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_noticed() {
        for sample in [VERSION_1, VERSION_2, WITH_AN_ITEM] {
            for at in 0..sample.len() {
                assert!(matches!(read(&sample[..at]), Err(FormatError::Truncated)), "cut at {at}");
                for bit in 0..8 {
                    let mut file = sample.to_vec();
                    file[at] ^= 1 << bit;
                    assert!(read(&file).is_err(), "bit {bit} of byte {at}");
                }
            }
            assert!(read(&[sample, b"x"].concat()).is_err());
        }
    }
}
