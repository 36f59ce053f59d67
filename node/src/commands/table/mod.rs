//! Every command that the server knows. [`Command`] describes the columns.

mod collections;
mod data;
mod memcached;
mod messages;
mod queues;
mod rights;
mod rows;
mod scripts;
mod server;

use std::sync::LazyLock;

pub use data::{COPY_TO_DATABASE, SORT_BY_KEYS};
use foldhash::HashMap;
pub use rights::Categories;
use ringcache_store::PutError;
use rows::{ALWAYS, V0_1, connection_row};
pub use server::MEMORY_OF_SERVER;

use super::{Access, Action, Command, CommandError, Group, Keys, Origin, Request, Secrets, Subject, error::quoted};
use crate::{memcached::Class, state::Row};

/// The rows of each family of commands, in the order of the reference page.
const FAMILIES: &[&[Command]] = &[
    data::STRINGS,
    collections::BITS,
    collections::HASHES,
    collections::SETS,
    collections::SORTED_SETS,
    queues::OF_SORTED_SETS,
    collections::LISTS,
    queues::OF_LISTS,
    queues::STREAMS,
    queues::OF_STREAMS,
    collections::HYPERLOGLOGS,
    collections::PLACES,
    data::KEYS,
    data::LEASES,
    // Connections and the server itself.
    server::ROWS,
    scripts::ROWS,
    messages::ROWS,
];

/// The commands that only nodes may send each other.
const INTERNAL: &[&[Command]] = &[data::INTERNAL, scripts::INTERNAL, queues::INTERNAL, queues::FOR_ANY_NODE];

/// Every command that clients may send.
pub static COMMANDS: &[Command] = &concatenate::<{ count(FAMILIES) }>(FAMILIES);

impl Command {
    /// Its place in the table, or that of the command which it stands in for. A refusal has none.
    #[inline]
    pub fn row(&'static self) -> Option<Row> {
        let index =
            COMMANDS.element_offset(self).or_else(|| Some(COMMANDS.len() + usize::from(self.memcached_class()?)));
        let index = index.or_else(|| COMMANDS.element_offset(find(self.name.as_bytes())?))?;
        Some(Row { index, name: self.name })
    }

    /// Whether a replica or a copy gives a reply that is as good as the primary's.
    #[inline]
    pub fn may_run_nearby(&'static self) -> bool {
        static OF_PRIMARY: LazyLock<Vec<bool>> =
            LazyLock::new(|| COMMANDS.iter().map(|command| data::OF_THE_PRIMARY.contains(&command.name)).collect());
        let is_of_primary = || COMMANDS.element_offset(self).is_some_and(|index| OF_PRIMARY[index]);
        self.access == Access::Read
            && matches!(self.action, Action::Data(_))
            && self.group != Group::Internal
            && !is_of_primary()
    }

    /// The number of its [`Class`], if it is one of memcached's.
    #[inline]
    pub fn memcached_class(&'static self) -> Option<u8> {
        memcached::ROWS.element_offset(self).map(|index| index as u8)
    }
}

#[inline]
pub fn for_memcached(class: Class) -> &'static Command {
    &memcached::ROWS[class as usize]
}

/// The command of a class's number, if a request of it can have this many words.
pub fn for_memcached_class(number: u8, words: usize) -> Option<&'static Command> {
    memcached::ROWS.get(usize::from(number)).filter(|command| words >= command.arity.unsigned_abs().into())
}

impl Request<'_> {
    /// The row of the command that it names, even if it is refused.
    pub fn row(self) -> Option<Row> {
        self.command.row().or_else(|| find(self.arg(0))?.row())
    }
}

const fn count(families: &[&[Command]]) -> usize {
    match families {
        [] => 0,
        [first, rest @ ..] => first.len() + count(rest),
    }
}

const fn concatenate<const N: usize>(mut families: &[&[Command]]) -> [Command; N] {
    let (mut all, mut filled) = ([families[0][0]; N], 0);
    while let [family, rest @ ..] = families {
        all.split_at_mut(filled).1.split_at_mut(family.len()).0.copy_from_slice(family);
        (filled, families) = (filled + family.len(), rest);
    }
    all
}

/// Stands in for a request that is wrong. It is allowed anywhere, so that the client hears what is wrong with it. A mistyped
/// `AUTH` is such a request, so it is never shown.
const fn refusal(why: fn(Request<'_>) -> CommandError) -> Command {
    let row = ("unknown", -1, V0_1, Keys::None, ALWAYS, Secrets::WholeRequest, Subject::Other, Action::Refuse(why), "");
    connection_row(Group::Generic, row)
}

static UNKNOWN: Command = refusal(unknown);
static WRONG_ARITY: Command = refusal(wrong_arity);
pub static KEY_TOO_LONG: Command = refusal(|_| PutError::KeyTooLong.into());

fn unknown(request: Request<'_>) -> CommandError {
    if matches!(request.keyword(0).as_bytes(), b"FCALL" | b"FCALL_RO" | b"FUNCTION") {
        let name = quoted(request.arg(0));
        return CommandError::new(format!("ERR unknown command '{name}': ringcache has no functions, so use EVAL"));
    }
    let arguments: String = request.args_from(1).take(3).map(|word| format!("'{}' ", quoted(word))).collect();
    CommandError::new(format!(
        "ERR unknown command '{}', with args beginning with: {arguments}",
        quoted(request.arg(0))
    ))
}

fn wrong_arity(request: Request<'_>) -> CommandError {
    CommandError::arity(&quoted(request.arg(0)).to_lowercase())
}

/// Names up to this long fit in one number, which is quick to look up.
const SHORT_NAME_BYTES: usize = 15;

/// A short name in lower case and its length, as one number.
#[inline]
fn fold(name: &[u8]) -> u128 {
    name.iter().fold(0, |word, byte| word << 8 | u128::from(byte.to_ascii_lowercase())) << 8 | name.len() as u128
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    static SHORT: LazyLock<HashMap<u128, &Command>> = LazyLock::new(|| {
        let short = COMMANDS.iter().filter(|command| command.name.len() <= SHORT_NAME_BYTES);
        short.map(|command| (fold(command.name.as_bytes()), command)).collect()
    });
    if name.len() <= SHORT_NAME_BYTES { SHORT.get(&fold(name)).copied() } else { find_long(name) }
}

#[inline(never)]
fn find_long(name: &[u8]) -> Option<&'static Command> {
    static LONG: LazyLock<Vec<&Command>> =
        LazyLock::new(|| COMMANDS.iter().filter(|command| command.name.len() > SHORT_NAME_BYTES).collect());
    LONG.iter().copied().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
}

/// The command for a request of this many words. It is a refusal if there is none.
#[inline]
pub fn lookup(name: &[u8], words: usize, origin: Origin) -> &'static Command {
    let internal =
        || INTERNAL.iter().copied().flatten().find(|command| origin == Origin::Node && command.name.as_bytes() == name);
    let Some(command) = find(name).or_else(internal) else { return &UNKNOWN };
    let least = usize::from(command.arity.unsigned_abs());
    if words < least || command.arity > 0 && words > least { &WRONG_ARITY } else { command }
}
