//! Asks the other members for their statistics, for `INFO` on the plain port.

use std::{io, time::Duration};

use ringcache_node::state::Statistics;
use ringcache_topology::Member;
use tokio::time::{sleep, timeout};

use super::{FrameReader, FrameWriter, Peering, calls::Call, messages::failover_timeout};
use crate::report::Reporter;

/// How long `INFO` waits for a member that answered last time. It is not waited for again until it has answered.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(250);
/// A connection stays open this long for the next question, which covers the usual intervals between scrapes.
const LINGER: Duration = Duration::from_secs(90);
/// Many clients send `INFO` as they connect. However many do, a node asks at most this many questions a second.
const QUESTIONS_PER_SECOND: u32 = 5000;

/// Brings the statistics of all members that answer up to date.
pub async fn refresh_statistics(peering: &Peering) {
    let members: Vec<_> = peering.others().iter().map(|member| member.incarnation).collect();
    let (board, round) = (&peering.node.statistics, peering.node.statistics.begin_round());
    if timeout(ANSWER_TIMEOUT, board.answered(&members, round)).await.is_err() {
        board.give_up(&members, round);
    }
}

pub async fn gather_statistics(peering: Peering) {
    let board = &peering.node.statistics;
    peering.with_each_member(board.on_round(), |member| board.due(member).is_some(), keep_asking).await;
}

async fn keep_asking(peering: Peering, member: Member) {
    let (node, mut connection) = (&peering.node, None);
    let mut rounds = node.statistics.on_round();
    while peering.lists(member.incarnation) {
        if let Some(round) = node.statistics.due(member.incarnation) {
            let answer = timeout(failover_timeout(node), ask(&peering, &member, &mut connection)).await;
            node.statistics.record(member.incarnation, round, answer.ok().and_then(Result::ok));
            let members = node.view().topology.members().count() as u32;
            sleep(Duration::from_secs(1) * members / QUESTIONS_PER_SECOND).await;
        } else if timeout(LINGER, rounds.changed()).await.is_err() {
            return;
        }
    }
}

/// The connection is put back only after a whole answer.
async fn ask(
    peering: &Peering,
    member: &Member,
    kept: &mut Option<(FrameReader, FrameWriter)>,
) -> io::Result<Statistics> {
    let (mut reader, mut writer) = match kept.take() {
        Some(connection) => connection,
        None => peering.call(member, Call::Statistics).await?,
    };
    writer.send(b"").await?;
    let statistics = serde_json::from_slice(&reader.next().await?)?;
    *kept = Some((reader, writer));
    Ok(statistics)
}

pub(super) async fn serve(reporter: &Reporter, mut reader: FrameReader, mut writer: FrameWriter) -> io::Result<()> {
    loop {
        reader.next().await?;
        reporter.note_process();
        writer.send(&serde_json::to_vec(&reporter.node.own_statistics(reporter.clock.now().clock_ms))?).await?;
    }
}
