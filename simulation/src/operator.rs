//! The operator's process: the real planner, and the real link to each node.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
};

use ringcache_planner::{Assessment, Goal, Link, Notice, Observed, Pod, RosterAges};
use ringcache_topology::{Topology, control::Message};

use crate::network::{Closed, DialError, End, Incoming, Network};

pub const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

type Connection = End<Message, Message>;

/// The operator that leads, and the record that outlives it.
pub struct Operator {
    /// The ConfigMap.
    pub record: Arc<Topology>,
    pub down_until_ms: u64,
    /// Without this it only talks to the nodes, as it does while a write to the API server hangs.
    pub plans: bool,
    pub assessment: Assessment,
    links: BTreeMap<SocketAddr, (Link, Option<Connection>)>,
    rosters: RosterAges,
    /// Since when this operator has seen the latest epoch.
    published_ms: u64,
}

impl Operator {
    pub fn new(goal: &Goal) -> Self {
        let record = Arc::new(Topology::empty("uid".into(), goal.desired.settings.clone()));
        let (assessment, links, rosters) = Default::default();
        Self { record, down_until_ms: 0, plans: true, assessment, links, rosters, published_ms: 0 }
    }

    /// The next operator knows only the record.
    pub fn crash(&mut self, until_ms: u64) {
        (self.down_until_ms, self.links, self.rosters) = (until_ms, BTreeMap::new(), RosterAges::default());
        self.published_ms = until_ms;
        self.assessment.restarts.clear();
    }

    pub fn talk(&mut self, pods: &[Pod], network: &mut Network) {
        let members = self.record.members().map(|member| member.endpoint);
        let wanted: BTreeSet<_> =
            pods.iter().filter_map(|pod| pod.endpoint).chain(members).map(|it| it.peer()).collect();
        self.links.retain(|address, _| wanted.contains(address));
        for address in wanted {
            let (link, connection) = self.links.entry(address).or_insert_with(|| (Link::new(network.now_ms), None));
            if connection.is_none() {
                let dialled = network.dial(ADDRESS, address.ip(), Incoming::Control);
                match dialled {
                    Ok(_) => link.opened(network.now_ms),
                    Err(DialError::Refused) => drop(link.refused()),
                    Err(DialError::Unreachable) => {}
                }
                *connection = dialled.ok();
            }
            let Some(end) = connection else { continue };
            let closed_by_node = converse(link, end, &self.record, network).is_err();
            if closed_by_node || network.now_ms > link.deadline_ms(Some(&self.record)) {
                link.closed(closed_by_node);
                *connection = None;
            }
        }
    }

    /// One pass. A new epoch is only recorded here; it goes out later, unless the operator dies first.
    pub fn plan(&mut self, goal: &Goal, pods: Vec<Pod>, now_ms: u64) -> Result<Vec<Notice>, String> {
        let observed = Observed {
            pods,
            contacts: self.links.iter().map(|(&address, (link, _))| (address, link.contact(now_ms))).collect(),
            roster_age_ms: self.rosters.update(&self.record, now_ms),
            settled: true,
            unix_ms: now_ms,
            epoch_age_ms: now_ms - self.published_ms,
            ..Observed::default()
        };
        let Some(change) = ringcache_planner::next(goal, &self.record, &observed) else {
            self.assessment = ringcache_planner::assess(goal, &self.record, &observed);
            return Ok(Vec::new());
        };
        change.topology.check()?;
        (self.record, self.published_ms) = (Arc::new(change.topology), now_ms);
        self.rosters.update(&self.record, now_ms);
        self.assessment.restarts.clear();
        Ok(change.notices)
    }
}

fn converse(link: &mut Link, end: &Connection, record: &Arc<Topology>, network: &mut Network) -> Result<(), Closed> {
    while let Some(Message::Report(report)) = end.receive(network)? {
        link.handle_report(*report, Some(record), network.now_ms);
    }
    link.poll(Some(record), true, network.now_ms).into_iter().for_each(|message| end.send(network, message));
    Ok(())
}
