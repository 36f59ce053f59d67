//! The reply to `INFO`.

use super::Connection;
use crate::failure::Failure;

/// It is empty where the user may not run the command.
#[derive(Default)]
pub struct Info(pub String);

impl Info {
    pub async fn of(connection: &Connection, sections: &[&[u8]]) -> Result<Self, Failure> {
        let reply = connection.ask("INFO", sections).await?;
        Ok(Self(reply.bytes().map(|text| String::from_utf8_lossy(text).into()).unwrap_or_default()))
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(':'))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.fields().find_map(|(field, value)| (field == name).then_some(value))
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    pub fn is_sentinel(&self) -> bool {
        self.get("redis_mode").or(self.get("server_mode")) == Some("sentinel")
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.get("role"), Some("slave" | "replica"))
    }

    /// What tells this server from the others at its address. ringcache's nodes all pass for the same one.
    pub fn process(&self) -> Option<&str> {
        self.get("run_id").filter(|_| self.get("server_name") != Some("ringcache"))
    }
}
