//! The messages between the operator and a node. Each is one frame: a kind byte, then JSON.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{DocumentError, Incarnation, Report, Topology};

/// Room for the largest ring that a ConfigMap can hold, several times over.
pub const MAX_FRAME_BYTES: usize = 4 << 20;

/// What is sent to a node over a control connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// To a node: adopt this. From a node: the answer to `SendTopology`.
    Topology(Arc<Topology>),
    /// To a node: send a report.
    Probe(Probe),
    /// To a node: send the topology that you have, because the record of it is lost.
    SendTopology,
    /// From a node, after each probe and whenever something that the planner waits for happens.
    Report(Box<Report>),
    /// To a node: send your hottest keys.
    SendHotKeys,
    HotKeys(Vec<HotKey>),
    SendFindings,
    Findings(Box<crate::insights::Findings>),
    /// To a node: write a snapshot now.
    Save,
    /// With what went wrong, if anything did.
    Saved(Option<String>),
}

/// A key, with its estimated rate of requests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HotKey {
    #[serde(default)]
    pub db: u8,
    #[serde(with = "hex")]
    pub key: Vec<u8>,
    /// An estimate of the requests a second.
    pub rate: u64,
}

/// The operator's request for a report, which may also renew a primary's lease.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Probe {
    pub renewal: Option<Renewal>,
}

/// Extends a primary's lease from a moment that the primary itself named, so that no delay can lengthen it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Renewal {
    pub incarnation: Incarnation,
    pub clock_ms: u64,
}

impl Renewal {
    /// Whether the operator may send this: only to a primary that it has not begun to replace.
    pub fn is_due_under(&self, topology: &Topology) -> bool {
        let shards = topology.shards.iter().filter(|shard| !shard.is_electing());
        shards.filter_map(|shard| shard.primary()).any(|primary| primary.incarnation == self.incarnation)
    }
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Topology(topology) => frame(b'T', &**topology),
            Self::Probe(probe) => frame(b'P', probe),
            Self::SendTopology => vec![b'S'],
            Self::Report(report) => frame(b'R', report),
            Self::SendHotKeys => vec![b'H'],
            Self::HotKeys(keys) => frame(b'K', keys),
            Self::SendFindings => vec![b'I'],
            Self::Findings(findings) => frame(b'F', findings),
            Self::Save => vec![b'V'],
            Self::Saved(problem) => frame(b'W', problem),
        }
    }

    /// `None` for a kind from a later release, which the receiver skips.
    pub fn decode(frame: &[u8]) -> Result<Option<Self>, DocumentError> {
        Ok(match frame.split_first() {
            Some((b'T', json)) => Some(Self::Topology(Arc::new(Topology::from_json(json)?))),
            Some((b'P', json)) => Some(Self::Probe(serde_json::from_slice(json)?)),
            Some((b'S', _)) => Some(Self::SendTopology),
            Some((b'R', json)) => Some(Self::Report(serde_json::from_slice(json)?)),
            Some((b'H', _)) => Some(Self::SendHotKeys),
            Some((b'K', json)) => Some(Self::HotKeys(serde_json::from_slice(json)?)),
            Some((b'I', _)) => Some(Self::SendFindings),
            Some((b'F', json)) => Some(Self::Findings(serde_json::from_slice(json)?)),
            Some((b'V', _)) => Some(Self::Save),
            Some((b'W', json)) => Some(Self::Saved(serde_json::from_slice(json)?)),
            _ => None,
        })
    }
}

fn frame(kind: u8, body: &impl Serialize) -> Vec<u8> {
    let mut frame = vec![kind];
    serde_json::to_writer(&mut frame, body).expect("a message has only string keys");
    frame
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tolerates_other_releases() {
        assert_eq!(Message::decode(b"Z{}").unwrap(), None);
        let expected = Report { name: "a".into(), ..Report::default() };
        assert_eq!(Message::decode(br#"R{"name":"a","new":1}"#).unwrap(), Some(Message::Report(expected.into())));
    }
}
