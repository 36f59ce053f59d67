//! What a user has to be allowed, to run each command. Most follows from its row, and the lists here say the rest.

use ringcache_topology::users::CATEGORIES;

use crate::users::Need;

use super::{COMMANDS, find};
use crate::commands::{Access, Action, Command, Flow, Group, KeyUse, Request};

/// The categories that no column tells. A name with a bar is a subcommand.
const LISTED: [(&str, &str); 5] = [
    (
        "fast",
        "publish spublish get setnx getset getdel getex mget delex delifeq digest append strlen incr decr incrby decrby \
        incrbyfloat unlink exists touch type renamenx move expire pexpire expireat pexpireat persist ttl pttl \
        expiretime pexpiretime dbsize hset hmset hsetnx hincrby hincrbyfloat hdel hget hmget hlen hexists hstrlen \
        hsetex hgetex hgetdel hexpire hpexpire hexpireat hpexpireat hpersist httl hpttl hexpiretime hpexpiretime sadd \
        srem spop smove scard sismember smismember zadd zincrby zrem zcard zscore zmscore zrank zrevrank zcount \
        zlexcount zpopmin zpopmax lpush rpush lpushx rpushx lpop rpop llen getbit bitfield_ro pfadd bzpopmin bzpopmax \
        xadd xdel xlen xsetid xack xclaim xautoclaim multi discard watch unwatch quit reset hello auth ping echo \
        select time lastsave role readonly readwrite",
    ),
    (
        "admin",
        "client|kill client|no-evict client|unblock client|list config slowlog monitor latency module acl|setuser \
        acl|deluser acl|load acl|save acl|users acl|dryrun acl|getuser acl|list acl|log lastsave save bgsave role",
    ),
    ("dangerous", "sort sort_ro keys flushdb flushall info"),
    ("connection", "wait quit reset hello auth ping echo select client command readonly readwrite"),
    ("blocking", "wait"),
];

/// The commands whose first argument says what they do.
const WITH_SUBCOMMANDS: &str =
    "acl client cluster command config latency memory module object pubsub script slowlog xgroup xinfo";

/// Reads that tell nothing of what a value holds.
const BLIND_READS: &str = "strlen exists touch type object memory hlen hexists hstrlen scard sismember zcard llen xlen";

/// Writes whose reply tells what their keys held.
const TELLING_WRITES: &str = "getset getdel getex incr decr incrby decrby incrbyfloat move hincrby hincrbyfloat hgetex hgetdel spop zincrby \
    zpopmin zpopmax lpop rpop setbit eval evalsha lease.get";

/// The Redis command that each [class](crate::memcached::Class) of memcached's requests counts as.
const FOR_MEMCACHED: [&str; 8] = ["get", "get", "getex", "getex", "set", "append", "incrby", "del"];

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

/// A set of Redis's categories of commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Categories(u32);

impl Categories {
    pub fn named(name: &str) -> Option<Self> {
        let position = CATEGORIES.split(' ').position(|known| known.eq_ignore_ascii_case(name));
        position.map(|bit| Self(1 << bit)).or(name.eq_ignore_ascii_case("all").then_some(Self(u32::MAX)))
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl Command {
    /// The command in [`COMMANDS`] whose rules hold for this one, and its place there. Internal commands have none.
    #[inline]
    pub fn ruled_as(&'static self) -> Option<(usize, &'static Self)> {
        let stand_in = || {
            let name = self.memcached_class().map_or(self.name, |class| FOR_MEMCACHED[usize::from(class)]);
            COMMANDS.element_offset(find(name.as_bytes())?)
        };
        COMMANDS.element_offset(self).or_else(stand_in).map(|index| (index, &COMMANDS[index]))
    }

    pub fn has_subcommands(&self) -> bool {
        lists(WITH_SUBCOMMANDS, self.name)
    }

    /// `subcommand` is in lower case.
    pub fn categories(&self, subcommand: &str) -> Categories {
        let (is_data, full_name) =
            (self.is_routed() && self.group != Group::Scripting, format!("{}|{subcommand}", self.name));
        let is_about_server = self.key_use == KeyUse::Measure && subcommand != "usage";
        let by_group = match self.group {
            Group::SortedSet => "sortedset",
            Group::Lease => "string",
            Group::Generic if self.key_use == KeyUse::Sort => "list set sortedset",
            Group::Generic if is_data && self.key_use != KeyUse::Measure => "keyspace",
            group => group.name(),
        };
        let mut names: Vec<_> = by_group.split(' ').collect();
        names.extend((is_data && !is_about_server).then_some(if self.writes() { "write" } else { "read" }));
        names.extend(self.may_block.then_some("blocking"));
        if let Action::Flow(Flow::Multi | Flow::Exec | Flow::Discard | Flow::Watch | Flow::Unwatch) = self.action {
            names.push("transaction");
        }
        names.extend(LISTED.iter().filter(|(_, all)| lists(all, self.name) || lists(all, &full_name)).map(|it| it.0));
        names.extend(names.contains(&"admin").then_some("dangerous"));
        names.extend((!names.contains(&"fast")).then_some("slow"));
        Categories(names.into_iter().filter_map(Categories::named).fold(0, |all, one| all | one.0))
    }

    /// What it needs of its keys, unless [`Request::need`] knows better.
    pub fn usual_need(&self) -> Need {
        match (self.access, self.key_use) {
            (Access::None, _) => Need::Either,
            (Access::Read, _) if lists(BLIND_READS, self.name) => Need::Either,
            (Access::Read, _) | (_, KeyUse::ReadStreams) => Need::Read,
            (_, KeyUse::FirstFound) => Need::Both,
            _ if lists(TELLING_WRITES, self.name) => Need::Both,
            _ => Need::Write,
        }
    }
}

impl Request<'_> {
    /// What it needs of the key at this position, given its command's [usual need](Command::usual_need).
    #[inline]
    pub fn need(self, position: usize, usual: Need) -> Need {
        let has = |from, option: &[u8]| self.args_from(from).any(|word| word.eq_ignore_ascii_case(option));
        let by_position = |first, other| if position == 1 { first } else { other };
        match self.command.key_use {
            _ if usual != Need::Write => usual,
            // A rename stores nothing new, since it takes its source away.
            KeyUse::Destination(2) if !self.command.grows() => by_position(Need::Both, Need::Write),
            KeyUse::Destination(at) if position != usize::from(at) => Need::Read,
            KeyUse::MoveElement | KeyUse::MoveMember => by_position(Need::Both, Need::Write),
            KeyUse::MergeIntoFirst => by_position(Need::Both, Need::Read),
            KeyUse::Sort | KeyUse::Search | KeyUse::CopyToKey | KeyUse::CopyToDatabase => {
                by_position(Need::Read, Need::Write)
            }
            _ if self.command.reply == crate::commands::ReplySize::StringIfAsked && has(3, b"GET") => Need::Both,
            KeyUse::Values if self.command.group == Group::Bitmap => {
                if has(2, b"SET") || has(2, b"INCRBY") {
                    Need::Both
                } else {
                    Need::Read
                }
            }
            _ => usual,
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_topology::users::names_commands;

    use super::*;

    #[test]
    fn rules_may_name_every_command_and_the_lists_name_no_other() {
        COMMANDS.iter().for_each(|command| assert!(names_commands(command.name), "{}", command.name));
        let lists =
            LISTED.iter().map(|it| it.1).chain([WITH_SUBCOMMANDS, BLIND_READS, TELLING_WRITES]).chain(FOR_MEMCACHED);
        for name in lists.flat_map(|list| list.split(' ')) {
            assert!(find(name.split('|').next().unwrap().as_bytes()).is_some(), "{name}");
        }
    }
}
