//! What a node asks of every other member for its clients' sake. Each connection begins with one [`Call`].

use std::{collections::BTreeSet, io, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use ringcache_node::{messages::EventOverride, signal::Listener};
use ringcache_topology::{FeatureLevel, Incarnation, Member, handshake::Purpose};
use serde::{Deserialize, Serialize};
use tokio::{task::JoinSet, time::timeout};

use super::{FrameReader, FrameWriter, Peering, messages, statistics};
use crate::report::Reporter;

const RETRY: Duration = Duration::from_millis(250);

/// Why a node has connected. An empty frame accepts the call. The first two then go on, and the others end with one more.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Call {
    /// Send me what is published to my subscribers.
    Listen {
        from: Incarnation,
        events: Option<EventOverride>,
    },
    /// Answer each empty frame with your statistics.
    #[serde(rename = "Figures")]
    Statistics,
    /// I am about to publish for the first time. Answer when you know of me, and I know of your subscribers.
    Greet {
        from: Incarnation,
    },
    SetEvents(Option<EventOverride>),
    #[serde(rename = "ResetFigures")]
    ResetStatistics,
}

/// Addresses are used again, so a call names the process that it is for.
#[derive(Serialize, Deserialize)]
struct Opening {
    to: Incarnation,
    call: Call,
}

pub(super) async fn serve(reporter: &Reporter, mut reader: FrameReader, mut writer: FrameWriter) -> io::Result<()> {
    let node = &reporter.node;
    let Opening { to, call } = serde_json::from_slice(&reader.next().await?)?;
    if to != node.incarnation {
        return Err(io::Error::other("the call is for an earlier process at this address"));
    }
    writer.send(b"").await?;
    match call {
        Call::Listen { from, events } => {
            node.messages.learn_event_override(events);
            return messages::serve(node, from, reader, writer).await;
        }
        Call::Statistics => return statistics::serve(reporter, reader, writer).await,
        Call::Greet { from } => {
            timeout(messages::failover_timeout(node), node.listed(from)).await?;
            messages::confirm_topics(node).await;
        }
        Call::SetEvents(events) => node.messages.learn_event_override(events),
        Call::ResetStatistics => node.reset_statistics(),
    }
    writer.send(b"").await
}

impl Peering {
    /// Returns once the member has accepted the call.
    pub(super) async fn call(&self, member: &Member, call: Call) -> io::Result<(FrameReader, FrameWriter)> {
        let (mut reader, mut writer) = self.dial(member.endpoint.peer(), Purpose::Messages).await?;
        writer.send(&serde_json::to_vec(&Opening { to: member.incarnation, call })?).await?;
        timeout(messages::failover_timeout(&self.node), reader.next()).await??;
        Ok((reader, writer))
    }

    async fn tell(&self, member: &Member, call: Call) -> io::Result<()> {
        let told = async { self.call(member, call).await?.0.next().await.map(drop) };
        timeout(messages::failover_timeout(&self.node), told).await?
    }

    /// Ends when every member has answered, or after a failover timeout.
    pub async fn tell_all(&self, call: Call) {
        join_all(self.others().iter().map(|member| self.tell(member, call))).await;
    }

    /// The members that can be called, which is none while a node of the first release may be among them.
    pub(super) fn others(&self) -> Vec<Member> {
        let view = self.node.view();
        let understood = view.settings().features >= FeatureLevel::COLLECTIONS;
        view.topology.members().filter(|it| understood && it.incarnation != self.node.incarnation).cloned().collect()
    }

    pub(super) fn lists(&self, member: Incarnation) -> bool {
        self.node.view().topology.members().any(|it| it.incarnation == member)
    }

    /// Runs one task at a time for each member that is `wanted`. It looks again at each `demand`, at each new topology
    /// and whenever a task ends.
    pub(super) async fn with_each_member<F: Future<Output = ()> + Send + 'static>(
        &self,
        mut demand: Listener,
        wanted: impl Fn(Incarnation) -> bool,
        task: impl Fn(Peering, Member) -> F,
    ) {
        let (mut changes, mut tasks, mut running) = (self.node.signals.on_change(), JoinSet::new(), BTreeSet::new());
        loop {
            for member in self.others() {
                let id = member.incarnation;
                if !running.contains(&id) && wanted(id) {
                    running.insert(id);
                    let task = task(self.clone(), member);
                    tasks.spawn(async move { (task.await, id) });
                }
            }
            tokio::select! {
                () = demand.changed() => {}
                () = changes.changed() => {}
                Some(Ok(((), id))) = tasks.join_next() => { running.remove(&id); }
            }
        }
    }
}

/// Passes on what `CONFIG SET` has set to each member once, so that it outlives every process that heard it first.
pub async fn spread_event_override(peering: Peering) {
    let broker = &peering.node.messages;
    let told = Arc::new(Mutex::new(BTreeSet::new()));
    let wanted = |member| broker.event_override().is_some_and(|events| !told.lock().contains(&(member, Some(events))));
    let tell = |peering: Peering, member: Member| {
        let (told, events) = (told.clone(), broker.event_override());
        async move {
            if peering.tell(&member, Call::SetEvents(events)).await.is_err() {
                return tokio::time::sleep(RETRY).await;
            }
            let listed: BTreeSet<_> = peering.others().iter().map(|member| member.incarnation).collect();
            let mut told = told.lock();
            told.retain(|&(other, _)| other != member.incarnation && listed.contains(&other));
            told.insert((member.incarnation, events));
        }
    };
    peering.with_each_member(broker.on_demand(), wanted, tell).await;
}
