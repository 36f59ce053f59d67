//! The driver's loop.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use ringcache_topology::{Backoff, Epoch, Event, Topology, TransitionKind};
use tokio::{sync::watch, time::timeout};

use super::{
    Inputs, MAX_QUEUED_NOTICES, Progress, Record, RecordError, Surroundings, holds, links::Links, outlet::Outlet,
    readings,
};
use crate::plan::{self, Alarms, Assessment, Change, Goal, Notice, Observed, RosterAges};

/// Between passes while a timeout is about to run out.
const ALERT_INTERVAL: Duration = Duration::from_millis(20);
const FIRST_RECORD_RETRY: Duration = Duration::from_millis(250);
/// A failover may be waiting, so the retries never become rare.
const LAST_RECORD_RETRY: Duration = Duration::from_secs(4);
/// While the record keeps the driver waiting, the platform is told this often how the cluster is doing.
const WAITING_INTERVAL: Duration = Duration::from_millis(250);
/// A write that takes longer is reported. Kubernetes gives an admission webhook 10 s by default.
const SLOW_WRITE: Duration = Duration::from_secs(12);
/// For this long the platform is not told of a hand-over. What it would write then holds up the write that ends the
/// hand-over, and with it the shard's requests.
const HANDOVER_QUIET_MS: u64 = 500;

/// The record, and what is known of it.
struct Passes<R> {
    record: R,
    /// Whether the record must be read before it is relied on.
    in_doubt: bool,
    /// Whether the record is missing or behind, and must be written again.
    lost: bool,
    alarms: Alarms,
    /// Alarms that have been announced, and are still to be written into the ring.
    unrecorded: Vec<Event>,
    observer: Observer,
}

/// All that goes on while the record is busy.
struct Observer {
    inputs: watch::Receiver<Arc<Inputs>>,
    links: Links,
    outlet: Outlet,
    /// The latest topology that is known to have been recorded.
    topology: Option<Arc<Topology>>,
    published: Instant,
    last_write: Duration,
    rosters: RosterAges,
    started: Instant,
}

pub(super) async fn run(
    surroundings: Surroundings,
    record: impl Record,
    links: Links,
    inputs: watch::Receiver<Arc<Inputs>>,
    progress: watch::Sender<Progress>,
) {
    let (outlet, started) = (Outlet::new(surroundings, progress), Instant::now());
    let (topology, last_write, rosters) = Default::default();
    let observer = Observer { inputs, links, outlet, topology, published: started, last_write, rosters, started };
    let mut passes =
        Passes { record, in_doubt: true, lost: false, alarms: Alarms::default(), unrecorded: Vec::new(), observer };
    let (mut goal, mut seen_version): (Option<Goal>, _) = (None, None);
    let mut backoff = Backoff::new(FIRST_RECORD_RETRY, LAST_RECORD_RETRY);
    loop {
        let current = passes.observer.inputs.borrow_and_update().clone();
        let goal = match goal.as_ref().and_then(|goal| goal.amended(&current.desired)) {
            Some(amended) => goal.insert(amended),
            None => {
                let desired = current.desired.clone();
                let Ok(computed) = tokio::task::spawn_blocking(|| Goal::new(desired)).await else { return };
                goal.insert(computed)
            }
        };
        if seen_version != current.record_version {
            seen_version = current.record_version.clone();
            passes.in_doubt |= seen_version.as_deref() != passes.record.version();
        }
        let outcome = passes.pass(goal, &current).await;
        let observer = &mut passes.observer;
        observer.outlet.surroundings.metrics.passes.inc();
        let pause = match outcome {
            Ok(Pass::Loaded) => continue,
            Ok(Pass::Done(pause)) => pause,
            Ok(Pass::Waiting) => {
                observer.outlet.metrics.withdraw();
                ALERT_INTERVAL * 5
            }
            Err(error) => {
                passes.in_doubt = true;
                observer.outlet.surroundings.metrics.errors.inc();
                // A single failure is most often a race with another writer, which the next read settles.
                if backoff.failures() > 0 {
                    observer.outlet.set_record_error(Some(error));
                }
                observer.watch_until(goal, tokio::time::sleep(backoff.pause())).await;
                continue;
            }
        };
        backoff.reset();
        if !pause.is_zero() {
            tokio::select! {
                changed = observer.inputs.changed() => if changed.is_err() { return },
                () = observer.links.news() => {}
                () = tokio::time::sleep(pause) => {}
            }
        }
    }
}

enum Pass {
    /// The record had a later epoch.
    Loaded,
    /// There is no topology to plan from yet, or no mandate.
    Waiting,
    /// The next pass is due after this long, unless there is news.
    Done(Duration),
}

impl Observer {
    fn observe(&mut self, inputs: &Inputs) -> Observed {
        self.links.connect(inputs, self.topology.as_deref());
        let clock_ms = self.started.elapsed().as_millis() as u64;
        Observed {
            pods: inputs.pods.clone(),
            contacts: self.links.contacts(),
            roster_age_ms: self.topology.as_ref().map(|it| self.rosters.update(it, clock_ms)).unwrap_or_default(),
            settled: inputs.settled,
            unix_ms: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64),
            recording_ms: self.last_write.as_millis() as u64,
            epoch_age_ms: self.published.elapsed().as_millis() as u64,
        }
    }

    /// Goes on telling the platform how the cluster is doing, so that a slow record does not hide a lost primary.
    async fn watch_until<T>(&mut self, goal: &Goal, work: impl Future<Output = T>) -> T {
        let (mut work, began) = (pin!(work), Instant::now());
        loop {
            if let Ok(outcome) = timeout(WAITING_INTERVAL, &mut work).await {
                return outcome;
            }
            if began.elapsed() > SLOW_WRITE {
                self.outlet.set_record_error(Some(RecordError("the API server is not answering".into())));
            }
            let Some(topology) = self.topology.clone() else {
                self.outlet.show_only_the_error();
                continue;
            };
            let inputs = self.inputs.borrow().clone();
            let Some(goal) = goal.amended(&inputs.desired) else { continue };
            let observed = self.observe(&inputs);
            // The next epoch may make a primary of the pod that this one would have replaced.
            let assessment = Assessment { restarts: Vec::new(), ..plan::assess(&goal, &topology, &observed) };
            self.outlet.show(&inputs, &topology, &observed, assessment);
        }
    }

    fn epoch(&self) -> Option<Epoch> {
        self.topology.as_ref().map(|topology| topology.epoch)
    }

    fn publish(&mut self, topology: Topology) {
        self.published = Instant::now();
        self.links.publish(self.topology.insert(Arc::new(topology)).clone());
    }
}

impl<R: Record> Passes<R> {
    async fn pass(&mut self, goal: &Goal, inputs: &Arc<Inputs>) -> Result<Pass, RecordError> {
        let observer = &mut self.observer;
        observer.links.connect(inputs, observer.topology.as_deref());
        if !holds(&observer.outlet.surroundings.mandate) {
            return Ok(Pass::Waiting);
        }
        if self.in_doubt {
            let loaded = observer.watch_until(goal, self.record.load()).await?;
            let loaded = loaded.filter(|loaded| Some(loaded.epoch) >= observer.epoch());
            (self.in_doubt, self.lost) = (false, loaded.is_none());
            if let Some(loaded) = loaded.filter(|loaded| Some(loaded.epoch) > observer.epoch()) {
                observer.publish(loaded);
                return Ok(Pass::Loaded);
            }
        }
        let observed = observer.observe(inputs);
        let reports = observed.contacts.values().filter_map(|it| it.report.as_ref().filter(|_| !it.exited));
        let ahead = reports.map(|it| it.epoch).max().filter(|&it| it > observer.epoch().unwrap_or_default());
        let topology = match observer.topology.clone() {
            Some(topology) if !self.lost && ahead.is_none() => topology,
            _ => return self.recover(goal, &observed, ahead).await,
        };

        let alarms = self.alarms.update(&observed);
        let room = MAX_QUEUED_NOTICES.saturating_sub(self.unrecorded.len());
        self.unrecorded.extend(alarms.iter().take(room).map(|alarm| alarm.at(observed.unix_ms)));
        observer.outlet.announce(alarms);
        // A write for their sake alone must not hold up the one that ends a change of primary.
        let for_alarms = || {
            let is_due = !self.unrecorded.is_empty() && topology.shards.iter().all(|shard| shard.transition.is_none());
            is_due.then(|| Change {
                topology: Topology { epoch: topology.epoch.next(), ..(*topology).clone() },
                notices: Vec::new(),
            })
        };
        if let Some(change) = plan::next(goal, &topology, &observed).or_else(for_alarms) {
            let transitions = readings::transitions(&topology, &change.topology, &observed);
            let pass = self.commit(goal, change).await?;
            let Observer { outlet, last_write, .. } = &self.observer;
            for (kind, before) in transitions {
                let took = before + *last_write;
                match kind {
                    TransitionKind::Election => outlet.metrics.note_failover(took),
                    TransitionKind::Handover => {
                        outlet.surroundings.metrics.handover_durations.observe(took.as_secs_f64())
                    }
                }
            }
            return Ok(pass);
        }
        observer.outlet.set_record_error(None);
        if topology.shards.iter().filter_map(|shard| shard.transition.as_ref()).any(|it| {
            it.kind == TransitionKind::Handover && observed.unix_ms.abs_diff(it.started_unix_ms) < HANDOVER_QUIET_MS
        }) {
            return Ok(Pass::Done(ALERT_INTERVAL));
        }
        observer.outlet.show(inputs, &topology, &observed, plan::assess(goal, &topology, &observed));
        let timeout_ms = topology.settings.failover_timeout_ms;
        let suspect = timeout_ms / 2..timeout_ms * 3;
        let alert = observed.contacts.values().any(|contact| !contact.exited && suspect.contains(&contact.silent_ms));
        Ok(Pass::Done(if alert { ALERT_INTERVAL } else { Duration::from_millis(timeout_ms / 4) }))
    }

    /// Records the newest topology that the operator or any node has, or a first one if there is none.
    async fn recover(&mut self, goal: &Goal, observed: &Observed, ahead: Option<Epoch>) -> Result<Pass, RecordError> {
        let Observer { topology, links, outlet, .. } = &self.observer;
        let settings = &goal.desired.settings;
        if topology.is_none()
            && observed.contacts.values().any(|it| it.report.is_none() && it.silent_ms < settings.failover_timeout_ms)
        {
            return Ok(Pass::Waiting);
        }
        let known = match ahead {
            Some(epoch) => {
                // It may simply be that the previous operator's last write has landed.
                self.in_doubt = true;
                let Some(recovered) = links.recovered(epoch) else { return Ok(Pass::Waiting) };
                Some(recovered)
            }
            None => topology.clone(),
        };
        let change = match known {
            Some(known) => {
                let message = "The ring's ConfigMap was missing or altered, and is restored";
                let (mut topology, notice) = ((*known).clone(), Notice::warning("RingRestored", message.into()));
                topology.epoch = known.epoch.next();
                topology.remember(notice.at(observed.unix_ms));
                Some(Change { topology, notices: vec![notice] })
            }
            None => {
                plan::next(goal, &Topology::empty(outlet.surroundings.cluster_uid.clone(), settings.clone()), observed)
            }
        };
        match change {
            Some(change) => self.commit(goal, change).await,
            None => Ok(Pass::Waiting),
        }
    }

    async fn commit(&mut self, goal: &Goal, Change { mut topology, notices }: Change) -> Result<Pass, RecordError> {
        self.unrecorded.iter().for_each(|event| topology.remember(event.clone()));
        topology.check().map_err(|rule| RecordError(format!("the planner broke a rule of the ring: {rule}")))?;
        let (observer, began) = (&mut self.observer, Instant::now());
        observer.watch_until(goal, self.record.store(&topology)).await?;
        (observer.last_write, self.lost) = (began.elapsed(), false);
        self.unrecorded.clear();
        observer.outlet.surroundings.metrics.ring_writes.observe(observer.last_write.as_secs_f64());
        observer.outlet.set_record_error(None);
        observer.publish(topology);
        observer.outlet.announce(notices);
        Ok(Pass::Done(Duration::ZERO))
    }
}
