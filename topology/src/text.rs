//! Text files as editors and shells save them.

/// Bytes that are in none of the encodings that editors save text in.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the file is neither UTF-8 nor UTF-16 with a byte-order mark")]
pub struct NotText;

/// Decodes UTF-8 or marked UTF-16, and drops the byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok(),
        _ => None,
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
    .filter(|text: &String| !text.contains('\0'))
    .ok_or(NotText)
}

/// The secret in a file: its text without the final line break, or its bytes if it is not text.
pub fn secret(bytes: &[u8]) -> Vec<u8> {
    decode(bytes).map_or_else(|NotText| bytes.to_vec(), |text| text.trim_end_matches(['\r', '\n']).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_it_was_saved() {
        let saved: [&[u8]; 5] = [
            b"p\xC3\xA4",
            b"p\xC3\xA4\r\n",
            b"\xEF\xBB\xBFp\xC3\xA4\n",
            b"\xFF\xFEp\0\xE4\0\n\0",
            b"\xFE\xFF\0p\0\xE4",
        ];
        for bytes in saved {
            assert_eq!(secret(bytes), "pä".as_bytes());
        }
    }

    #[test]
    fn does_not_guess_an_encoding() {
        assert_eq!(decode(b"p\xE4"), Err(NotText));
        assert_eq!(decode(b"a\0b\0"), Err(NotText));
        assert_eq!(secret(b"\x80\x81"), b"\x80\x81");
    }
}
