//! Scores as text. What is printed reads back as the same number, and looks as it does in Redis.

use std::fmt::Write;

use super::CommandError;

/// A score or a weight. One that is too large or too small for an `f64` is refused, not rounded to infinity or zero.
pub fn parse(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())?;
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let rounded_away = (number.is_infinite() || number == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!rounded_away).then_some(number)
}

/// The same, with the error that most commands give.
pub fn argument(text: &[u8]) -> Result<f64, CommandError> {
    parse(text).ok_or(CommandError::NOT_FLOAT)
}

/// The end of a range, or an element to sort. Redis is less strict with these: an empty one is zero, spaces may come
/// first, a zero byte ends it, and a huge one is infinite.
pub fn parse_leniently(text: &[u8]) -> Option<f64> {
    let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
    if text.is_empty() {
        return Some(0.0);
    }
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// Replaces `text` with the score.
pub fn print(score: f64, text: &mut String) {
    const LARGEST_PLAIN_INTEGER: f64 = (i64::MAX / 2) as f64;
    text.clear();
    if score.is_sign_negative() {
        text.push('-');
    }
    match score.abs() {
        f64::INFINITY => text.push_str("inf"),
        size if size <= LARGEST_PLAIN_INTEGER && size.fract() == 0.0 => {
            text.push_str(itoa::Buffer::new().format(size as u64));
        }
        size => print_digits(size, text),
    }
}

/// Takes the fewest digits that read back exactly, and places the point as Redis does.
fn print_digits(size: f64, text: &mut String) {
    let mut buffer = ryu::Buffer::new();
    let printed = buffer.format_finite(size);
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all_digits = [whole, fraction].concat();
    let significant = all_digits.trim_start_matches('0');
    let digits = significant.trim_end_matches('0');
    // The powers of ten that the first and the last digit stand for.
    let first = exponent.parse::<i32>().unwrap_or(0) + significant.len() as i32 - fraction.len() as i32 - 1;
    let last = first + 1 - digits.len() as i32;
    let zeros = |count: i32| "0".repeat(count as usize);
    // Writing to a string cannot fail.
    _ = match (first, last) {
        (_, 0..=7) => write!(text, "{digits}{}", zeros(last)),
        (..0, -6..0) | (-3..0, _) => write!(text, "0.{}{digits}", zeros(-first - 1)),
        (_, -6..0) | (0..4, ..0) => write!(text, "{}.{}", &digits[..=first as usize], &digits[first as usize + 1..]),
        _ if digits.len() == 1 => write!(text, "{digits}e{first:+}"),
        _ => write!(text, "{}.{}e{first:+}", &digits[..1], &digits[1..]),
    };
}

#[cfg(test)]
mod tests {
    use proptest::proptest;

    use super::{parse, print};

    fn printed(score: f64) -> String {
        let mut text = String::new();
        print(score, &mut text);
        text
    }

    #[test]
    fn scores_print_as_in_redis() {
        for text in "0 -0 1 -1.5 0.1 0.30000000000000004 0.000001 1e-7 1.2345e-5 1700000000.123456 9007199254740992 \
            1.7000000001234567e+9 1e+19 12345678901234567000 1.7976931348623157e+308 5e-324 inf -inf"
            .split(' ')
        {
            assert_eq!(printed(parse(text.as_bytes()).unwrap()), text);
        }
    }

    #[test]
    fn what_is_no_score_is_refused() {
        for text in ["", " 1", "1 ", "nan", "1e400", "1e-400", "one"] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }

    proptest! {
        #[test]
        fn no_digit_is_lost(bits: u64) {
            if !f64::from_bits(bits).is_nan() {
                assert_eq!(parse(printed(f64::from_bits(bits)).as_bytes()).map(f64::to_bits), Some(bits));
            }
        }
    }
}
