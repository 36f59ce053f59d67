//! Reads how much memory the process has and may have, from Linux's cgroups.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use ringcache_node::state::{Governor, Node, Reading};

use crate::{clock::Clock, huge_pages};

const INTERVAL: Duration = Duration::from_millis(250);
/// Past three quarters of the limit.
const CLOSE_INTERVAL: Duration = Duration::from_millis(20);
/// The first version of cgroups writes "no limit" as a number near the largest.
const UNLIMITED_BYTES: u64 = 1 << 60;

/// A cgroup that limits this process's memory.
#[derive(Debug, PartialEq)]
struct Cgroup {
    folder: PathBuf,
    limit_file: &'static str,
}

impl Cgroup {
    /// The one with the lowest limit, of the process's own and those above it. `membership` is `/proc/self/cgroup`.
    fn find(root: &Path, membership: &str) -> Option<Self> {
        let own = membership.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => Some((root.to_owned(), path, "memory.max")),
            [_, names, path] if names.split(',').any(|name| name == "memory") => {
                Some((root.join("memory"), path, "memory.limit_in_bytes"))
            }
            _ => None,
        });
        // In a container the path may be the host's, and only its last ancestor, the mount itself, then exists.
        let all = own.flat_map(|(mount, path, limit_file)| {
            Path::new(path.trim_start_matches('/'))
                .ancestors()
                .map(move |path| Self { folder: mount.join(path), limit_file })
        });
        all.filter_map(|cgroup| Some((cgroup.limit_bytes()?, cgroup))).min_by_key(|(bytes, _)| *bytes).map(|(_, it)| it)
    }

    /// It is read each time, since a pod can be resized in place.
    fn limit_bytes(&self) -> Option<u64> {
        let text = fs::read_to_string(self.folder.join(self.limit_file)).ok()?;
        text.trim().parse().ok().filter(|&bytes| bytes < UNLIMITED_BYTES)
    }

    /// What the kernel cannot take back without killing. Files that it caches, snapshots among them, are left out.
    fn unreclaimable_bytes(&self) -> u64 {
        let text = fs::read_to_string(self.folder.join("memory.stat")).unwrap_or_default();
        let counted = ["anon", "sock", "kernel_stack", "pagetables", "slab_unreclaimable", "total_rss"];
        let fields = text.lines().filter_map(|line| line.split_once(' ')).filter(|(name, _)| counted.contains(name));
        fields.filter_map(|(_, bytes)| bytes.parse::<u64>().ok()).sum()
    }
}

/// Zero where there is no `/proc`.
pub fn own_resident_bytes() -> u64 {
    let text = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    text.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok()).unwrap_or(0) * rustix::param::page_size() as u64
}

/// The most that [`own_resident_bytes`] has been.
pub fn peak_resident_bytes() -> u64 {
    size_in("/proc/self/status", "VmHWM:")
}

pub fn machine_bytes() -> u64 {
    size_in("/proc/meminfo", "MemTotal:")
}

fn size_in(file: &str, label: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap_or_default();
    let kib = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok());
    kib.unwrap_or(0) << 10
}

/// Keeps the node's data within what its cgroup, and `given_limit_bytes` if there is one, leave for it.
pub async fn govern(node: Arc<Node>, clock: Clock, given_limit_bytes: Option<u64>, threads: usize) {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let (cgroup, mut governor) = (Cgroup::find(Path::new("/sys/fs/cgroup"), &membership), Governor::default());
    loop {
        let own = Reading { resident_bytes: own_resident_bytes(), limit_bytes: given_limit_bytes.unwrap_or(u64::MAX) };
        let shared = cgroup.as_ref().and_then(|cgroup| {
            let resident_bytes = cgroup.unreclaimable_bytes().max(own.resident_bytes);
            Some(Reading { resident_bytes, limit_bytes: cgroup.limit_bytes()? })
        });
        let free_bytes = |reading: &Reading| i128::from(reading.limit_bytes) - i128::from(reading.resident_bytes);
        let reading = shared.filter(|shared| free_bytes(shared) < free_bytes(&own)).unwrap_or(own);
        huge_pages::allow_if_large(Reading { limit_bytes: reading.limit_bytes, ..own }, threads);
        governor.step(&node, reading, clock.clock_ms());
        let close = reading.resident_bytes > reading.limit_bytes / 4 * 3;
        tokio::time::sleep(if close { CLOSE_INTERVAL } else { INTERVAL }).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_lowest_limit_under_both_versions_of_cgroups() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("pod/memory.max", "5000\n"),
            ("pod/memory.stat", "anon 100\nfile 4000\nsock 20\n"),
            ("pod/container/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "7000\n"),
            ("memory/memory.stat", "rss 1\ntotal_cache 900\ntotal_rss 300\n"),
            ("memory/free/memory.limit_in_bytes", "9223372036854771712\n"),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
        }
        let read =
            |membership| Cgroup::find(root.path(), membership).map(|it| (it.limit_bytes(), it.unreclaimable_bytes()));
        assert_eq!(read("0::/pod/container\n"), Some((Some(5000), 120)));
        assert_eq!(read("5:cpu:/x\n4:memory:/on/the/host\n0::/\n"), Some((Some(7000), 300)));
        assert_eq!(read("4:memory:/free\n"), Some((Some(7000), 300)));
        assert_eq!(read("0::/\n"), None);
    }
}
