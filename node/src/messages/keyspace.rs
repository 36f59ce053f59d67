//! Keyspace notifications: which are switched on, and the messages that an event becomes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{Kind, Message};

/// The groups that `notify-keyspace-events` chooses from, each with its letter there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum EventClass {
    Generic = b'g',
    String = b'$',
    List = b'l',
    Set = b's',
    Hash = b'h',
    SortedSet = b'z',
    Stream = b't',
    Expired = b'x',
    Evicted = b'e',
    New = b'n',
}

/// In the order that Redis shows them. `d` is for modules, of which there are none.
const LETTERS: &[u8] = b"g$lshzxetdnKE";
/// What `A` stands for: the first ten letters.
const ALL: u16 = (1 << 10) - 1;

/// A value of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EventFlags(pub(super) u16);

/// The refusal of a letter in `notify-keyspace-events`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnknownEventClass {
    #[error("Invalid event class character. Use 'Ag$lshzxeKEtdn'.")]
    Unknown,
    #[error("The event class 'm', for key misses, is not supported.")]
    Misses,
}

fn bit(letter: u8) -> Option<u16> {
    LETTERS.iter().position(|&known| known == letter).map(|position| 1 << position)
}

impl FromStr for EventFlags {
    type Err = UnknownEventClass;

    fn from_str(letters: &str) -> Result<Self, Self::Err> {
        letters.bytes().try_fold(Self(0), |flags, letter| match letter {
            b'A' => Ok(Self(flags.0 | ALL)),
            b'm' => Err(UnknownEventClass::Misses),
            _ => Ok(Self(flags.0 | bit(letter).ok_or(UnknownEventClass::Unknown)?)),
        })
    }
}

impl fmt::Display for EventFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = *self;
        if self.0 & ALL == ALL {
            f.write_str("A")?;
            rest.0 &= !ALL;
        }
        LETTERS.iter().filter(|&&letter| rest.has(letter)).try_for_each(|&letter| write!(f, "{}", char::from(letter)))
    }
}

impl EventFlags {
    fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Makes the messages for an event, if its class is switched on.
    pub fn announce(self, class: EventClass, event: &str, database: u8, key: &[u8], mut post: impl FnMut(Message)) {
        let forms = [(b'K', "keyspace", key, event.as_bytes()), (b'E', "keyevent", event.as_bytes(), key)];
        for (letter, form, subject, payload) in forms {
            if self.has(class as u8) && self.has(letter) {
                let channel = [format!("__{form}@{database}__:").as_bytes(), subject].concat();
                post(Message { kind: Kind::Channel, channel: channel.into(), payload: payload.to_vec().into() });
            }
        }
    }
}

/// What `CONFIG SET` has put in the place of the spec's value. Nodes pass it on, and the greater of two wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EventOverride {
    /// Unix milliseconds, or more if the one that it replaces had more.
    pub version: u64,
    pub flags: EventFlags,
    /// The spec's value at the time. A later edit of the spec wins over the override.
    pub replaces: EventFlags,
}

/// The two places that `notify-keyspace-events` comes from.
#[derive(Default)]
pub(super) struct EventSetting {
    /// `None` until the node has a topology.
    spec: Option<EventFlags>,
    pub latest: Option<EventOverride>,
}

impl EventSetting {
    pub fn flags(&self) -> EventFlags {
        let spec = self.spec.unwrap_or_default();
        self.latest.filter(|it| it.replaces == spec).map_or(spec, |it| it.flags)
    }

    pub fn set(&mut self, flags: EventFlags, unix_ms: u64) {
        let version = self.latest.map_or(0, |it| it.version.saturating_add(1)).max(unix_ms);
        self.latest = Some(EventOverride { version, flags, replaces: self.spec.unwrap_or_default() });
    }

    pub fn set_spec(&mut self, spec: EventFlags) {
        if self.spec.replace(spec).is_some_and(|old| old != spec) {
            self.latest = self.latest.filter(|it| it.replaces == spec);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(letters: &str) -> EventFlags {
        letters.parse().unwrap()
    }

    #[test]
    fn letters_are_shown_as_redis_shows_them() {
        assert_eq!(["", "KEA", "Egx", "E$n"].map(|it| flags(it).to_string()), ["", "AKE", "gxE", "$nE"]);
        assert_eq!("Eq".parse::<EventFlags>(), Err(UnknownEventClass::Unknown));
    }

    #[test]
    fn an_edit_of_the_spec_ends_an_override_for_good() {
        let mut setting = EventSetting::default();
        setting.set_spec(flags(""));
        setting.set(flags("Ex"), 5);
        let seen = ["", "Kg", ""].map(|spec| {
            setting.set_spec(flags(spec));
            setting.flags()
        });
        assert_eq!(seen, ["Ex", "Kg", ""].map(flags));
    }
}
