//! Numbers and bytes as people read them.

use std::{fmt::Write, time::Duration};

const MAX_KEY_CHARACTERS: usize = 80;

pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub fn counted(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", count(number as u64), if number == 1 { "" } else { "s" })
}

fn three_digits(number: f64) -> String {
    let scale = [100.0, 10.0, 1.0][usize::from(number >= 10.0) + usize::from(number >= 100.0)];
    ((number * scale).round() / scale).to_string()
}

pub fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    format!("{} {unit}", three_digits(bytes as f64 / (1u64 << (10 * power)) as f64))
}

pub fn latency(micros: f64) -> String {
    match micros {
        ..999.5 => format!("{micros:.0} µs"),
        ..999_500.0 => format!("{} ms", three_digits(micros / 1e3)),
        _ => format!("{} s", three_digits(micros / 1e6)),
    }
}

pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{} ms", time.as_millis()),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
    }
}

fn push_escaped(text: &mut String, bytes: &[u8]) {
    bytes.iter().for_each(|byte| write!(text, "\\x{byte:02x}").expect("writing to a string cannot fail"));
}

/// Text from elsewhere, with `\xff` for whatever a terminal would act on or not show.
pub fn inert(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        if character.escape_debug().len() == 1 || "\\'\"".contains(character) {
            shown.push(character);
        } else {
            push_escaped(&mut shown, character.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }
    shown
}

pub fn key(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in bytes.utf8_chunks() {
        shown += &inert(&chunk.valid().replace('\\', r"\\"));
        push_escaped(&mut shown, chunk.invalid());
    }
    match shown.char_indices().nth(MAX_KEY_CHARACTERS) {
        Some((end, _)) => format!("{}…", &shown[..end]),
        None if shown.is_empty() => "(the empty key)".into(),
        None => shown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_cannot_steer_the_terminal() {
        assert_eq!(key(b"\x1b[2J\r\n\xff\\x"), r"\x1b[2J\x0d\x0a\xff\\x");
        assert_eq!(key("'ü' \u{202e}\u{9b}".as_bytes()), r"'ü' \xe2\x80\xae\xc2\x9b");
        assert_eq!(key("é".repeat(500).as_bytes()), "é".repeat(MAX_KEY_CHARACTERS) + "…");
    }

    #[test]
    fn numbers_are_short() {
        assert_eq!([0, 999, 1_234_567].map(count), ["0", "999", "1,234,567"]);
        assert_eq!([0, 1023, 1536, 256 << 20, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "256 MiB", "16 EiB"]);
        assert_eq!([42.4, 999.9, 12_345.0, 5e6].map(latency), ["42 µs", "1 ms", "12.3 ms", "5 s"]);
        let times = [7, 59_999, 61_000, 3_720_000].map(Duration::from_millis);
        assert_eq!(times.map(duration), ["7 ms", "59s", "1m 1s", "1h 2m"]);
    }
}
