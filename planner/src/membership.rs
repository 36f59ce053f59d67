//! Who is a member of a shard.
//!
//! A member is dropped only once it is dead. One that was merely struck off could go on renewing the lease of a
//! primary that has not heard of the change.

use ringcache_topology::{Epoch, Member, Shard};

use crate::{ClusterState, Notice};

/// The processes in the shard's pods that are not listed, in order of ordinal.
pub(crate) fn joining(state: &ClusterState, epoch: Epoch, shard: &Shard) -> Vec<Member> {
    let members = state.pods(shard.id).filter(|pod| !pod.terminating).filter_map(|pod| {
        let report = state.node_in(pod).filter(|report| !report.leaving && !state.is_too_old(report));
        let report = report.filter(|report| shard.member(report.incarnation).is_none())?;
        let (name, zone) = (pod.name.clone(), pod.zone.clone());
        Some(Member {
            name,
            incarnation: report.incarnation,
            joined: epoch,
            endpoint: pod.endpoint?,
            zone,
            max_memory_bytes: pod.max_memory_bytes,
        })
    });
    members.collect()
}

/// Drops dead replicas and lists new ones. The primary's entry is left to the failover. Returns whether a member
/// was dropped.
pub(crate) fn refresh(state: &ClusterState, epoch: Epoch, shard: &mut Shard, notices: &mut Vec<Notice>) -> bool {
    let is_dead_replica =
        |member: &mut Member| Some(&member.name) != shard.primary.as_ref() && state.liveness(member).is_dead();
    let dropped: Vec<Member> = shard.members.extract_if(.., is_dead_replica).collect();
    for member in dropped.iter().filter(|member| !state.is_leaving(member)) {
        let contact = state.observed.contacts.get(&member.endpoint.peer());
        if !contact.and_then(|contact| contact.report.as_ref()).is_some_and(|report| report.leaving) {
            notices.push(Notice::warning(
                "ReplicaLost",
                format!("Replica {} of shard {} has died", member.name, shard.id),
            ));
        }
    }
    // The platform may tell a pod's zone later than its address.
    for member in shard.members.iter_mut().filter(|member| member.zone.is_none()) {
        member.zone = state.pod(member).and_then(|pod| pod.zone.clone());
    }
    for member in &mut shard.members {
        member.max_memory_bytes = state.pod(member).and_then(|pod| pod.max_memory_bytes).or(member.max_memory_bytes);
    }
    for member in joining(state, epoch, shard) {
        if let Err(place) = shard.members.binary_search_by(|other| other.name.cmp(&member.name)) {
            shard.members.insert(place, member);
        }
    }
    !dropped.is_empty()
}
