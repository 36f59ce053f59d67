//! Values as they are stored. The crate's documentation describes the bytes.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, cause};

const MARK: u8 = 0xC1;
const VERSION: u8 = 1;
const NOT_FOUND: u8 = 0;
const PLAIN: u8 = 1;
const LZ4: u8 = 2;
const COMPRESS_ABOVE_BYTES: usize = 1024;
/// Decoding recurses, and this fits a task's stack with room to spare.
const MAX_DEPTH: usize = 128;

/// A value's MessagePack, or `None` for "the source has no such key".
pub(crate) type Payload = Option<Arc<[u8]>>;

pub(crate) fn encode<V: Serialize>(value: Option<&V>) -> Result<Payload, Error> {
    let encode = |value| rmp_serde::to_vec_named(value).map(Arc::from).map_err(|error| Error::Encode(cause(error)));
    value.map(encode).transpose()
}

pub(crate) fn decode<V: DeserializeOwned>(payload: &Payload) -> Result<Option<V>, Error> {
    let decode = |bytes| {
        let mut input = rmp_serde::Deserializer::from_read_ref(bytes);
        input.set_max_depth(MAX_DEPTH);
        V::deserialize(&mut input).map_err(|error| Error::Decode(cause(error)))
    };
    payload.as_deref().map(decode).transpose()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Format {
    pub compress: bool,
    /// Of the MessagePack, in both directions.
    pub max_value_bytes: usize,
}

impl Format {
    pub fn pack(self, payload: &Payload) -> Result<Vec<u8>, Error> {
        let Some(plain) = payload.as_deref() else { return Ok(vec![MARK, VERSION, NOT_FOUND]) };
        if plain.len() > self.max_value_bytes {
            return Err(Error::TooLarge { bytes: plain.len(), limit_bytes: self.max_value_bytes });
        }
        if self.compress && plain.len() > COMPRESS_ABOVE_BYTES {
            let block = lz4_flex::block::compress(plain);
            // A smaller gain does not pay for decompressing on every read.
            if block.len() <= plain.len() - plain.len() / 8 {
                return Ok([&[MARK, VERSION, LZ4][..], &(plain.len() as u32).to_le_bytes(), &block].concat());
            }
        }
        Ok([&[MARK, VERSION, PLAIN], plain].concat())
    }

    pub fn unpack(self, stored: &[u8]) -> Result<Payload, Error> {
        let invalid = |reason: String| Error::Decode(cause(reason));
        let allowed = |bytes: usize| match bytes <= self.max_value_bytes {
            true => Ok(bytes),
            false => Err(invalid(format!("{bytes} bytes are more than the limit of {}", self.max_value_bytes))),
        };
        match *stored {
            [MARK, VERSION, NOT_FOUND] => Ok(None),
            [MARK, VERSION, PLAIN, ref plain @ ..] => allowed(plain.len()).map(|_| Some(plain.into())),
            [MARK, VERSION, LZ4, a, b, c, d, ref block @ ..] => {
                let mut plain = vec![0; allowed(u32::from_le_bytes([a, b, c, d]) as usize)?];
                match lz4_flex::block::decompress_into(block, &mut plain) {
                    Ok(length) if length == plain.len() => Ok(Some(plain.into())),
                    _ => Err(invalid("the compressed bytes are damaged".into())),
                }
            }
            [MARK, version, ..] if version != VERSION => Err(invalid(format!("format version {version} is unknown"))),
            _ => Err(invalid("it has no ringcache header".into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use serde::Deserialize;

    use super::*;

    const FORMAT: Format = Format { compress: true, max_value_bytes: 1 << 16 };

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct User {
        id: u64,
        name: String,
    }

    fn read<V: DeserializeOwned>(stored: &[u8]) -> Result<Option<V>, Error> {
        decode(&FORMAT.unpack(stored)?)
    }

    /// Caches hold these bytes, so they must never change.
    #[test]
    fn version_1_samples() {
        let (ada, plain) = (User { id: 7, name: "Ada".into() }, b"\xc1\x01\x01\x82\xa2id\x07\xa4name\xa3Ada");
        assert_eq!(FORMAT.pack(&encode(Some(&ada)).unwrap()).unwrap(), plain);
        assert_eq!(read(plain).unwrap(), Some(ada));

        assert_eq!(FORMAT.pack(&None).unwrap(), b"\xc1\x01\x00");
        assert_eq!(read::<User>(b"\xc1\x01\x00").unwrap(), None);

        // A compressor is free to choose other bytes, so this one is only read.
        let compressed = b"\xc1\x01\x02\x4f\x04\0\0\x4f\xda\x04\x4ca\x01\0\xff\xff\xff\xff\x36\x60aaaaaa";
        assert_eq!(read(compressed).unwrap(), Some("a".repeat(1100)));
    }

    #[test]
    fn compresses_only_large_values_that_shrink() {
        let mut random = StdRng::seed_from_u64(1);
        let noise: Vec<u8> = (0..4096).map(|_| random.random()).collect();
        let off = Format { compress: false, ..FORMAT };
        let zeros = |length| vec![0; length];
        for (format, bytes, kind) in [
            (FORMAT, zeros(1024), PLAIN),
            (FORMAT, zeros(1025), LZ4),
            (FORMAT, noise, PLAIN),
            (off, zeros(4096), PLAIN),
        ] {
            let payload = Some(bytes.into());
            let stored = format.pack(&payload).unwrap();
            assert_eq!((stored[2], off.unpack(&stored).unwrap()), (kind, payload));
        }
    }

    #[test]
    fn the_size_is_bounded_in_both_directions() {
        let large = Some(vec![0; FORMAT.max_value_bytes + 1].into());
        assert!(matches!(FORMAT.pack(&large), Err(Error::TooLarge { .. })));
        for compress in [false, true] {
            let stored = Format { compress, max_value_bytes: 1 << 20 }.pack(&large).unwrap();
            assert!(FORMAT.unpack(&stored).unwrap_err().to_string().contains("more than the limit"));
        }
        let mut understated = Format { max_value_bytes: 1 << 20, ..FORMAT }.pack(&large).unwrap();
        understated[3..7].copy_from_slice(&2000u32.to_le_bytes());
        assert!(FORMAT.unpack(&understated).unwrap_err().to_string().contains("damaged"));
    }

    #[test]
    fn other_bytes_are_errors() {
        assert!(read::<u8>(b"\xc1\x02\x01\x07").unwrap_err().to_string().contains("version 2"));
        let stored = FORMAT.pack(&encode(Some(&"ab".repeat(900))).unwrap()).unwrap();
        (0..stored.len()).for_each(|length| assert!(read::<String>(&stored[..length]).is_err()));
        let deep = [&b"\xc1\x01\x01"[..], &[0x91; 60_000], b"\0"].concat();
        for stored in [&b"text"[..], b"\xc1\x01\x09", b"\xc1\x01\x00x", &deep] {
            assert!(matches!(read::<serde::de::IgnoredAny>(stored), Err(Error::Decode(_))));
        }
    }
}
