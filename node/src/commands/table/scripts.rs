//! Scripts, and the commands with which nodes share scripts and hold keys for each other.

use super::rows::{V0_1, V0_2, data_row, rows};
use crate::commands::{
    Access::{self, Claim, Read, Write},
    Action::{self, Data, Script},
    Command, Group,
    KeyUse::{self, Values},
    Keys::{self, Slots},
    ReplySize::{Measured, Small},
    ScriptBy::{Digest, Text},
    Stores::Nothing,
    Whole, holds, script_cache,
};

const DECLARED: Keys = Keys::Counted { at: 2 };

#[rustfmt::skip]
pub const ROWS: &[Command] = rows!(data_row, Group::Scripting, [
    ("eval", -3, V0_2, Write, DECLARED, Values, Measured, Nothing, Script(Text), "Runs a Lua script atomically."),
    ("evalsha", -3, V0_2, Write, DECLARED, Values, Measured, Nothing, Script(Digest), "Runs a script that the cache knows by its SHA-1."),
    ("eval_ro", -3, V0_2, Read, DECLARED, Values, Measured, Nothing, Script(Text), "Runs a script that may not write."),
    ("evalsha_ro", -3, V0_2, Read, DECLARED, Values, Measured, Nothing, Script(Digest), "Runs a known script that may not write."),
    ("script", -2, V0_2, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Action::Whole(Whole::Scripts), "LOAD, EXISTS and FLUSH, for the whole cache."),
]);

#[rustfmt::skip]
pub const INTERNAL: &[Command] = rows!(data_row, Group::Internal, [
    (holds::AGE, 2, V0_1, Read, Slots, KeyUse::Nothing, Small, Nothing, Data(holds::age), ""),
    (holds::READS, 4, V0_1, Read, Slots, KeyUse::Nothing, Small, Nothing, Data(holds::reads), ""),
    (holds::HOLD, -5, V0_1, Write, Slots, KeyUse::Nothing, Small, Nothing, Data(holds::hold), ""),
    (holds::HOLD_TO_READ, -5, V0_1, Claim, Slots, KeyUse::Nothing, Small, Nothing, Data(holds::hold), ""),
    (holds::COMMIT, 5, V0_1, Write, Slots, KeyUse::Nothing, Small, Nothing, Data(holds::commit), ""),
    (holds::RENEW, 2, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(holds::renew), ""),
    (holds::RELEASE, 2, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(holds::release), ""),
    (holds::COPIED, 2, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(holds::copied), ""),
    (script_cache::PUT, 3, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(script_cache::put), ""),
    (script_cache::GET, 2, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(script_cache::get), ""),
    (script_cache::HAS, -2, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(script_cache::has), ""),
    (script_cache::CLEAR, 1, V0_1, Access::None, Keys::None, KeyUse::Nothing, Small, Nothing, Data(script_cache::clear), ""),
]);
