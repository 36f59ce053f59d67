//! What the command table says of each command. No column has a default, so a new row has to decide all of them.

use ringcache_topology::FeatureLevel;

use super::{Caller, CommandError, Context, Keys, Outcome, Request, in_script::ScriptConnection};
use crate::messages::Kind;

/// One row of the command table.
#[derive(Clone, Copy)]
pub struct Command {
    /// For replies and messages only. Code that treats a command specially reads one of the other columns.
    pub name: &'static str,
    /// The number of words with the name. A negative number is a minimum.
    pub arity: i8,
    pub group: Group,
    /// It is refused until every node has this level.
    pub needs: FeatureLevel,
    pub access: Access,
    pub keys: Keys,
    pub key_use: KeyUse,
    pub reply: ReplySize,
    pub stores: Stores,
    /// Whether a client's connection may wait and run it again, when it finds nothing.
    pub may_block: bool,
    pub allowed: Allowed,
    pub secrets: Secrets,
    pub subject: Subject,
    pub action: Action,
    pub summary: &'static str,
}

impl Command {
    /// Whether it is run as a script is: undoably, since it finds keys as it goes.
    #[inline]
    pub fn is_script(&self) -> bool {
        matches!(self.action, Action::Script(_) | Action::SortByKeys)
    }

    /// Whether it goes to the primaries of its keys.
    #[inline]
    pub fn is_routed(&self) -> bool {
        matches!(self.action, Action::Data(_) | Action::Script(_) | Action::SortByKeys | Action::Whole(_))
    }

    #[inline]
    pub fn writes(&self) -> bool {
        matches!(self.access, Access::Overwrite | Access::Write)
    }

    /// Whether it can add to the data, so that a full cache which may not evict refuses it. Redis calls this `denyoom`.
    #[inline]
    pub fn grows(&self) -> bool {
        self.stores != Stores::Nothing
    }

    /// Whether a cache that may not evict looks at it before it runs. A command that only asks for room does not write.
    #[inline]
    pub fn concerns_capacity(&self) -> bool {
        self.writes() || self.grows()
    }

    /// Whether it can take something out of a key, which lets its work use the reserve of a full cache.
    #[inline]
    pub fn may_remove(&self) -> bool {
        self.writes() && (!self.grows() || self.key_use == KeyUse::MoveElement)
    }

    /// Whether it names a database besides the connection's, which the cluster port refuses.
    #[inline]
    pub fn crosses_databases(&self) -> bool {
        matches!(self.key_use, KeyUse::MoveToDatabase | KeyUse::CopyToDatabase)
    }

    /// Whether it may run again when its reply finds no room, because the first run has then changed nothing.
    #[inline]
    pub fn may_run_again_for_room(&self) -> bool {
        self.access == Access::Read || self.reply == ReplySize::Measured
    }
}

/// A family of commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Bitmap,
    Hash,
    Set,
    SortedSet,
    List,
    Stream,
    HyperLogLog,
    Geo,
    Generic,
    Lease,
    Scripting,
    PubSub,
    /// What memcached's clients send.
    Memcached,
    /// Only nodes may send these to each other.
    Internal,
}

impl Group {
    /// The name that `COMMAND DOCS` has for it in Redis.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Bitmap => "bitmap",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::SortedSet => "sorted-set",
            Self::List => "list",
            Self::Stream => "stream",
            Self::HyperLogLog => "hyperloglog",
            Self::Geo => "geo",
            Self::Generic => "generic",
            Self::Lease => "lease",
            Self::Scripting => "scripting",
            Self::PubSub => "pubsub",
            Self::Memcached => "memcached",
            Self::Internal => "internal",
        }
    }
}

/// What a command does to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It does not touch the data.
    None,
    Read,
    /// It changes no data, but needs what only the primary knows.
    Claim,
    /// A write that leaves the same data when it runs twice.
    Overwrite,
    Write,
}

/// How a command uses its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyUse {
    /// It has no keys, or only looks at the slots that it names.
    Nothing,
    /// It counts or lists the keys of the slots that it names.
    List,
    /// It reads or changes the value of each key.
    Values,
    /// It counts, deletes or replaces its keys, whatever their values.
    Presence,
    /// It replaces the key at this position with something that it makes of the others' values.
    Destination(u8),
    /// It reads its first key, and replaces any other with something that it makes of that. With a pattern after `BY` or
    /// `GET` it becomes an [`Action::SortByKeys`].
    Sort,
    /// It reads its first key, and replaces any other with what it finds there.
    Search,
    /// It adds to its first key what it makes of the others' values.
    MergeIntoFirst,
    /// It reads each of its streams by itself, from the id that belongs to it.
    ReadStreams,
    /// It measures its key. Without one it is about the server.
    Measure,
    /// It replaces its second key with the first one's value, in the database that its options name.
    CopyToKey,
    /// A [`KeyUse::CopyToKey`] that has turned out to name a database other than 0.
    CopyToDatabase,
    /// It pops an element from its first list and pushes it to its second, at the ends that it names or else from the
    /// right to the left.
    MoveElement,
    /// It moves the member that it names from its first set to its second.
    MoveMember,
    /// It works on the first of its keys that is there.
    FirstFound,
    /// It moves its key to the database that the next argument names.
    MoveToDatabase,
    /// It reads its key or takes a lease on it, and may ask to wait for the one who has that.
    LeaseOrWait,
    /// It decides itself what becomes of its key's lease. Every other write voids that.
    FillLease,
    /// It says whether a watched key is unchanged. If it is not, the rest of the transaction does not run.
    CheckWatch,
}

/// How the size of a command's reply becomes known, so that memory can be claimed for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplySize {
    /// It does not grow with the data.
    Small,
    /// It holds the strings at the keys.
    Strings,
    /// It holds the string at the key if the request has the option `GET`.
    StringIfAsked,
    /// It is measured as it is written. A write of this kind replies first, and changes nothing if that
    /// [was cut short](crate::resp::Reply::is_cut_short).
    Measured,
}

/// What a write adds to the data, which tells how much memory it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stores {
    Nothing,
    /// The argument after the key, as a string.
    Value,
    /// The argument after the key and a time to live, which is in units of this many milliseconds.
    ValueWithTtl(u16),
    /// The argument after each key.
    Pairs,
    /// Some bytes at an offset in a string.
    Bytes,
    /// One bit at an offset in a string.
    Bit,
    /// The first key's value, under the second key.
    Duplicate,
    /// Under the first key, at least as much as the largest of the others.
    Union,
    /// Under the first key, a result that may be empty.
    Computed,
    /// Under the key after `STORE`, if there is one, a result that may be empty.
    Sorted,
    /// A value that takes as many bytes as the argument after the key says.
    Stated,
    /// About as much as its arguments, in the key's value.
    Arguments,
}

/// The states of a connection in which a command is allowed, beside the ordinary one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowed {
    pub before_login: bool,
    /// A RESP2 connection that has subscribed takes few commands.
    pub while_subscribed: bool,
    pub in_transaction: bool,
}

/// How much of a request `MONITOR` hides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrets {
    Absent,
    /// The words from this position on may hold a password.
    FromWord(u8),
    /// It is not shown at all.
    WholeRequest,
}

/// What a command is about, if that is not the data. The connection prepares for it and follows it up accordingly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// Nothing that the connection has to know of.
    Other,
    Password,
    /// The version of the protocol, and a password if the request has the option `AUTH`.
    Protocol,
    Database,
    /// The connection's own name and options, tracking among them.
    Client,
    Settings,
    Statistics,
    /// It can show other clients' requests.
    Logs,
    /// It subscribes to topics of this kind.
    Subscription(Kind),
    Unsubscription(Kind),
    /// It publishes to a topic of this kind.
    Message(Kind),
    /// It asks which topics have subscribers.
    Topics,
}

/// Runs where the keys are, with those locked.
pub type DataHandler = fn(&mut Context<'_, '_, '_>, Request<'_>) -> Outcome;
/// Runs where the client is connected.
pub type ConnectionHandler = fn(&mut Caller<'_>, Request<'_>) -> Outcome;
/// Runs in the place of a [`ConnectionHandler`] when a script calls the command.
pub type ScriptHandler = fn(&mut Context<'_, '_, '_>, &mut ScriptConnection<'_>, Request<'_>) -> Outcome;

/// Where and how a command runs.
#[derive(Clone, Copy)]
pub enum Action {
    Data(DataHandler),
    /// Runs where its keys are, and may turn out to need others.
    Script(ScriptBy),
    /// `SORT` with patterns that name other keys.
    SortByKeys,
    /// Without the second handler, a script may not call it.
    Connection(ConnectionHandler, Option<ScriptHandler>),
    /// Asks every shard.
    Whole(Whole),
    /// Asks every node.
    AllNodes(AllNodes),
    /// Changes how the connection goes on.
    Flow(Flow),
    /// Stands in for a request that is wrong whatever the data.
    Refuse(fn(Request<'_>) -> CommandError),
}

/// How a request gives its script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptBy {
    Text,
    Digest,
}

/// The commands about all the keys of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whole {
    Size,
    FlushDatabase,
    FlushAll,
    Keys,
    Scan,
    RandomKey,
    /// `SCRIPT`, which is about the scripts of all shards.
    Scripts,
}

/// The commands that every node of the cache has a part in answering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllNodes {
    HotKeys,
    Usage,
    Save,
    SaveInBackground,
}

/// The commands that the connection's own loop serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Wait,
    Quit,
    Reset,
}
