//! Where a cache is, and how to log in to it.

use std::{fmt, path::PathBuf};

use percent_encoding::percent_decode_str;

use crate::{
    databases::DATABASES,
    failure::{Failure, Side},
};

const DEFAULT_PORT: u16 = 6379;

/// One server's host and port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// A cache as the user named it. It has no `Debug`, so that its password cannot be printed by mistake.
#[derive(Clone)]
pub struct Endpoint {
    pub side: Side,
    pub address: Address,
    pub tls: bool,
    pub database: Option<u8>,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    /// The files are read at each attempt to connect, so that a new secret needs no restart.
    pub password_file: Option<PathBuf>,
    pub tls_files: TlsFiles,
    /// Which of a Sentinel's primaries is meant.
    pub primary_name: Option<String>,
}

/// What a `rediss://` URL is dialled with.
#[derive(Clone, Default, PartialEq)]
pub struct TlsFiles {
    pub ca: Option<PathBuf>,
    /// The follower's own certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name that the server's certificate must hold, if that is not its host.
    pub server_name: Option<String>,
}

impl Endpoint {
    /// Everything up to the last `@` is the login, so a password with an unescaped `/` or `#` is never taken for a
    /// host. Errors quote no part of the URL.
    pub fn parse(side: Side, url: &str) -> Result<Self, Failure> {
        let invalid = |problem: &str| Failure::invalid(format!("the {side}'s URL {problem}"));
        let (tls, rest) = match url.trim().split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("redis") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("rediss") => (true, rest),
            _ => return Err(invalid("must start with redis:// or rediss://")),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // As in redis-cli, a login with no colon is a password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        if rest.contains('?') {
            return Err(invalid("takes no options after ?"));
        }
        let (rest, primary_name) = rest.split_once('#').map_or((rest, None), |(rest, name)| (rest, Some(name.into())));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let database = match path.parse() {
            _ if path.is_empty() => None,
            Ok(database) if database < DATABASES => Some(database),
            _ => return Err(invalid("may only end in a database from /0 to /15")),
        };
        let address = address(authority).ok_or_else(|| invalid("has no valid host and port"))?;
        let decode = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).collect());
        let (user, password) = (decode(user), decode(password));
        Ok(Self {
            side,
            address,
            tls,
            database,
            user,
            password,
            password_file: None,
            tls_files: TlsFiles::default(),
            primary_name,
        })
    }
}

fn address(authority: &str) -> Option<Address> {
    let (host, port) = match authority.strip_prefix('[') {
        Some(rest) => rest.split_once(']')?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let port = if port.is_empty() { DEFAULT_PORT } else { port.strip_prefix(':')?.parse().ok()? };
    let plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
    (plain && !host.is_empty() && port != 0).then(|| Address { host: host.into(), port })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Endpoint, Failure> {
        Endpoint::parse(Side::Source, url)
    }

    #[test]
    fn reads_every_part() {
        let endpoint = parse("rediss://ada:p%40ss@[::1]:7000/3").unwrap();
        assert_eq!((endpoint.address.to_string().as_str(), endpoint.tls), ("[::1]:7000", true));
        assert_eq!((endpoint.user.unwrap(), endpoint.password.unwrap()), (b"ada".into(), b"p@ss".into()));
        assert_eq!(endpoint.database, Some(3));

        let endpoint = parse("redis://cache/").unwrap();
        assert_eq!((endpoint.address.port, endpoint.database, endpoint.password), (6379, None, None));
        assert_eq!(parse("redis://secret@cache").unwrap().password.unwrap(), b"secret");
    }

    #[test]
    fn a_password_needs_no_escapes() {
        let endpoint = parse("redis://:1/a#b?c@d:e@cache").unwrap();
        assert_eq!((endpoint.address.host, endpoint.password.unwrap()), ("cache".into(), b"1/a#b?c@d:e".into()));
    }

    #[test]
    fn errors_do_not_quote_the_url() {
        for url in [
            "http://:secret@a",
            "redis://:secret",
            "redis://user:secret",
            "redis://:secret@a:0",
            "redis://:secret@a/16",
            "redis://a?password=secret",
            "redis://:secret@[::1",
        ] {
            let failure = parse(url).err().expect(url);
            assert!(!failure.message.contains("secret"), "{failure}");
        }
    }
}
