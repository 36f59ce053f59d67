//! One zstd dictionary, and the form that a value has under it.
//!
//! ```text
//! plain length:u16  then the contents of one compressed zstd block
//! ```
//!
//! The headers of the frame and the block follow from the two lengths, and would add a tenth to a short value.

mod all;
mod in_use;

use std::cell::RefCell;

pub(crate) use all::Dictionaries;
pub(crate) use in_use::{InUse, is_far_better, is_poor};
use zstd::zstd_safe::{self, CCtx, CDict, DCtx, DDict};

/// A shorter value cannot gain what its frame costs.
const MIN_VALUE_BYTES: usize = 64;
/// A longer one would hold its stripe's lock for too long at every read.
const MAX_VALUE_BYTES: usize = u16::MAX as usize;
const LEVEL: i32 = 3;
const FRAME_MAGIC: [u8; 4] = 0xFD2F_B528_u32.to_le_bytes();
/// A frame's descriptor: one segment, whose length follows in four bytes.
const ONE_SEGMENT: u8 = 0b1010_0000;
/// The low bits of a block's header, below its length: the last block, and a compressed one.
const LAST_COMPRESSED: u32 = 0b101;
const BLOCK_HEADER_BYTES: usize = 3;
const DICTIONARY_MAGIC: [u8; 4] = 0xEC30_A437_u32.to_le_bytes();

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    /// With a buffer in which a frame is made whole again.
    static DECOMPRESSOR: RefCell<(DCtx<'static>, Vec<u8>)> = RefCell::new((DCtx::create(), Vec::new()));
}

/// Whether a string of this length may be held compressed.
#[inline]
pub fn is_candidate(len: usize) -> bool {
    (MIN_VALUE_BYTES..=MAX_VALUE_BYTES).contains(&len)
}

/// Whether a value is already compressed or encrypted, judged far more cheaply than by trying. Among 64 random bytes
/// about 57 differ, and in text fewer than 45.
pub(crate) fn looks_random(value: &[u8]) -> bool {
    let mut seen = [0u64; 4];
    for &byte in value[value.len().saturating_sub(64) / 2..].iter().take(64) {
        seen[usize::from(byte / 64)] |= 1 << (byte % 64);
    }
    seen.iter().map(|word| word.count_ones()).sum::<u32>() > 48
}

fn block_header(contents_bytes: usize) -> [u8; BLOCK_HEADER_BYTES] {
    let [low, middle, high, _] = ((contents_bytes as u32) << 3 | LAST_COMPRESSED).to_le_bytes();
    [low, middle, high]
}

/// What some values have in common, prepared for compressing and decompressing them.
pub struct Dictionary {
    bytes: Box<[u8]>,
    compressing: CDict<'static>,
    decompressing: DDict<'static>,
}

impl Dictionary {
    /// The largest that is trained or accepted.
    pub const MAX_BYTES: usize = 64 << 10;

    /// `None` unless the bytes are a zstd dictionary of at most [`Dictionary::MAX_BYTES`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (bytes.starts_with(&DICTIONARY_MAGIC) && bytes.len() <= Self::MAX_BYTES).then_some(())?;
        // Without an id in the dictionary there is none in its frames, which saves four bytes of every value.
        let mut bytes: Box<[u8]> = bytes.into();
        bytes.get_mut(4..8)?.fill(0);
        Some(Self { compressing: CDict::try_create(&bytes, LEVEL)?, decompressing: DDict::try_create(&bytes)?, bytes })
    }

    /// What [`Dictionary::from_bytes`] takes.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What it counts toward the memory limit.
    pub fn footprint_bytes(&self) -> u64 {
        (self.bytes.len() + self.compressing.sizeof() + self.decompressing.sizeof()) as u64
    }

    /// `None` unless that saves an eighth of the value, which is worth the time that each read then takes.
    pub(crate) fn compress(&self, value: &[u8]) -> Option<Vec<u8>> {
        (is_candidate(value.len()) && !looks_random(value)).then_some(())?;
        let mut frame = Vec::with_capacity(zstd_safe::compress_bound(value.len()));
        COMPRESSOR
            .with_borrow_mut(|context| context.compress_using_cdict(&mut frame, value, &self.compressing))
            .ok()?;
        // The descriptor is followed by the length, in one byte or, from 256 on, in two.
        let block = FRAME_MAGIC.len() + 1 + if value.len() < 256 { 1 } else { 2 };
        let contents = block + BLOCK_HEADER_BYTES;
        (*frame.get(block..contents)? == block_header(frame.len() - contents)).then_some(())?;
        frame.splice(..contents, (value.len() as u16).to_ne_bytes());
        (frame.len() < value.len() - value.len() / 8).then_some(frame)
    }
}

/// A value as [`Dictionary::compress`] gave it.
#[derive(Clone, Copy)]
pub(crate) struct Compressed<'a>(pub &'a [u8]);

impl Compressed<'_> {
    pub fn plain_len(self) -> usize {
        u16::from_ne_bytes([self.0[0], self.0[1]]).into()
    }

    pub fn saved_bytes(self) -> u64 {
        (self.plain_len() - self.0.len()) as u64
    }

    pub fn decompress(self, dictionary: &Dictionary) -> Vec<u8> {
        let mut value = Vec::with_capacity(self.plain_len());
        DECOMPRESSOR.with_borrow_mut(|(context, frame)| {
            let contents = &self.0[size_of::<u16>()..];
            frame.clear();
            frame.extend_from_slice(&FRAME_MAGIC);
            frame.push(ONE_SEGMENT);
            frame.extend_from_slice(&(self.plain_len() as u32).to_le_bytes());
            frame.extend_from_slice(&block_header(contents.len()));
            frame.extend_from_slice(contents);
            let outcome = context.decompress_using_ddict(&mut value, frame, &dictionary.decompressing);
            outcome.expect("this process made the frame with this dictionary");
        });
        value
    }
}
