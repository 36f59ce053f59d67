//! A cache's users, as the operator hands them to the nodes, and the names that their rules may use.

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

/// The user of a client that names none. Its password is the cache's own.
pub const DEFAULT_USER: &str = "default";

/// Redis's categories of commands.
pub const CATEGORIES: &str = "keyspace read write set sortedset list hash string bitmap hyperloglog geo stream pubsub admin fast slow \
    blocking dangerous connection transaction scripting";

/// The commands of ringcache, and those that only Redis has, which rules that come from there often deny.
pub const COMMAND_NAMES: &str = "acl append asking auth bgrewriteaof bgsave bitcount bitfield bitfield_ro bitop bitpos blmove blmpop blpop \
    brpop brpoplpush bzmpop bzpopmax bzpopmin client cluster command commandlog config copy dbsize debug decr \
    decrby del delex delifeq digest discard dump echo eval eval_ro evalsha evalsha_ro exec exists expire expireat \
    expiretime failover fcall fcall_ro flushall flushdb function geoadd geodist geohash geopos georadius \
    georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore get getbit getdel getex getrange \
    getset hdel hello hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys \
    hlen hmget hmset hpersist hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen \
    httl hvals incr incrby incrbyfloat info keys lastsave latency lcs lease.drop lease.get lease.set lease.stale \
    lindex linsert llen lmove lmpop lolwut lpop lpos lpush lpushx lrange lrem lset ltrim memory mget migrate \
    module monitor move mset msetex msetnx multi object persist pexpire pexpireat pexpiretime pfadd pfcount \
    pfdebug pfmerge pfselftest ping psetex psubscribe psync pttl publish pubsub punsubscribe quit randomkey \
    readonly readwrite rename renamenx replconf replicaof reset restore restore-asking ring.hotkeys ring.usage \
    role rpop rpoplpush rpush rpushx sadd save scan scard script sdiff sdiffstore select set setbit setex setnx \
    setrange shutdown sinter sintercard sinterstore sismember slaveof slowlog smembers smismember smove sort \
    sort_ro spop spublish srandmember srem sscan ssubscribe strlen subscribe substr sunion sunionstore \
    sunsubscribe swapdb sync time touch ttl type unlink unsubscribe unwatch wait waitaof watch xack xadd \
    xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim zadd zcard \
    zcount zdiff zdiffstore zincrby zinter zintercard zinterstore zlexcount zmpop zmscore zpopmax zpopmin \
    zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank \
    zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore";

/// One user in the [settings](crate::Settings).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UserSetting {
    pub name: String,
    /// What follows the name in a line of Redis's ACL file.
    pub rules: String,
    /// From [`password_digest`], in hexadecimal digits. `None` until the user's Secret has been read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password_digest: Option<String>,
}

/// It takes the peer secret to test a guess against this, so it may stand in a ConfigMap.
pub fn password_digest(peer_secret: &[u8], password: &[u8]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(peer_secret).expect("a key may have any length");
    mac.chain_update(b"ringcache user password").chain_update(password).finalize().into_bytes().into()
}

/// Whether this is `@category`, `command` or `command|subcommand`, in any letter case.
pub fn names_commands(rule: &str) -> bool {
    let has = |names: &str, name: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    match (rule.strip_prefix('@'), rule.split_once('|')) {
        (Some(category), _) => has("all", category) || has(CATEGORIES, category),
        (None, Some((command, subcommand))) => has(COMMAND_NAMES, command) && is_word(subcommand),
        (None, None) => has(COMMAND_NAMES, rule),
    }
}
