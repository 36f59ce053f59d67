//! A pod's volume, which on kind is a folder on its node.

use super::{Kubectl, faults::on_node};

/// A pod's persistent volume, as a folder on its node.
pub struct Volume {
    node: String,
    folder: String,
}

impl Volume {
    pub fn of(kubectl: &Kubectl, pod: &str) -> Self {
        let name = kubectl.field(&format!("pvc/data-{pod}"), ".spec.volumeName");
        let node = kubectl.field(&format!("pod/{pod}"), ".spec.nodeName");
        Self { node, folder: kubectl.field(&format!("pv/{name}"), ".spec..path") }
    }

    /// Runs a shell script in the folder.
    pub fn run(&self, script: &str) -> Result<String, String> {
        on_node(&self.node, &["sh", "-c", &format!("cd '{}' && {script}", self.folder)])
    }
}

/// A file of one of a pod's Secrets, as the kubelet has it mounted now.
pub fn mounted_file(kubectl: &Kubectl, pod: &str, volume: &str, name: &str) -> Result<String, String> {
    let [node, uid] = [".spec.nodeName", ".metadata.uid"].map(|path| kubectl.field(&format!("pod/{pod}"), path));
    on_node(&node, &["cat", &format!("/var/lib/kubelet/pods/{uid}/volumes/kubernetes.io~secret/{volume}/{name}")])
}
