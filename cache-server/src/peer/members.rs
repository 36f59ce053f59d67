//! Questions to every member of the cluster.

use std::{io, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use ringcache_topology::{
    Member, Report, ShardId, Topology,
    control::{HotKey, Message, Probe},
    handshake::Purpose,
    insights::Findings,
};

use super::{Connector, control};
use crate::report::Reporter;

const TIMEOUT: Duration = Duration::from_secs(1);
const SAVE_TIMEOUT: Duration = Duration::from_secs(600);
const AT_ONCE: usize = 64;

/// What one member said, or why it did not.
pub struct Answer<T> {
    pub shard: ShardId,
    pub name: String,
    pub outcome: io::Result<T>,
}

/// Asks the cluster's members about themselves, this node among them.
#[derive(Clone)]
pub struct Members {
    pub connector: Arc<Connector>,
    pub own: Reporter,
}

impl Members {
    pub async fn reports(&self, topology: &Topology) -> Vec<Answer<Report>> {
        let pick = |message| if let Message::Report(report) = message { Some(*report) } else { None };
        self.ask_all(topology, Message::Probe(Probe::default()), pick).await
    }

    pub async fn hot_keys(&self, topology: &Topology) -> Vec<Answer<Vec<HotKey>>> {
        let pick = |message| if let Message::HotKeys(keys) = message { Some(keys) } else { None };
        self.ask_all(topology, Message::SendHotKeys, pick).await
    }

    pub async fn findings(&self, topology: &Topology) -> Vec<Answer<Findings>> {
        let pick = |message| if let Message::Findings(findings) = message { Some(*findings) } else { None };
        self.ask_all(topology, Message::SendFindings, pick).await
    }

    /// Refuses where there is nowhere to save to.
    pub fn can_save(&self) -> Result<(), String> {
        self.own
            .snapshots
            .as_ref()
            .map(drop)
            .ok_or("this cache keeps no snapshots; set spec.persistence or --data-dir".into())
    }

    /// Has every member that answers write a snapshot. It succeeds if each shard's primary has.
    pub async fn save(&self) -> Result<(), String> {
        self.can_save()?;
        let topology = self.own.node.snapshot().topology.clone();
        let reports = self.reports(&topology).await;
        let save = async |member: &Member| {
            let answers = reports.iter().any(|answer| answer.name == member.name && answer.outcome.is_ok());
            if member.incarnation == self.own.node.incarnation {
                return self.own.save().await;
            } else if !answers {
                return Some("cannot be reached".into());
            }
            let pick = |message| if let Message::Saved(problem) = message { Some(problem) } else { None };
            let answer = tokio::time::timeout(SAVE_TIMEOUT, self.ask(member, &Message::Save, pick)).await;
            answer
                .unwrap_or_else(|late| Err(late.into()))
                .unwrap_or_else(|error| Some(format!("gave no answer: {error}")))
        };
        let members: Vec<_> = topology.members().collect();
        let problems = join_all(members.iter().map(|member| save(member)).collect::<Vec<_>>()).await;
        let mut holders = topology.shards.iter().filter(|shard| !shard.slots.is_empty());
        holders.try_for_each(|shard| {
            let at = members.iter().position(|member| Some(*member) == shard.primary());
            match at.map(|at| (&members[at].name, &problems[at])) {
                Some((_, None)) => Ok(()),
                Some((name, Some(problem))) => Err(format!("shard {} has no new snapshot: {name} {problem}", shard.id)),
                None => Err(format!("shard {} has no primary", shard.id)),
            }
        })
    }

    async fn ask_all<T>(
        &self,
        topology: &Topology,
        question: Message,
        pick: fn(Message) -> Option<T>,
    ) -> Vec<Answer<T>> {
        let mut asked = Vec::new();
        for shard in &topology.shards {
            asked.extend(shard.members.iter().map(|member| async {
                let outcome = tokio::time::timeout(TIMEOUT, self.ask(member, &question, pick)).await;
                Answer {
                    shard: shard.id,
                    name: member.name.clone(),
                    outcome: outcome.unwrap_or_else(|late| Err(late.into())),
                }
            }));
        }
        stream::iter(asked).buffered(AT_ONCE).collect().await
    }

    async fn ask<T>(&self, member: &Member, question: &Message, pick: fn(Message) -> Option<T>) -> io::Result<T> {
        if member.incarnation == self.own.node.incarnation {
            let own = control::answer(&self.own, question).unwrap_or_else(|| Message::Report(self.own.report().into()));
            return pick(own).ok_or(io::ErrorKind::Unsupported.into());
        }
        let (mut reader, mut writer) = self.connector.dial(member.endpoint.peer(), Purpose::Control).await?;
        writer.send(&question.encode()).await?;
        loop {
            if let Some(answer) = Message::decode(&reader.next().await?).map_err(io::Error::other)?.and_then(pick) {
                return Ok(answer);
            }
        }
    }
}
