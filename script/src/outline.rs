//! What can be told of a script's commands from its text alone.
//!
//! Most scripts call commands by literal names, on `KEYS[n]` or on a local that holds one. Such a script cannot reach
//! a key that it did not declare. Whatever is written in another way is taken to be able to.

use std::collections::HashMap;

use Token::{Literal, Mark, Name};

/// Longer sources are not looked at, since a list of n names is read n times.
const MAX_TOKENS: usize = 4096;

/// One place where a script calls a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommandCall<'s> {
    pub name: &'s [u8],
    /// How many of the first arguments are declared keys.
    pub leading_keys: usize,
    /// Whether all the arguments are.
    pub only_keys: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Token<'s> {
    /// Also a keyword, or part of a number.
    Name(&'s [u8]),
    /// The text between a string's quotes.
    Literal(&'s [u8]),
    Mark(u8),
}

/// Every call that the script can make, or `None` if the text does not tell.
pub fn outline(source: &[u8]) -> Option<Vec<CommandCall<'_>>> {
    let tokens = tokenize(source)?;
    let aliases = aliases(&tokens);
    let is_key = |argument: &&[Token]| match **argument {
        [Name(name)] => aliases.get(name) == Some(&true),
        [Name(b"unpack"), Mark(b'('), Name(b"KEYS"), Mark(b')')] => true,
        _ => key_len(argument) == Some(argument.len()),
    };
    let mut calls = Vec::new();
    for at in 0..tokens.len() {
        match (&tokens[..at], &tokens[at..]) {
            (_, [Name(b"_G" | b"load" | b"loadstring"), ..]) => return None,
            ([.., Mark(b'#')] | [.., Name(b"unpack" | b"ipairs" | b"pairs"), Mark(b'(')], [Name(b"KEYS"), ..]) => {}
            (_, rest @ [Name(b"KEYS"), ..]) if is_assigned(&rest[key_len(rest)?..]) => return None,
            (_, [Name(b"redis" | b"server"), Mark(b'.'), Name(b"call" | b"pcall"), rest @ ..]) => {
                let arguments = arguments(rest)?;
                let ([Literal(name)], arguments) = arguments.split_first()? else { return None };
                let leading_keys = arguments.iter().copied().take_while(is_key).count();
                calls.push(CommandCall { name, leading_keys, only_keys: leading_keys == arguments.len() });
            }
            (_, [Name(b"redis" | b"server"), Mark(b'.'), Name(_), ..]) => {}
            (_, [Name(b"redis" | b"server"), ..]) => return None,
            _ => {}
        }
    }
    Some(calls)
}

/// For each name that is given a value: whether that is always a declared key.
fn aliases<'s>(tokens: &[Token<'s>]) -> HashMap<&'s [u8], bool> {
    let (mut aliases, mut in_parameters) = (HashMap::new(), false);
    for (at, &token) in tokens.iter().enumerate() {
        in_parameters = token == Name(b"function") || in_parameters && token != Mark(b')');
        let (Name(name), rest) = (token, &tokens[at + 1..]) else { continue };
        if in_parameters || is_assigned(rest) {
            let value = rest.strip_prefix(&[Mark(b'=')]).filter(|_| tokens[..at].ends_with(&[Name(b"local")]));
            let after_key = value.and_then(|value| Some(value.get(key_len(value)?)));
            let ends = |next| matches!(next, None | Some(&(Name(_) | Mark(b';')))) && !is_logical(next);
            *aliases.entry(name).or_insert(true) &= after_key.is_some_and(ends);
        }
    }
    aliases
}

fn is_logical(token: Option<&Token>) -> bool {
    matches!(token, Some(Name(b"and" | b"or")))
}

/// The length of the `KEYS[…]` that the tokens start with.
fn key_len(tokens: &[Token]) -> Option<usize> {
    let [Name(b"KEYS"), Mark(b'['), ..] = tokens else { return None };
    Some(1 + bracketed_len(&tokens[1..])?)
}

/// The length of a bracket with all that it encloses.
fn bracketed_len(tokens: &[Token]) -> Option<usize> {
    let mut depth = 0;
    let last = tokens.iter().position(|token| {
        depth +=
            i32::from(matches!(token, Mark(b'(' | b'[' | b'{'))) - i32::from(matches!(token, Mark(b')' | b']' | b'}')));
        depth == 0
    });
    Some(last? + 1)
}

/// Whether what comes before these tokens is on the left of an assignment, or is a variable of a loop.
fn is_assigned(mut rest: &[Token]) -> bool {
    loop {
        rest = match rest {
            [Mark(b'=') | Name(b"in"), ..] => return true,
            [Mark(b',' | b'.'), Name(_), after @ ..] => after,
            [Mark(b'['), ..] => &rest[bracketed_len(rest).unwrap_or(rest.len())..],
            _ => return false,
        };
    }
}

/// The arguments in the parentheses that the tokens start with.
fn arguments<'t, 's>(tokens: &'t [Token<'s>]) -> Option<Vec<&'t [Token<'s>]>> {
    let [Mark(b'('), inside @ .., _] = &tokens[..bracketed_len(tokens)?] else { return None };
    let (mut arguments, mut start, mut at) = (Vec::new(), 0, 0);
    while at < inside.len() {
        if inside[at] == Mark(b',') {
            arguments.push(&inside[start..at]);
            start = at + 1;
        }
        at += bracketed_len(&inside[at..])?;
    }
    arguments.push(&inside[start..]);
    Some(arguments)
}

fn tokenize(mut source: &[u8]) -> Option<Vec<Token<'_>>> {
    let (mut tokens, is_word) = (Vec::new(), |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_');
    while tokens.len() <= MAX_TOKENS {
        let (token, len) = match source {
            [] => return Some(tokens),
            [b'-', b'-', rest @ ..] => {
                (None, 2 + long_len(rest).or_else(|| memchr::memchr2(b'\n', b'\r', rest)).unwrap_or(rest.len()))
            }
            [quote @ (b'"' | b'\''), ..] => {
                let mut end = 1;
                while source.get(end)? != quote {
                    end += if source[end] == b'\\' { 2 } else { 1 };
                }
                (Some(Literal(&source[1..end])), end + 1)
            }
            [b'[', b'[' | b'=', ..] => (Some(Literal(b"")), long_len(source)?),
            // Any operator will do for these, as long as it is not taken for an assignment or a field.
            [b'=' | b'~' | b'<' | b'>', b'=', ..] | [b'.', b'.', ..] => (Some(Mark(b'+')), 2),
            [first, ..] if is_word(first) => {
                let len = source.iter().take_while(|byte| is_word(byte)).count();
                (Some(Name(&source[..len])), len)
            }
            [mark, ..] => ((!mark.is_ascii_whitespace()).then_some(Mark(*mark)), 1),
        };
        tokens.extend(token);
        source = &source[len..];
    }
    None
}

/// The length of the `[==[ … ]==]` that the text starts with.
fn long_len(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    text.get(level + 1).filter(|&&byte| byte == b'[')?;
    let close = [b"]", &text[1..=level], b"]"].concat();
    Some(memchr::memmem::find(text, &close)? + close.len())
}

#[cfg(test)]
mod tests {
    use super::outline;

    fn leading_keys(source: &str) -> Option<Vec<usize>> {
        Some(outline(source.as_bytes())?.iter().map(|call| call.leading_keys).collect())
    }

    #[test]
    fn declared_keys_are_recognised() {
        let source = "-- redis.call(x)\n local key = KEYS[1] --[[ _G ]] local n = redis.call('incr', key)
            if n == 1 then redis.pcall(\"copy\", key, KEYS[#KEYS], f(1, 2)) end
            return redis.call('del', unpack(KEYS)), redis.status_reply('redis')";
        assert_eq!(leading_keys(source), Some(vec![1, 2, 1]));
    }

    #[test]
    fn anything_else_is_not() {
        for source in [
            "redis.call('get', KEYS[1] .. 'x')",
            "redis.call('get', ARGV[1])",
            "local k = KEYS[1] .. 'x' redis.call('get', k)",
            "local k = KEYS[2] or 'x' redis.call('get', k)",
            "local k = KEYS[1] k = 'x' redis.call('get', k)",
            "local k = KEYS[1] k, t[1] = 'x', 1 redis.call('get', k)",
            "local j, k = KEYS[1], 'x' redis.call('get', k)",
            "local k = KEYS[1] for k, _ in pairs(t) do redis.call('get', k) end",
            "local k = KEYS[1] local function f(k) redis.call('get', k) end",
        ] {
            assert_eq!(leading_keys(source), Some(vec![0]), "{source}");
        }
        for source in [
            "KEYS[1] = 'x'",
            "table.insert(KEYS, 'x')",
            "local call = redis.call",
            "local r = redis",
            "local s = server",
            "redis.call(ARGV[1], KEYS[1])",
            "_G.redis.call('get', 'x')",
            "redis.call('get', KEYS[1]",
            "return 'unfinished",
        ] {
            assert_eq!(leading_keys(source), None, "{source}");
        }
    }
}
