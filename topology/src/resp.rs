//! The syntax of replies in RESP2 and RESP3. Those who read replies build their own kind of tree from these tokens.

const MAX_LINE_BYTES: usize = 64 << 10;

/// A whole reply, or the start of one that contains others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Null,
    Integer(i64),
    /// A status, or the text of a double, a boolean or a big number.
    Line(&'a [u8]),
    Error(&'a [u8]),
    /// This many bytes follow, and then a line break.
    Bulk(usize),
    /// This many replies follow: an array, a set, or the keys and values of a map by turns.
    List(usize),
    Push(usize),
}

/// Bytes that are no reply.
#[derive(Debug, PartialEq, Eq)]
pub struct NotResp;

/// The first token and the length of its line, or `None` if that has not arrived whole.
#[inline]
pub fn token(input: &[u8]) -> Result<Option<(Token<'_>, usize)>, NotResp> {
    let Some(end) = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_LINE_BYTES { Ok(None) } else { Err(NotResp) };
    };
    let [marker, ref line @ .., b'\r'] = input[..end] else { return Err(NotResp) };
    let number = || str::from_utf8(line).ok().and_then(|text| text.parse::<i64>().ok()).ok_or(NotResp);
    let length = || usize::try_from(number()?).map_err(|_| NotResp);
    let token = match marker {
        b'_' => Token::Null,
        b'$' | b'*' if line == b"-1" => Token::Null,
        b':' => Token::Integer(number()?),
        b'+' | b',' | b'#' | b'(' => Token::Line(line),
        b'-' => Token::Error(line),
        b'$' | b'=' => Token::Bulk(length()?),
        b'*' | b'~' => Token::List(length()?),
        b'%' => Token::List(length()?.saturating_mul(2)),
        b'>' => Token::Push(length()?),
        _ => return Err(NotResp),
    };
    Ok(Some((token, end + 1)))
}
