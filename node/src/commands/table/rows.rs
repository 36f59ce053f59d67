//! The two shapes of a row: for a command that works on the data, and for one that does not.
//!
//! A row is a tuple, so the compiler refuses one that leaves a column out.

use ringcache_topology::FeatureLevel;

use crate::commands::{
    Access, Action, Allowed, Command, Group, KeyUse, Keys, Merge, ReplySize, Secrets, Stores, Subject,
};

/// The feature levels, by the release that brought them.
pub const V0_1: FeatureLevel = FeatureLevel::STRINGS;
pub const V0_2: FeatureLevel = FeatureLevel::COLLECTIONS;
pub const V0_3: FeatureLevel = FeatureLevel::TRANSACTIONS;

pub const USUALLY: Allowed = Allowed { before_login: false, while_subscribed: false, in_transaction: true };
pub const ALWAYS: Allowed = Allowed { before_login: true, while_subscribed: true, in_transaction: true };
pub const OUTSIDE_MULTI: Allowed = Allowed { in_transaction: false, ..USUALLY };

/// Each key, with the arguments up to the next, can be sent to its own shard.
pub const fn each(step: u8, merge: Merge) -> Keys {
    Keys::Many { step, merge: Some(merge) }
}

/// The keys have to be in one place.
pub const fn together(step: u8) -> Keys {
    Keys::Many { step, merge: None }
}

/// The name, the arity, the feature level, six columns that their types name, and the summary.
pub type DataRow = (&'static str, i8, FeatureLevel, Access, Keys, KeyUse, ReplySize, Stores, Action, &'static str);

/// A command on the data has nothing to do with the connection, and holds no password.
pub const fn data_row(group: Group, row: DataRow) -> Command {
    let (name, arity, needs, access, keys, key_use, reply, stores, action, summary) = row;
    Command {
        name,
        arity,
        group,
        needs,
        access,
        keys,
        key_use,
        reply,
        stores,
        may_block: false,
        allowed: USUALLY,
        secrets: Secrets::Absent,
        subject: Subject::Other,
        action,
        summary,
    }
}

/// The same, for a command that may wait for data.
pub const fn blocking_row(group: Group, row: DataRow) -> Command {
    Command { may_block: true, ..data_row(group, row) }
}

/// The same, for an internal command about the clients of the node that it is sent to.
pub const fn clients_row(group: Group, row: DataRow) -> Command {
    Command { subject: Subject::Client, ..data_row(group, row) }
}

/// The name, the arity, the feature level, five columns that their types name, and the summary.
pub type ConnectionRow = (&'static str, i8, FeatureLevel, Keys, Allowed, Secrets, Subject, Action, &'static str);

/// A command about the connection or the server neither reads nor stores any data.
pub const fn connection_row(group: Group, row: ConnectionRow) -> Command {
    let (name, arity, needs, keys, allowed, secrets, subject, action, summary) = row;
    Command {
        name,
        arity,
        group,
        needs,
        access: Access::None,
        keys,
        key_use: KeyUse::Nothing,
        reply: ReplySize::Small,
        stores: Stores::Nothing,
        may_block: false,
        allowed,
        secrets,
        subject,
        action,
        summary,
    }
}

/// Makes commands of a group's rows, with one of the functions above.
macro_rules! rows {
    ($make:ident, $group:expr, [$($row:expr,)+]) => {
        &[$($make($group, $row)),+]
    };
}

pub(super) use rows;
