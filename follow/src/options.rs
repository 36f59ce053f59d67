//! The command line, and the settings that it gives.

use std::{ffi::OsString, net::SocketAddr, os::unix::ffi::OsStringExt, path::PathBuf, time::Duration};

use clap::{Args, Command, FromArgMatches};
use ringcache_topology::{text, units};

use crate::{
    databases::Databases,
    endpoint::{Endpoint, TlsFiles},
    failure::{Failure, Side},
    guard::ExtraKeys,
    scope::Scope,
};

/// The arguments of `cache-operator follow`.
#[derive(Clone, clap::Args)]
#[command(after_help = "Passwords can also be given in RINGCACHE_SOURCE_PASSWORD and RINGCACHE_TARGET_PASSWORD.")]
pub struct Options {
    /// The cache to read, as redis[s]://[USER:PASSWORD@]HOST[:PORT][/DATABASE][#PRIMARY]; a server, any node of a cluster, or a Sentinel
    source: String,

    /// The cache to write, in the same form
    target: String,

    /// Stop after one copy, and a check that compares every key
    #[arg(long)]
    once: bool,

    /// Follow only keys that match this pattern, as in SCAN; may be repeated
    #[arg(long = "match", value_name = "PATTERN")]
    patterns: Vec<String>,

    /// What a sweep does with keys that only the target has
    #[arg(long, value_name = "RULE", default_value = "guard")]
    extra_keys: ExtraKeys,

    /// The most reads a second at the source. Each command is one read, and so is each KiB of its reply
    #[arg(long, value_name = "N", default_value_t = 250_000, value_parser = clap::value_parser!(u32).range(10..))]
    max_reads: u32,

    /// Also sweep at this interval, such as 6h
    #[arg(long, value_name = "DURATION", value_parser = duration, conflicts_with = "once")]
    sweep_every: Option<Duration>,

    /// How long a cache may be silent before its link counts as broken
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    timeout: Duration,

    /// Serve /status and /metrics here, such as 127.0.0.1:9090
    #[arg(long, value_name = "ADDRESS")]
    status_address: Option<SocketAddr>,

    /// The user name at the source
    #[arg(long, value_name = "NAME", env = "RINGCACHE_SOURCE_USER")]
    source_user: Option<String>,

    /// A file with the source's password
    #[arg(long, value_name = "FILE", env = "RINGCACHE_SOURCE_PASSWORD_FILE")]
    source_password_file: Option<PathBuf>,

    /// A PEM file with the CAs to trust for the source, in place of the system's
    #[arg(long, value_name = "FILE", env = "RINGCACHE_SOURCE_CA")]
    source_ca: Option<PathBuf>,

    /// A PEM file with a client certificate for the source
    #[arg(long, value_name = "FILE", requires = "source_key")]
    source_cert: Option<PathBuf>,

    /// A PEM file with that certificate's private key
    #[arg(long, value_name = "FILE", requires = "source_cert")]
    source_key: Option<PathBuf>,

    /// The name in the source's certificate, if that is not the URL's host
    #[arg(long, value_name = "NAME")]
    source_tls_name: Option<String>,

    /// The user name at the target
    #[arg(long, value_name = "NAME", env = "RINGCACHE_TARGET_USER")]
    target_user: Option<String>,

    /// A file with the target's password
    #[arg(long, value_name = "FILE", env = "RINGCACHE_TARGET_PASSWORD_FILE")]
    target_password_file: Option<PathBuf>,

    /// A PEM file with the CAs to trust for the target, in place of the system's
    #[arg(long, value_name = "FILE", env = "RINGCACHE_TARGET_CA")]
    target_ca: Option<PathBuf>,

    /// A PEM file with a client certificate for the target
    #[arg(long, value_name = "FILE", requires = "target_key")]
    target_cert: Option<PathBuf>,

    /// A PEM file with that certificate's private key
    #[arg(long, value_name = "FILE", requires = "target_cert")]
    target_key: Option<PathBuf>,

    /// The name in the target's certificate, if that is not the URL's host
    #[arg(long, value_name = "NAME")]
    target_tls_name: Option<String>,
}

impl Options {
    /// From the words that would follow `cache-operator follow`.
    pub fn from_arguments(arguments: &[String]) -> Result<Self, Failure> {
        let command = Self::augment_args(Command::new("follow").no_binary_name(true));
        let parsed = command.try_get_matches_from(arguments).and_then(|matches| Self::from_arg_matches(&matches));
        parsed.map_err(|error| Failure::invalid(error.to_string()))
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let duration = Duration::from_millis(units::duration_ms(text).map_err(|error| error.to_string())?);
    (Duration::from_secs(1)..=YEAR).contains(&duration).then_some(duration).ok_or("must be from 1s to a year".into())
}

/// Checks a source that will be written into a command line, and so may not hold a login. Gives its port.
pub fn check_source(url: &str, patterns: &[String]) -> Result<u16, Failure> {
    if url.contains('@') {
        return Err(Failure::invalid("the source's URL may not hold a user name or a password"));
    }
    Scope::new(patterns)?;
    Ok(Endpoint::parse(Side::Source, url)?.address.port)
}

/// The options, checked.
pub struct Settings {
    pub source: Endpoint,
    pub target: Endpoint,
    pub databases: Databases,
    pub scope: Scope,
    pub once: bool,
    pub extra_keys: ExtraKeys,
    pub max_reads: u32,
    pub sweep_every: Option<Duration>,
    pub timeout: Duration,
    pub status_address: Option<SocketAddr>,
}

impl Settings {
    pub fn new(options: Options, environment: impl Fn(&str) -> Option<OsString>) -> Result<Self, Failure> {
        let endpoint = |side: Side, url: &str, user: Option<String>, password_file, tls_files: TlsFiles| {
            let parsed = Endpoint::parse(side, url)?;
            if tls_files != TlsFiles::default() && !parsed.tls {
                return Err(Failure::invalid(format!(
                    "--{side}-ca, --{side}-cert and --{side}-tls-name need a rediss:// URL"
                )));
            }
            // Either may have come from a file, with its final line break.
            let typed = |bytes: Vec<u8>| Some(text::secret(&bytes)).filter(|it| !it.is_empty());
            let variable = format!("RINGCACHE_{}_PASSWORD", side.to_string().to_uppercase());
            let password = environment(&variable).map(OsString::into_vec).and_then(typed);
            let (user, password) =
                (user.map(String::into_bytes).and_then(typed).or(parsed.user), parsed.password.or(password));
            Ok(Endpoint { user, password, password_file, tls_files, ..parsed })
        };
        let Options { source_user, source_password_file, source_ca, source_cert, source_key, source_tls_name, .. } =
            options;
        let files = TlsFiles { ca: source_ca, identity: source_cert.zip(source_key), server_name: source_tls_name };
        let source = endpoint(Side::Source, &options.source, source_user, source_password_file, files)?;
        let Options { target_user, target_password_file, target_ca, target_cert, target_key, target_tls_name, .. } =
            options;
        let files = TlsFiles { ca: target_ca, identity: target_cert.zip(target_key), server_name: target_tls_name };
        let target = endpoint(Side::Target, &options.target, target_user, target_password_file, files)?;
        let databases = match (source.database, target.database) {
            (None, None) => Databases::ALL,
            (Some(from), Some(to)) if from != to => {
                return Err(Failure::invalid("the URLs name different databases, but a key keeps its database"));
            }
            (Some(database), _) | (_, Some(database)) => Databases::only(database),
        };
        let scope = Scope::new(&options.patterns)?;
        let Options { once, extra_keys, max_reads, sweep_every, timeout, status_address, .. } = options;
        Ok(Self { source, target, databases, scope, once, extra_keys, max_reads, sweep_every, timeout, status_address })
    }

    /// Keys read together. Under a low bound on reads, batches are small so that the load comes evenly.
    pub fn batch_keys(&self) -> usize {
        (self.max_reads as usize / 200).clamp(1, 500)
    }

    /// Keys or members asked for in one page of a scan.
    pub fn page_items(&self) -> usize {
        (self.max_reads as usize / 20).clamp(10, 2000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(arguments: &str) -> Result<Settings, Failure> {
        let options = Options::from_arguments(&arguments.split(' ').map(String::from).collect::<Vec<_>>())?;
        Settings::new(options, |name| Some(name.into()))
    }

    #[test]
    fn the_environment_gives_the_password_that_a_url_lacks() {
        let settings = settings("redis://:given@a redis://b").unwrap();
        assert_eq!(settings.source.password.unwrap(), b"given");
        assert_eq!(settings.target.password.unwrap(), b"RINGCACHE_TARGET_PASSWORD");
    }

    #[test]
    fn a_database_in_either_url_narrows_both() {
        assert_eq!(settings("redis://a redis://b").unwrap().databases, Databases::ALL);
        assert_eq!(settings("redis://a redis://b/2").unwrap().databases, Databases::only(2));
        assert!(settings("redis://a/1 redis://b/2").is_err());
    }

    #[test]
    fn a_ca_is_not_ignored() {
        assert!(settings("redis://a redis://b --source-ca ca.crt").is_err());
    }
}
