//! Redis's glob patterns, matched without recursion in time proportional to pattern times text.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut rest, mut at) = (pattern, 0);
    // Only the latest star needs a second try: it can absorb whatever an earlier one would have.
    let mut retry = None;
    while at < text.len() {
        if let [b'*', after @ ..] = rest {
            if after.is_empty() {
                return true;
            }
            (rest, retry) = (after, Some((after, at)));
        } else if let Some(after) = match_one(rest, text[at]) {
            (rest, at) = (after, at + 1);
        } else if let Some((after_star, from)) = &mut retry {
            *from += 1;
            (rest, at) = (after_star, *from);
        } else {
            return false;
        }
    }
    rest.iter().all(|&byte| byte == b'*')
}

/// What every match starts with.
pub fn prefix(mut pattern: &[u8]) -> Vec<u8> {
    let mut prefix = Vec::new();
    loop {
        match pattern {
            [] | [b'*' | b'?' | b'[', ..] => return prefix,
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
                prefix.push(*literal);
                pattern = rest;
            }
        }
    }
}

/// Whether the pattern ends inside a class or an escape. Redis takes such a pattern, but it is most likely a mistake.
pub fn is_unfinished(pattern: &[u8]) -> bool {
    let (mut bytes, mut in_class) = (pattern.iter(), false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' if bytes.next().is_none() => return true,
            b'[' | b']' => in_class = *byte == b'[',
            _ => {}
        }
    }
    in_class
}

/// The pattern after its first element, if that matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(match_class(class, byte)).filter(|(found, _)| !found).map(|(_, rest)| rest),
        [b'[', class @ ..] => Some(match_class(class, byte)).filter(|(found, _)| *found).map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// Whether the class has the byte, and what follows the class. An unclosed class ends with the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match *class {
            [] => return (found, class),
            [b']', ref rest @ ..] => return (found, rest),
            [b'\\', literal, ref rest @ ..] => (literal, literal, rest),
            [a, b'-', b, ref rest @ ..] => (a.min(b), a.max(b), rest),
            [literal, ref rest @ ..] => (literal, literal, rest),
        };
        found |= (low..=high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn knows_stars_marks_classes_and_escapes() {
        for (pattern, yes, no) in [
            ("h?llo", "hallo", "hllo"),
            ("h*llo", "hllo", "hllox"),
            ("*a*b", "xaxbab", "xbxa"),
            ("h[ae]llo", "hello", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("h[c-a]llo", "hbllo", "hdllo"),
            (r"a\*", "a*", "ab"),
            ("a[b", "ab", "a["),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
    }

    /// A matcher that backtracks into every star would not finish.
    #[test]
    fn many_stars_do_not_explode() {
        assert!(!matches(("a*".repeat(400) + "b").as_bytes(), &[b'a'; 5000]));
    }
}
