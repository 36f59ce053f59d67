//! Questions to every member of the cluster.

use std::{io, time::Duration};

use futures::{StreamExt, stream};
use ringcache_topology::{
    Member, Report, ShardId, Topology,
    control::{HotKey, Message, Probe},
    handshake::Purpose,
};

use super::{control, dial};
use crate::service::Service;

const TIMEOUT: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 64;

pub struct Answer<T> {
    pub shard: ShardId,
    pub name: String,
    pub outcome: io::Result<T>,
}

pub async fn reports(service: &Service, topology: &Topology) -> Vec<Answer<Report>> {
    let pick = |message| if let Message::Report(report) = message { Some(*report) } else { None };
    ask_all(service, topology, Message::Probe(Probe::default()), pick).await
}

pub async fn hot_keys(service: &Service, topology: &Topology) -> Vec<Answer<Vec<HotKey>>> {
    let pick = |message| if let Message::HotKeys(keys) = message { Some(keys) } else { None };
    ask_all(service, topology, Message::SendHotKeys, pick).await
}

async fn ask_all<T>(
    service: &Service,
    topology: &Topology,
    question: Message,
    pick: fn(Message) -> Option<T>,
) -> Vec<Answer<T>> {
    let mut asked = Vec::new();
    for shard in &topology.shards {
        asked.extend(shard.members.iter().map(|member| async {
            let outcome = tokio::time::timeout(TIMEOUT, ask(service, member, &question, pick)).await;
            Answer {
                shard: shard.id,
                name: member.name.clone(),
                outcome: outcome.unwrap_or_else(|late| Err(late.into())),
            }
        }));
    }
    stream::iter(asked).buffered(AT_ONCE).collect().await
}

async fn ask<T>(
    service: &Service,
    member: &Member,
    question: &Message,
    pick: fn(Message) -> Option<T>,
) -> io::Result<T> {
    if member.incarnation == service.node.incarnation {
        let own = control::answer(service, question).unwrap_or_else(|| Message::Report(service.report().into()));
        return pick(own).ok_or(io::ErrorKind::Unsupported.into());
    }
    let (mut reader, mut writer) = dial(service, member.endpoint.peer(), Purpose::Control).await?;
    writer.send(&question.encode()).await?;
    loop {
        if let Some(answer) = Message::decode(&reader.next().await?).map_err(io::Error::other)?.and_then(pick) {
            return Ok(answer);
        }
    }
}
