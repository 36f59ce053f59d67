//! The operator's writes, from the API server's audit log.

use serde_json::Value;

use super::{CONTROL_PLANE, Cache, faults::on_node};

/// A request of the operator's to create, change or delete an object.
#[derive(Clone, Debug, PartialEq)]
pub struct OperatorWrite {
    /// As in `services` or `pods/eviction`.
    pub resource: String,
    pub accepted: bool,
}

impl Cache {
    /// Every write that the operator has asked for in this namespace, also those that were refused.
    pub fn operator_writes(&self) -> Vec<OperatorWrite> {
        let in_namespace = format!(r#""namespace":"{}""#, self.kubectl.0);
        let log = on_node(CONTROL_PLANE, &["grep", "-F", &in_namespace, "/audit/log"]).unwrap();
        let parse = |line| {
            let event: Value = serde_json::from_str(line).expect("the audit log has an event on each line");
            let parts = ["resource", "subresource"].map(|part| event["objectRef"][part].as_str());
            OperatorWrite {
                resource: parts.into_iter().flatten().collect::<Vec<_>>().join("/"),
                accepted: event["responseStatus"]["code"].as_u64().is_some_and(|code| code < 300),
            }
        };
        log.lines().map(parse).collect()
    }
}
