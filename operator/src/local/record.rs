//! Where a local cluster's topology is kept.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use ringcache_topology::Topology;

use crate::drive::{Record, RecordError};

/// The nodes end with the operator, so the driver's memory would do. But snapshots are of use only with the ring that
/// they were written under, so with a data folder it is kept there too.
#[derive(Default)]
pub struct LocalRecord {
    pub topology: Option<Topology>,
    /// With a lock on it.
    folder: Option<(PathBuf, File)>,
}

impl LocalRecord {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let handle = fs::create_dir_all(folder).and_then(|()| File::open(folder))?;
        if let Err(TryLockError::WouldBlock) = handle.try_lock() {
            return Err(io::Error::other("another cache-operator is using it"));
        }
        let topology = match fs::read(folder.join("ring.json")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            json => Some(Topology::from_json(&json?).map_err(|it| io::Error::other(format!("ring.json: {it}")))?),
        };
        Ok(Self { topology, folder: Some((folder.into(), handle)) })
    }

    fn write(&self, topology: &Topology) -> io::Result<()> {
        let Some((folder, handle)) = &self.folder else { return Ok(()) };
        let partial = folder.join("ring.json.partial");
        let mut file = File::create(&partial)?;
        file.write_all(topology.to_json().as_bytes())?;
        file.sync_all()?;
        fs::rename(partial, folder.join("ring.json"))?;
        handle.sync_all()
    }
}

impl Record for LocalRecord {
    async fn load(&mut self) -> Result<Option<Topology>, RecordError> {
        Ok(self.topology.clone())
    }

    /// A full disk must not stop a failover. The ring on disk is then behind, and the next start may use fewer
    /// snapshots than it could have.
    async fn store(&mut self, topology: &Topology) -> Result<(), RecordError> {
        if let Err(error) = self.write(topology) {
            tracing::warn!(%error, "cannot save the ring in the data folder");
        }
        self.topology = Some(topology.clone());
        Ok(())
    }

    fn version(&self) -> Option<&str> {
        None
    }
}
