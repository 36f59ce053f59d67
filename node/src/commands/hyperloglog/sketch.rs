//! A HyperLogLog in the bytes that Redis has for one, so that either can go on with the other's.
//!
//! ```text
//! "HYLL"  encoding:u8  three unused bytes  count:u64, little-endian, stale if its top bit is set  registers
//! ```
//!
//! There are 16,384 registers. Dense ones take six bits each. Sparse ones are runs of equal registers:
//!
//! ```text
//! 00llllll            1 to 64 zeros
//! 01llllll llllllll   1 to 16,384 zeros
//! 1vvvvvll            1 to 4 registers with a value of 1 to 32
//! ```
//!
//! The estimate is that of O. Ertl, "New cardinality estimation algorithms for HyperLogLog sketches", 2017.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
const HEADER_BYTES: usize = 16;
const ENCODING: usize = 4;
const STALE: (usize, u8) = (15, 0x80);
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
/// A sparse sketch that would pass either becomes dense.
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// After a change, this many steps from the run before it look for neighbours to join. More or fewer would give other bytes.
const JOINING_STEPS: usize = 5;

pub type Registers = [u8; REGISTERS];

/// Why a string is no sketch.
#[derive(Debug, PartialEq, Eq)]
pub enum Invalid {
    Header,
    Registers,
}

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    /// The run that some bytes begin with, and how many of them it takes.
    fn first_of(bytes: &[u8]) -> Option<(Self, usize)> {
        Some(match *bytes {
            [code @ 0x80..=0xff, ..] => (Self { value: (code >> 2 & 31) + 1, len: usize::from(code & 3) + 1 }, 1),
            [code @ ..0x40, ..] => (Self { value: 0, len: usize::from(code) + 1 }, 1),
            [high, low, ..] => (Self { value: 0, len: usize::from(u16::from_be_bytes([high & 63, low])) + 1 }, 2),
            _ => return None,
        })
    }

    fn encode(self, out: &mut Vec<u8>) {
        match (self.value, self.len) {
            (_, 0) => {}
            (0, len @ ..=MAX_SHORT_ZERO_RUN) => out.push(len as u8 - 1),
            (0, len) => out.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
            (value, len) => out.push(0x80 | (value - 1) << 2 | (len as u8 - 1)),
        }
    }
}

/// The bytes of a sketch, whose header has been checked.
pub struct Sketch(Vec<u8>);

impl Default for Sketch {
    fn default() -> Self {
        let mut bytes = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0".to_vec();
        Run { value: 0, len: REGISTERS }.encode(&mut bytes);
        Self(bytes)
    }
}

impl Sketch {
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        let fits = match bytes {
            [b'H', b'Y', b'L', b'L', 0, ..] => bytes.len() == DENSE_BYTES,
            // Each run covers a register at least, so a longer string cannot be right.
            [b'H', b'Y', b'L', b'L', 1, ..] if bytes.len() > HEADER_BYTES + 2 * REGISTERS => {
                return Err(Invalid::Registers);
            }
            [b'H', b'Y', b'L', b'L', 1, ..] => bytes.len() >= HEADER_BYTES,
            _ => false,
        };
        if fits { Ok(Self(bytes.into())) } else { Err(Invalid::Header) }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_dense(&self) -> bool {
        self.0[ENCODING] == 0
    }

    /// The count that the header has, unless the registers have changed since.
    pub fn known_count(&self) -> Option<u64> {
        let count = *self.0[..HEADER_BYTES].last_chunk()?;
        (self.0[STALE.0] & STALE.1 == 0).then(|| u64::from_le_bytes(count))
    }

    pub fn forget_count(&mut self) {
        self.0[STALE.0] |= STALE.1;
    }

    /// Where each sparse run begins and ends in the bytes.
    fn runs(&self) -> impl Iterator<Item = (std::ops::Range<usize>, Run)> {
        let mut at = HEADER_BYTES;
        std::iter::from_fn(move || {
            let (run, bytes) = Run::first_of(&self.0[at..])?;
            at += bytes;
            Some((at - bytes..at, run))
        })
    }

    /// Raises each of these registers to the sketch's own.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Invalid> {
        if self.is_dense() {
            for (four, &[a, b, c]) in
                registers.as_chunks_mut::<4>().0.iter_mut().zip(self.0[HEADER_BYTES..].as_chunks().0)
            {
                let bits = u32::from_le_bytes([a, b, c, 0]);
                four.iter_mut().zip([0, 6, 12, 18]).for_each(|(it, shift)| *it = (*it).max((bits >> shift) as u8 & 63));
            }
            return Ok(());
        }
        let mut rest = &mut registers[..];
        for (_, Run { value, len }) in self.runs() {
            let covered = rest.split_off_mut(..len).ok_or(Invalid::Registers)?;
            covered.iter_mut().filter(|_| value > 0).for_each(|it| *it = value.max(*it));
        }
        if rest.is_empty() { Ok(()) } else { Err(Invalid::Registers) }
    }

    pub fn make_dense(&mut self) -> Result<(), Invalid> {
        if !self.is_dense() {
            let mut registers = [0; REGISTERS];
            self.merge_into(&mut registers)?;
            self.0.truncate(HEADER_BYTES);
            self.0.resize(DENSE_BYTES, 0);
            self.0[ENCODING] = 0;
            registers.into_iter().enumerate().for_each(|(index, value)| _ = self.raise_dense(index, value));
        }
        Ok(())
    }

    /// Returns whether that changed a register.
    pub fn add(&mut self, element: &[u8]) -> Result<bool, Invalid> {
        let hash = murmur(element);
        let zeros = (hash >> INDEX_BITS | 1 << (u64::BITS - INDEX_BITS)).trailing_zeros();
        self.raise(hash as usize % REGISTERS, zeros as u8 + 1)
    }

    /// Returns whether the register was lower.
    pub fn raise(&mut self, index: usize, value: u8) -> Result<bool, Invalid> {
        if !self.is_dense()
            && value <= MAX_SPARSE_VALUE
            && let Some(was_lower) = self.raise_sparse(index, value)?
        {
            return Ok(was_lower);
        }
        self.make_dense().map(|()| self.raise_dense(index, value))
    }

    fn raise_dense(&mut self, index: usize, value: u8) -> bool {
        let (three, shift) = (&mut self.0[HEADER_BYTES + index / 4 * 3..][..3], index % 4 * 6);
        let bits = u32::from_le_bytes([three[0], three[1], three[2], 0]);
        let was_lower = (bits >> shift) as u8 & 63 < value;
        if was_lower {
            three.copy_from_slice(&(bits & !(63 << shift) | u32::from(value) << shift).to_le_bytes()[..3]);
        }
        was_lower
    }

    /// `None` if the sketch would grow too long.
    fn raise_sparse(&mut self, index: usize, value: u8) -> Result<Option<bool>, Invalid> {
        let (mut before, mut previous) = (index, HEADER_BYTES);
        let found = self.runs().find(|(place, run)| {
            let is_past = before >= run.len;
            if is_past {
                (before, previous) = (before - run.len, place.start);
            }
            !is_past
        });
        let (place, old) = found.ok_or(Invalid::Registers)?;
        if old.value >= value {
            return Ok(Some(false));
        }
        let mut new = Vec::new();
        let parts = [Run { len: before, ..old }, Run { value, len: 1 }, Run { len: old.len - before - 1, ..old }];
        parts.into_iter().for_each(|part| part.encode(&mut new));
        if new.len() > place.len() && self.0.len() + new.len() - place.len() > MAX_SPARSE_BYTES {
            return Ok(None);
        }
        self.0.splice(place, new);
        self.join_runs(previous);
        Ok(Some(true))
    }

    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..JOINING_STEPS {
            let Some((run, bytes)) = Run::first_of(&self.0[at..]) else { return };
            match Run::first_of(&self.0[at + bytes..]) {
                Some((next, _)) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                    self.0.remove(at + 1);
                    self.0[at] += next.len as u8;
                }
                _ => at += bytes,
            }
        }
    }
}

/// About how many different elements have set these registers.
pub fn estimate(registers: &Registers) -> u64 {
    const HIGHEST: usize = (u64::BITS - INDEX_BITS) as usize + 1;
    let (mut counts, all) = ([0u32; 64], REGISTERS as f64);
    registers.iter().for_each(|&value| counts[usize::from(value & 63)] += 1);
    let top = all * tau(1.0 - f64::from(counts[HIGHEST]) / all);
    let middle = counts[1..HIGHEST].iter().rev().fold(top, |sum, &count| (sum + f64::from(count)) * 0.5);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * all * all / (middle + all * sigma(f64::from(counts[0]) / all))).round() as u64
}

/// Adds terms to a sum until it no longer changes.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let before = sum;
        sum += term();
        if sum == before {
            return sum;
        }
    }
}

/// Corrects for the share of registers that are zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for the share of registers that are not at their highest.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Austin Appleby's MurmurHash64A, with the seed that the format has.
fn murmur(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xC6A4_A793_5BD1_E995;
    let (fold, (words, tail)) = (|number: u64| number ^ number >> 47, bytes.as_chunks::<8>());
    let mut hash = 0xADC8_3B19 ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        hash = (hash ^ fold(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}
