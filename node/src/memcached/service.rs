//! The requests that are about no item, which the node that the client is connected to answers by itself.

use super::{
    VERSION,
    binary::{self, Code, Command, Echo},
    operation::{Expiry, Status},
    text::{self, BAD_EXPIRY, BAD_FORMAT, END, UNKNOWN, number, put_line, tokens},
};

/// Such a request, with what its reply has to repeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    pub service: Service,
    /// Nothing after it can be trusted, or it asks to be the last.
    pub is_final: bool,
    reply: Reply,
}

/// What the node has to do before it replies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    Nothing,
    Stats(StatsGroup),
    ResetStats,
    Flush(Expiry),
    Login { user: Vec<u8>, password: Vec<u8> },
}

/// The statistics that `stats` can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Slabs,
    /// Those of parts of memcached that have no counterpart here.
    Empty,
}

/// The reply if all goes well.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Reply {
    None,
    Line(&'static str),
    Version,
    Binary(Echo, Code<'static>),
}

fn stats(group: &[u8]) -> Option<Service> {
    Some(match group {
        b"" => Service::Stats(StatsGroup::General),
        b"settings" => Service::Stats(StatsGroup::Settings),
        b"slabs" => Service::Stats(StatsGroup::Slabs),
        b"items" | b"sizes" | b"conns" | b"extstore" => Service::Stats(StatsGroup::Empty),
        b"reset" => Service::ResetStats,
        _ => return None,
    })
}

impl Local {
    fn new(service: Service, reply: Reply) -> Self {
        Self { service, is_final: false, reply }
    }

    pub(super) fn line(line: &'static str) -> Self {
        Self::new(Service::Nothing, Reply::Line(line))
    }

    pub(super) fn silence() -> Self {
        Self::new(Service::Nothing, Reply::None)
    }

    pub(super) fn code(echo: Echo, code: Code<'static>) -> Self {
        Self::new(Service::Nothing, Reply::Binary(echo, code))
    }

    pub(super) fn and_close(self) -> Self {
        Self { is_final: true, ..self }
    }

    /// `None` if the verb is not that of a service.
    pub(super) fn of_text(verb: &[u8], arguments: &[u8]) -> Option<Self> {
        let (words, is_quiet): (Vec<_>, _) = (tokens(arguments).take(3).collect(), text::is_quiet(arguments));
        let unless_quiet = |service, line| Self::new(service, if is_quiet { Reply::None } else { Reply::Line(line) });
        Some(match (verb, &words[..]) {
            (b"mn", _) => Self::line("MN"),
            (b"version", _) => Self::new(Service::Nothing, Reply::Version),
            (b"quit", _) => Self::silence().and_close(),
            (b"stats", _) => match stats(words.first().unwrap_or(&&[][..])) {
                Some(service) => Self::new(service, Reply::Line("RESET")),
                None => Self::line(UNKNOWN),
            },
            (b"flush_all", [] | [b"noreply"]) => unless_quiet(Service::Flush(Expiry(0)), "OK"),
            (b"flush_all", [delay] | [delay, _]) => match number(delay) {
                Some(delay) => unless_quiet(Service::Flush(Expiry(delay)), "OK"),
                None => unless_quiet(Service::Nothing, BAD_EXPIRY),
            },
            (b"verbosity", [level] | [level, _]) => {
                unless_quiet(Service::Nothing, number::<u32>(level).map_or(BAD_FORMAT, |_| "OK"))
            }
            (b"flush_all" | b"verbosity", _) => Self::line(UNKNOWN),
            (b"shutdown", _) => Self::line("ERROR: shutdown not enabled"),
            _ => return None,
        })
    }

    /// A text client logs in with a `set` whose value is a user's name, a space and the password.
    pub(super) fn text_login(value: &[u8]) -> Self {
        let Some(space) = memchr::memchr(b' ', value) else {
            return Self::line("CLIENT_ERROR bad authentication token format");
        };
        let login = Service::Login { user: value[..space].into(), password: value[space + 1..].into() };
        Self::new(login, Reply::Line("STORED"))
    }

    /// `None` if the command is about an item.
    pub(super) fn of_binary(command: Command, echo: Echo, [extras, key, value]: [&[u8]; 3]) -> Option<Self> {
        let done = |service, text| Self::new(service, Reply::Binary(echo, (binary::OK.0, text)));
        Some(match command {
            Command::Quit => done(Service::Nothing, "").and_close(),
            Command::Noop | Command::Verbosity => done(Service::Nothing, ""),
            Command::Version => done(Service::Nothing, VERSION),
            Command::Mechanisms => done(Service::Nothing, "PLAIN"),
            Command::Stats => stats(key).map_or(Self::code(echo, binary::NOT_FOUND), |service| done(service, "")),
            Command::Flush => {
                done(Service::Flush(Expiry(extras.first_chunk().map_or(0, |&it| u32::from_be_bytes(it)).into())), "")
            }
            Command::Login => match value.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
                [_, user, password] if key == b"PLAIN" => {
                    done(Service::Login { user: user.into(), password: password.into() }, "Authenticated")
                }
                _ => Self::code(echo, binary::AUTH_FAILED),
            },
            _ => return None,
        })
    }

    pub fn write_success(&self, out: &mut Vec<u8>) {
        match self.reply {
            Reply::None | Reply::Binary(Echo { is_quiet: true, .. }, (0, _)) => {}
            Reply::Line(line) => put_line(out, line),
            Reply::Version => put_line(out, &format!("VERSION {VERSION}")),
            Reply::Binary(echo, code) => echo.say(out, &[], code),
        }
    }

    pub fn write_failure(&self, out: &mut Vec<u8>, reason: &str) {
        match self.reply {
            Reply::None => {}
            Reply::Binary(echo, _) => echo.say(out, &[], (binary::TEMPORARY_FAILURE, reason)),
            _ => _ = text::write_error(out, Status::Failed(reason)),
        }
    }

    pub fn write_wrong_password(&self, out: &mut Vec<u8>) {
        match self.reply {
            Reply::Binary(echo, _) => echo.say(out, &[], binary::AUTH_FAILED),
            _ => put_line(out, "CLIENT_ERROR authentication failure"),
        }
    }

    pub fn write_stats(&self, out: &mut Vec<u8>, stats: &[(&str, String)]) {
        if let Reply::Binary(echo, _) = self.reply {
            stats.iter().for_each(|(name, value)| echo.say(out, name.as_bytes(), (binary::OK.0, value)));
            return echo.say(out, &[], binary::OK);
        }
        stats.iter().for_each(|(name, value)| put_line(out, &format!("STAT {name} {value}")));
        out.extend_from_slice(END);
    }
}
