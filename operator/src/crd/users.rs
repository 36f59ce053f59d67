//! The users of a cache. The doc comments are what `kubectl explain` shows.

use ringcache_topology::users::{DEFAULT_USER, UserSetting, names_commands};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CacheClusterSpec, SpecError, validate::refuse};

pub(super) const MAX_USERS: usize = 100;
/// All users' rules stand in the ring's ConfigMap.
const MAX_RULE_BYTES: usize = 256 << 10;

/// A user with a password and rights of its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// Lower-case letters, digits and dashes. The name default limits the clients that give no name, which keep every
    /// right that the entry does not mention.
    #[schemars(length(min = 1, max = 63), regex(pattern = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// A Secret of yours in this namespace, with the password. By default the Secret <cache>-user-<name> is made, with the
    /// keys username, password and url.
    #[schemars(length(min = 1, max = 253), regex(pattern = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub secret_name: Option<String>,
    /// The key of the password in that Secret. `password` by default.
    #[schemars(length(min = 1, max = 253), regex(pattern = r"^[-._a-zA-Z0-9]+$"))]
    pub secret_key: Option<String>,
    /// The databases that it may use. All by default.
    #[schemars(length(max = 16), inner(range(min = 0, max = 15)))]
    pub databases: Option<Vec<i32>>,
    /// The keys that it may use. None by default.
    pub keys: Option<KeyRights>,
    /// The channels that it may publish and subscribe to. None by default.
    pub channels: Option<ChannelRights>,
    /// The commands that it may run. By default all but the category @dangerous.
    pub commands: Option<CommandRights>,
    /// Commands a second that one pod takes from this user. No limit by default.
    #[schemars(range(min = 1, max = 2147483647))]
    pub commands_per_second: Option<i32>,
}

/// Glob patterns of keys, such as shop:*.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyRights {
    /// Keys that it may read and write.
    pub read_write: Option<Vec<String>>,
    /// Keys that it may only read.
    pub read_only: Option<Vec<String>>,
    /// Keys that it may only write.
    pub write_only: Option<Vec<String>>,
}

/// Glob patterns of channels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ChannelRights {
    /// PSUBSCRIBE has to give one of these exactly, unless one is *.
    pub patterns: Option<Vec<String>>,
}

/// Commands such as get, subcommands such as client|list, and categories such as @read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CommandRights {
    /// @all by default.
    pub allow: Option<Vec<String>>,
    /// What is denied although it is allowed. A command that is allowed by its name stays so if its category is denied.
    pub deny: Option<Vec<String>>,
}

impl User {
    pub fn is_default(&self) -> bool {
        self.name == DEFAULT_USER
    }

    /// The rules in the syntax of Redis's ACL file. The error is a field and what is wrong with it.
    fn rules(&self) -> Result<String, (&'static str, String)> {
        let all = |marked: &str| if self.is_default() { vec![marked.to_string()] } else { Vec::new() };
        let patterns = |field, mark: &str, given: &Option<Vec<String>>| {
            let rule = |pattern: &String| match pattern.is_empty() || pattern.contains(char::is_whitespace) {
                true => Err((field, format!("{pattern:?} is no pattern; write ? for a space"))),
                false => Ok(format!("{mark}{pattern}")),
            };
            given.iter().flatten().map(rule).collect::<Result<Vec<_>, _>>()
        };
        let mut rules = vec!["on".to_string()];
        rules.extend(match &self.keys {
            None => all("~*"),
            Some(KeyRights { read_write, read_only, write_only }) => [
                patterns("keys.readWrite", "~", read_write)?,
                patterns("keys.readOnly", "%R~", read_only)?,
                patterns("keys.writeOnly", "%W~", write_only)?,
            ]
            .concat(),
        });
        rules.extend(match &self.channels {
            None => all("&*"),
            Some(channels) => patterns("channels.patterns", "&", &channels.patterns)?,
        });
        if let Some(databases) = &self.databases {
            if let Some(number) = databases.iter().find(|number| !(0..16).contains(*number)) {
                return Err(("databases", format!("must be from 0 to 15, not {number}")));
            }
            let list: Vec<_> = databases.iter().map(ToString::to_string).collect();
            rules.push(if list.is_empty() { "resetdbs".into() } else { format!("db={}", list.join(",")) });
        }
        match self.commands_per_second {
            Some(..=0) => return Err(("commandsPerSecond", "must be at least 1".into())),
            rate => rules.extend(rate.map(|rate| format!("commands-per-second={rate}"))),
        }
        Ok([rules, self.command_rules()?].concat().join(" "))
    }

    /// From the widest to the narrowest, and at each width what is denied comes last.
    fn command_rules(&self) -> Result<Vec<String>, (&'static str, String)> {
        let usual = || CommandRights { allow: None, deny: (!self.is_default()).then(|| vec!["@dangerous".into()]) };
        let CommandRights { allow, deny } = self.commands.clone().unwrap_or_else(usual);
        let (allow, deny) = (allow.unwrap_or(vec!["@all".into()]), deny.unwrap_or_default());
        for (field, names) in [("commands.allow", &allow), ("commands.deny", &deny)] {
            if let Some(name) = names.iter().find(|name| !names_commands(name)) {
                return Err((field, format!("{name:?} is no command, subcommand or category")));
            }
        }
        let mut rules: Vec<_> =
            allow.iter().map(|it| format!("+{it}")).chain(deny.iter().map(|it| format!("-{it}"))).collect();
        rules.sort_by_key(|rule| (!rule[1..].eq_ignore_ascii_case("@all"), !rule.contains('@'), rule.contains('|')));
        Ok(rules)
    }
}

impl CacheClusterSpec {
    /// Without their passwords, which the platform adds.
    pub(super) fn user_settings(&self) -> Result<Vec<UserSetting>, SpecError> {
        let (users, mut settings) = (self.users.as_deref().unwrap_or_default(), Vec::<UserSetting>::new());
        for (index, user) in users.iter().enumerate() {
            let field = |name: &str| format!("users[{index}].{name}");
            if user.name.is_empty() || !user.name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) {
                return refuse(&field("name"), "must be lower-case letters, digits and dashes");
            }
            if settings.iter().any(|known| known.name == user.name) {
                return refuse(&field("name"), format!("{} is there twice", user.name));
            }
            if user.is_default() && user.secret_name.is_some() {
                return refuse(&field("secretName"), "the default user's password is set by spec.auth");
            }
            let rules = user.rules().or_else(|(name, problem)| refuse(&field(name), problem))?;
            settings.push(UserSetting { name: user.name.clone(), rules, password_digest: None });
        }
        if users.len() > MAX_USERS || settings.iter().map(|user| user.rules.len()).sum::<usize>() > MAX_RULE_BYTES {
            return refuse("users", format!("there may be {MAX_USERS}, with 256 KiB of rules in all"));
        }
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_is_left_out_is_closed_to_a_new_user_and_stays_open_to_the_default() {
        let rules = |user| serde_json::from_value::<User>(user).unwrap().rules().unwrap();
        assert_eq!(rules(json!({ "name": "a" })), "on +@all -@dangerous");
        assert_eq!(rules(json!({ "name": "default", "databases": [0, 2] })), "on ~* &* db=0,2 +@all");
        let commands = json!({ "allow": ["info", "@all", "client|id"], "deny": ["client", "@dangerous"] });
        assert_eq!(
            rules(json!({ "name": "a", "commands": commands })),
            "on +@all -@dangerous +info -client +client|id"
        );
    }
}
