//! Who is a shard's primary.
//!
//! A change of primary takes two epochs. The first records a transition, which stops the old primary or its lease.
//! The second, once the members' reports show that it has stopped, appoints the new one.

use std::cmp::Reverse;

use ringcache_topology::{
    Epoch, Member, Position, Report, Rewind, Shard, ShardId, Transition, TransitionKind, WriteConcern,
};

use crate::{
    ClusterState, Liveness, Notice, membership,
    restore::{self, Restore},
    rollout,
};

/// For how many failover timeouts an election waits for a silent member that may have the best copy.
const GRACE_TIMEOUTS: u64 = 15;

/// The planned changes of primary that may begin in this pass.
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    /// The shard whose pods are being replaced.
    pub update: Option<ShardId>,
    /// The replica that should become a primary, to even them out.
    pub spread: Option<&'a Member>,
    /// Whether the cluster is calm enough to begin that.
    pub may_spread: bool,
}

pub(crate) fn advance(
    state: &ClusterState,
    epoch: Epoch,
    shard: &mut Shard,
    members_changed: bool,
    turn: Turn,
    notices: &mut Vec<Notice>,
) {
    let Some(primary) = shard.primary().cloned() else {
        let live =
            shard.members.iter().find(|member| state.liveness(member).report().is_some() && !state.is_leaving(member));
        if let Some(first) = live.cloned() {
            appoint(state, epoch, shard, first);
        }
        return;
    };
    let failover =
        Failover { state, shard, primary: &primary, liveness: state.liveness(&primary), evens_out: turn.spread };
    let step = match &shard.transition {
        None => failover.watch(turn),
        Some(transition) if transition.kind == TransitionKind::Handover => failover.hand_over(transition),
        Some(_) if members_changed => None,
        Some(transition) => failover.elect(epoch, transition),
    };
    match step {
        Some(Step::Begin(kind, notice)) => {
            shard.transition = Some(Transition { kind, epoch, started_unix_ms: state.observed.unix_ms });
            notices.extend(notice);
        }
        Some(Step::Appoint(member, notice)) => {
            notices.push(notice);
            appoint(state, epoch, shard, member);
        }
        Some(Step::Restore(member, to, notice)) => {
            notices.push(notice);
            appoint(state, epoch, shard, member);
            (shard.from_snapshot, shard.rewound) = (true, Some(Rewind { term: epoch, to }));
            shard.emptied.take_if(|term| to.term < *term);
        }
        Some(Step::StartEmpty(member, notice)) => {
            notices.push(notice);
            appoint(state, epoch, shard, member);
            shard.emptied = Some(epoch);
        }
        None => {}
    }
}

fn appoint(state: &ClusterState, epoch: Epoch, shard: &mut Shard, member: Member) {
    let old = shard.primary.replace(member.name.clone());
    (shard.term, shard.transition, shard.from_snapshot) = (epoch, None, false);
    // Without this the new primary would need a dead member's vote for its lease.
    shard
        .members
        .retain(|it| it.name != member.name && (Some(&it.name) != old.as_ref() || !state.liveness(it).is_dead()));
    let place = shard.members.partition_point(|other| other.name < member.name);
    shard.members.insert(place, member);
}

enum Step {
    Begin(TransitionKind, Option<Notice>),
    Appoint(Member, Notice),
    /// With the place of its snapshot in the log.
    Restore(Member, Position, Notice),
    StartEmpty(Member, Notice),
}

struct Failover<'a> {
    state: &'a ClusterState<'a>,
    shard: &'a Shard,
    primary: &'a Member,
    liveness: Liveness<'a>,
    /// The replica whose promotion would spread the primaries better.
    evens_out: Option<&'a Member>,
}

impl<'a> Failover<'a> {
    fn watch(&self, turn: Turn) -> Option<Step> {
        let lost = |how: &str| {
            let message = format!("Primary {} of shard {} {how}", self.primary.name, self.shard.id);
            Some(Step::Begin(TransitionKind::Election, Some(Notice::warning("PrimaryLost", message))))
        };
        match self.liveness {
            Liveness::Unknown => None,
            Liveness::Gone => lost("has died"),
            Liveness::Silent | Liveness::Removed if self.replicas_lost_it() && self.can_be_fenced(self.shard.term) => {
                lost("answers neither the operator nor its replicas")
            }
            Liveness::Silent | Liveness::Removed => None,
            Liveness::Live(..) => {
                let report = self.state.primary_report(self.shard)?;
                // Requests are held until the successor has caught up, so it must be close already.
                let close = |member: &Member| {
                    let lag = report.replicas.iter().find(|it| it.incarnation == member.incarnation);
                    lag.is_some_and(|it| it.lag_ms < self.state.timeout_ms() / 4)
                };
                // It cannot end before a majority has the whole log, and each attempt would make the replicas that are
                // missing from that majority begin their copies again.
                let needed = self.shard.copies_needed(&self.state.recorded.settings);
                let is_committed = report.position.is_some_and(|end| report.committed >= end.offset);
                if self.state.in_sync(self.shard).count() < needed && !is_committed {
                    return None;
                }
                let successor =
                    self.successors(self.state.in_sync(self.shard).filter(|member| close(member))).next()?;
                self.should_yield_to(successor, turn).then_some(Step::Begin(TransitionKind::Handover, None))
            }
        }
    }

    fn should_yield_to(&self, successor: &Member, turn: Turn) -> bool {
        let state = self.state;
        let is_next_to_go = || rollout::next_to_go(state, self.shard).is_some_and(|pod| pod.name == self.primary.name);
        let planned = self.is_surplus(self.primary) && !self.is_surplus(successor)
            || turn.update == Some(self.shard.id) && is_next_to_go()
            || turn.may_spread && turn.spread == Some(successor);
        // A primary that was asked for stays while the request stands, or the two reasons would take turns for ever.
        let free_to_go = !state.is_on_hold() && !self.is_requested(self.primary);
        state.is_leaving(self.primary) || self.is_requested(successor) || planned && free_to_go
    }

    fn is_requested(&self, member: &Member) -> bool {
        self.state.goal.desired.switchover.as_ref() == Some(&member.name)
    }

    fn is_surplus(&self, member: &Member) -> bool {
        self.state.pod(member).is_none_or(|pod| pod.ordinal > rollout::replicas_wanted(self.state, self.shard))
    }

    /// Between equal copies, the greater is less likely to have to hand over again.
    fn preference(&self, member: &'a Member) -> impl Ord + use<'a> {
        let current = self.state.pod(member).is_some_and(|pod| !pod.outdated);
        (
            !self.state.is_leaving(member),
            self.is_requested(member),
            !self.is_surplus(member),
            current,
            self.evens_out == Some(member),
            Reverse(&member.name),
        )
    }

    /// Those of `members` that are there to stay, the preferred one first.
    fn successors(&self, members: impl Iterator<Item = &'a Member>) -> impl Iterator<Item = &'a Member> {
        let staying =
            |member: &&Member| self.state.liveness(member).report().is_some() && !self.state.is_leaving(member);
        let mut members: Vec<_> = members.filter(staying).collect();
        members.sort_by_key(|member| Reverse(self.preference(member)));
        members.into_iter()
    }

    fn hand_over(&self, transition: &Transition) -> Option<Step> {
        let (id, old) = (self.shard.id, &self.primary.name);
        let overdue = self.state.known_for_ms(transition.started_unix_ms) > self.state.timeout_ms() / 2;
        let Some(report) = self.liveness.report().filter(|report| report.epoch >= transition.epoch) else {
            let notice =
                Notice::warning("PrimaryLost", format!("Primary {old} of shard {id} was lost while handing over"));
            return (overdue || self.liveness.is_dead()).then_some(Step::Begin(TransitionKind::Election, Some(notice)));
        };
        // The primary has stopped, so this is the end of its log.
        let end = report.position.unwrap_or_default().offset;
        let replica =
            |member: &Member| report.replicas.iter().find(|it| it.incarnation == member.incarnation && it.in_sync);
        let has_all =
            |member: &&Member| replica(member).is_some_and(|it| it.acknowledged == end) && report.committed >= end;
        let mut successors = self.successors(self.shard.replicas().filter(|member| replica(member).is_some()));
        let successor = if overdue { successors.find(has_all) } else { successors.next().filter(has_all) };
        match successor {
            Some(new) => {
                let message =
                    format!("{} took over shard {id} from {old}, {}; no write was lost", new.name, self.cause(new));
                Some(Step::Appoint(new.clone(), Notice::normal("HandedOver", message)))
            }
            None => overdue.then(|| {
                let message = format!("No replica of shard {id} caught up in time; {old} stays its primary");
                Step::Appoint(self.primary.clone(), Notice::warning("HandoverAbandoned", message))
            }),
        }
    }

    /// Why the primary hands over, as the end of a sentence about it.
    fn cause(&self, successor: &Member) -> &'static str {
        match self.state.pod(self.primary) {
            _ if self.state.is_leaving(self.primary) => "which is stopping",
            _ if self.is_requested(successor) => "as the switchover annotation asks",
            Some(pod) if pod.outdated => "which is to be updated",
            _ if self.is_surplus(self.primary) => "which is no longer needed",
            _ => "to spread the primaries over zones and machines",
        }
    }

    /// The replicas that the operator can reach and that have acted on `epoch`, each with the age of its report.
    fn voters(&self, epoch: Epoch) -> impl Iterator<Item = (&'a Member, &'a Report, u64)> {
        self.shard.replicas().filter_map(move |member| match self.state.liveness(member) {
            Liveness::Live(report, age_ms) if report.epoch >= epoch => Some((member, report, age_ms)),
            _ => None,
        })
    }

    /// Whether no replica that the operator can reach has answered the primary for as long as a lease lasts.
    fn replicas_lost_it(&self) -> bool {
        self.voters(self.shard.term).all(|(_, report, age_ms)| report.primary_silent_ms + age_ms >= self.shard.fence_ms)
    }

    /// Whether the primary is left without a majority once the voters stop answering it.
    ///
    /// It may be using an older list of members. That list has at least the voters that it is known to have heard
    /// of, so it is enough that they outnumber the replicas that the operator cannot reach.
    fn can_be_fenced(&self, epoch: Epoch) -> bool {
        let known =
            |(member, report, _): &(&Member, &Report, u64)| member.joined <= self.shard.term.max(report.primary_epoch);
        let others = self.shard.replicas().count() - self.voters(epoch).count();
        self.liveness.is_dead() || self.voters(epoch).filter(known).count() > others
    }

    /// Whether the old primary can acknowledge nothing more.
    fn has_stopped(&self, transition: &Transition) -> bool {
        match self.liveness {
            Liveness::Gone => true,
            Liveness::Live(report, _) => report.epoch >= transition.epoch,
            Liveness::Unknown => false,
            Liveness::Silent | Liveness::Removed => {
                // A replica that was dropped may have renewed the lease just before it died.
                let roster_age_ms = self.state.observed.roster_age_ms.get(&self.shard.id).copied().unwrap_or(0);
                let waited_ms = self.state.silent_ms(self.primary).min(roster_age_ms);
                waited_ms >= self.shard.fence_ms && self.replicas_lost_it() && self.can_be_fenced(transition.epoch)
            }
        }
    }

    fn elect(&self, epoch: Epoch, transition: &Transition) -> Option<Step> {
        let (state, shard) = (self.state, self.shard);
        let yet_to_vote = |member| match state.liveness(member) {
            Liveness::Live(report, _) => report.epoch < transition.epoch,
            other => matches!(other, Liveness::Unknown),
        };
        if shard.replicas().any(yet_to_vote) || !self.has_stopped(transition) {
            return None;
        }
        let joining = membership::joining(state, epoch, shard);
        let candidates = shard.members.iter().chain(&joining).filter_map(|it| Some((it, state.liveness(it).report()?)));
        let (candidates, failover): (Vec<_>, _) = (candidates.collect(), Failover { shard, ..*self });
        let &(winner, report) = candidates
            .iter()
            .max_by_key(|(member, report)| (report.position, report.old_position, failover.preference(member)))?;

        let loss = self.loss(report, transition);
        let silent = shard.members.iter().any(|member| matches!(state.liveness(member), Liveness::Silent));
        let waited_ms = state.observed.unix_ms.abs_diff(transition.started_unix_ms);
        let grace_ms = GRACE_TIMEOUTS * state.timeout_ms();
        if matches!(loss, Loss::All | Loss::HalfCopied | Loss::BeyondQuorum) && silent && waited_ms < grace_ms {
            return None;
        }
        if matches!(loss, Loss::All) {
            return match restore::choose(state, shard, &candidates, waited_ms, grace_ms) {
                Restore::Wait => None,
                Restore::From(member, position, notice) => Some(Step::Restore(member.clone(), position, notice)),
                Restore::Nothing => Some(Step::StartEmpty(winner.clone(), loss.notice(&winner.name, shard))),
            };
        }
        Some(Step::Appoint(winner.clone(), loss.notice(&winner.name, shard)))
    }

    fn loss(&self, winner: &Report, transition: &Transition) -> Loss {
        let settings = &self.state.recorded.settings;
        let size = self.shard.members.len().max(usize::from(settings.replicas_per_shard) + 1);
        let copies = self.voters(transition.epoch).filter(|(_, report, _)| report.position.is_some()).count();
        let out_of_touch_ms = winner.primary_silent_ms.saturating_sub(self.state.silent_ms(self.primary));
        let election_ms = self.state.observed.unix_ms.saturating_sub(transition.started_unix_ms);
        match settings.write_concern {
            _ if winner.position.is_none() && winner.old_position.is_some() => Loss::HalfCopied,
            _ if winner.position.is_none() => Loss::All,
            _ if self.liveness.report().is_some_and(|primary| primary.position == winner.position) => Loss::Nothing,
            // Then the copies that are missing, the primary's among them, are too few to have been a majority.
            WriteConcern::Quorum if size - copies <= size / 2 => Loss::Nothing,
            WriteConcern::Quorum => Loss::BeyondQuorum,
            WriteConcern::Async if out_of_touch_ms > election_ms + self.state.timeout_ms() => {
                Loss::Since(winner.primary_silent_ms)
            }
            WriteConcern::Async => Loss::LastMoments,
        }
    }
}

/// Which acknowledged writes the new primary may lack.
#[derive(Clone, Copy)]
enum Loss {
    Nothing,
    LastMoments,
    Since(u64),
    BeyondQuorum,
    HalfCopied,
    All,
}

impl Loss {
    fn notice(self, winner: &str, shard: &Shard) -> Notice {
        let promoted = format!("{winner} is now the primary of shard {}", shard.id);
        let lost = |what: String| Notice::warning("DataLost", format!("{promoted}; {what}"));
        match self {
            Self::Nothing => Notice::normal("Promoted", format!("{promoted}; no acknowledged write was lost")),
            Self::LastMoments => {
                Notice::normal("Promoted", format!("{promoted}; writes of the last moments may be lost"))
            }
            Self::Since(ms) => {
                lost(format!("it was not in sync, and lacks the writes of up to the last {} s", ms.div_ceil(1000)))
            }
            Self::BeyondQuorum => lost("a majority of the shard was lost, so acknowledged writes may be too".into()),
            Self::HalfCopied => {
                lost("it was taking a new copy, so some slots lack the writes since it fell behind".into())
            }
            Self::All => lost("no member has a whole copy, so the shard starts empty".into()),
        }
    }
}
