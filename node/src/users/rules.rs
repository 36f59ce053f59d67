//! The syntax of Redis's ACL file.

use std::{fmt::Write, num::NonZero};

use ringcache_store::DATABASES;
use ringcache_topology::{glob, users::names_commands};

pub const MAX_USERS: usize = 1024;
const MAX_RULES: usize = 4096;

/// A line or a rule that cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RuleError(String);

/// A glob pattern.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    pub text: String,
    /// It is plain text and then one star, as nearly all are.
    is_prefix: bool,
}

impl Pattern {
    fn new(text: &str) -> Self {
        let is_prefix = text.strip_suffix('*').is_some_and(|start| !start.contains(['*', '?', '[', '\\']));
        Self { text: text.into(), is_prefix }
    }

    #[inline]
    pub fn matches(&self, name: &[u8]) -> bool {
        let text = self.text.as_bytes();
        if self.is_prefix { name.starts_with(&text[..text.len() - 1]) } else { glob::matches(text, name) }
    }
}

/// A pattern of keys, and what may be done to them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRule {
    pub pattern: Pattern,
    pub reads: bool,
    pub writes: bool,
}

/// How a user proves who it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credential {
    Plain(String),
    Sha256([u8; 32]),
    /// See [`password_digest`](ringcache_topology::users::password_digest).
    Keyed([u8; 32]),
}

/// All that a line says of a user. Later rules amend earlier ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    pub is_off: bool,
    pub takes_any_password: bool,
    pub credentials: Vec<Credential>,
    pub keys: Vec<KeyRule>,
    pub channels: Vec<Pattern>,
    /// A bit for each database that it may not use.
    pub closed_databases: u16,
    /// Each allows or denies a name in lower case, and the last that applies to a command decides.
    pub commands: Vec<(bool, String)>,
    pub commands_per_second: Option<NonZero<u32>>,
}

fn digest(digits: &str) -> Result<Credential, &'static str> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(digits, &mut bytes).map_err(|_| "a password's hash has 64 hexadecimal digits")?;
    Ok(Credential::Sha256(bytes))
}

impl Rules {
    pub fn parse(text: &str) -> Result<Self, RuleError> {
        let mut rules = Self { is_off: true, ..Self::default() };
        for (number, rule) in (1..).zip(text.split_whitespace()) {
            let outcome = if number > MAX_RULES { Err("a user may have 4,096 rules") } else { rules.apply(rule) };
            // The word may be a password, or a part of one with a space in it.
            let shown =
                if rule.starts_with(['+', '-', '%', '~', '&', '(']) { format!(" ({rule})") } else { String::new() };
            outcome.map_err(|problem| RuleError(format!("rule {number}{shown}: {problem}")))?;
        }
        Ok(rules)
    }

    fn apply(&mut self, rule: &str) -> Result<(), &'static str> {
        let lower = rule.to_ascii_lowercase();
        match &*lower {
            "on" | "off" => self.is_off = lower == "off",
            "nopass" | "resetpass" => (self.takes_any_password, self.credentials) = (lower == "nopass", Vec::new()),
            "allkeys" => self.apply("~*")?,
            "allchannels" => self.apply("&*")?,
            "allcommands" => self.apply("+@all")?,
            "nocommands" => self.apply("-@all")?,
            "resetkeys" => self.keys.clear(),
            "resetchannels" => self.channels.clear(),
            "alldbs" => self.closed_databases = 0,
            "resetdbs" => self.closed_databases = u16::MAX,
            "reset" => *self = Self { is_off: true, ..Self::default() },
            // Redis writes these itself. They are about RESTORE, which is not here.
            "sanitize-payload" | "skip-sanitize-payload" | "clearselectors" => {}
            _ if let Some(list) = lower.strip_prefix("db=") => {
                let bit = |word: &str| word.parse().ok().filter(|&it: &u8| it < DATABASES).map(|it| 1u16 << it);
                let open = list.split(',').try_fold(0, |open, word| Some(open | bit(word)?));
                self.closed_databases = !open.ok_or("databases are numbers from 0 to 15, with commas between them")?;
            }
            _ if let Some(rate) = lower.strip_prefix("commands-per-second=") => {
                self.commands_per_second = Some(rate.parse().map_err(|_| "a rate is a whole number above zero")?);
            }
            _ => self.apply_marked(rule)?,
        }
        Ok(())
    }

    /// A rule whose first character says what it is about.
    fn apply_marked(&mut self, rule: &str) -> Result<(), &'static str> {
        match rule.split_at_checked(1).unwrap_or_default() {
            (mark @ (">" | "<" | "#" | "!"), rest) => {
                let credential = if "#!".contains(mark) { digest(rest)? } else { Credential::Plain(rest.into()) };
                self.credentials.retain(|known| *known != credential);
                if ">#".contains(mark) {
                    self.credentials.push(credential);
                    self.takes_any_password = false;
                }
            }
            ("~", pattern) => self.allow_keys(pattern, true, true),
            ("%", rest) => {
                let (letters, pattern) = rest.split_once('~').unwrap_or_default();
                let letters = letters.to_ascii_uppercase();
                ["R", "W", "RW", "WR"]
                    .contains(&&*letters)
                    .then_some(())
                    .ok_or("write %R~, %W~ or %RW~ before a pattern")?;
                self.allow_keys(pattern, letters.contains('R'), letters.contains('W'));
            }
            ("&", pattern) => self.channels.push(Pattern::new(pattern)),
            (mark @ ("+" | "-"), name) if names_commands(name) => {
                if name.eq_ignore_ascii_case("@all") {
                    self.commands.clear();
                }
                self.commands.push((mark == "+", name.to_ascii_lowercase()));
            }
            ("+" | "-", _) => return Err("there is no such command or category"),
            ("(", _) => return Err("selectors are not supported; make a second user"),
            _ => return Err("it is no rule of Redis's ACLs"),
        }
        Ok(())
    }

    fn allow_keys(&mut self, pattern: &str, reads: bool, writes: bool) {
        match self.keys.iter_mut().find(|known| known.pattern.text == pattern) {
            Some(known) => (known.reads, known.writes) = (known.reads || reads, known.writes || writes),
            None => self.keys.push(KeyRule { pattern: Pattern::new(pattern), reads, writes }),
        }
    }

    /// The rules of each kind as they would be written, under the names that `ACL GETUSER` gives them.
    pub fn describe(&self) -> [(&'static str, String); 4] {
        let mut commands =
            if self.commands.first().is_some_and(|it| it.1 == "@all") { "" } else { " -@all" }.to_string();
        self.commands
            .iter()
            .for_each(|(allows, name)| _ = write!(commands, " {}{name}", if *allows { '+' } else { '-' }));
        let key = |rule: &KeyRule| match (rule.reads, rule.writes) {
            (true, true) => format!("~{}", rule.pattern.text),
            (reads, _) => format!("%{}~{}", if reads { 'R' } else { 'W' }, rule.pattern.text),
        };
        let open = (0..DATABASES).filter(|database| self.closed_databases & 1 << database == 0);
        let databases = match self.closed_databases {
            0 => "alldbs".into(),
            u16::MAX => "resetdbs".into(),
            _ => format!("db={}", open.map(|it| it.to_string()).collect::<Vec<_>>().join(",")),
        };
        [
            ("keys", self.keys.iter().map(key).collect::<Vec<_>>().join(" ")),
            ("channels", self.channels.iter().map(|it| format!("&{}", it.text)).collect::<Vec<_>>().join(" ")),
            ("databases", databases),
            ("commands", commands.trim_start().into()),
        ]
    }
}

/// The users of a whole file, by name.
pub fn parse_file(text: &str) -> Result<Vec<(String, Rules)>, RuleError> {
    let mut users = Vec::<(String, Rules)>::new();
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    for (number, line) in lines {
        let refuse = |problem: String| RuleError(format!("line {number}: {problem}"));
        let words: Vec<_> = line.split_whitespace().collect();
        let ["user", name, rules @ ..] = &words[..] else {
            return Err(refuse("it must begin with `user` and a name".into()));
        };
        if users.iter().any(|(known, _)| known == name) {
            return Err(refuse(format!("the user {name} is there twice")));
        }
        if users.len() == MAX_USERS {
            return Err(refuse(format!("a file may have {MAX_USERS} users")));
        }
        users.push((name.to_string(), Rules::parse(&rules.join(" ")).map_err(|error| refuse(error.0))?));
    }
    Ok(users)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_named_by_its_place_and_shows_no_password() {
        for (file, message) in [
            ("# Ours\n\nuser a on +gte", "line 3: rule 2 (+gte): there is no such command or category"),
            ("user a on >two words", "line 1: rule 3: it is no rule of Redis's ACLs"),
            ("user a db=16", "line 1: rule 1: databases are numbers from 0 to 15, with commas between them"),
            ("user a\r\nuser a", "line 2: the user a is there twice"),
            ("user a (~b +get)", "line 1: rule 1 ((~b): selectors are not supported; make a second user"),
            ("a on", "line 1: it must begin with `user` and a name"),
        ] {
            assert_eq!(parse_file(file).unwrap_err().0, message);
        }
    }
}
