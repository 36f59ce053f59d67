//! The data folder: one snapshot, which is only ever replaced by a whole one.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// Unwritten pages count toward a container's memory, so they are not left to pile up.
const SYNC_BYTES: usize = 16 << 20;

/// The data folder, in which a snapshot is replaced whole or not at all.
pub struct Folder {
    path: PathBuf,
    /// Locked, so that two nodes cannot share the folder.
    handle: File,
}

/// Tells a file from another that has been put in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileIdentity(u64, u64, i64, i64);

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let handle = fs::create_dir_all(path).and_then(|()| File::open(path))?;
        // Some network file systems cannot lock a folder.
        if let Err(TryLockError::WouldBlock) = handle.try_lock() {
            return Err(io::Error::other("another cache-server is using it"));
        }
        let folder = Self { path: path.into(), handle };
        fs::remove_file(folder.partial()).ok();
        Ok(folder)
    }

    pub fn snapshot(&self) -> PathBuf {
        self.path.join("snapshot")
    }

    fn partial(&self) -> PathBuf {
        self.path.join("snapshot.partial")
    }

    /// `None` if there is no snapshot.
    pub fn identity(&self) -> io::Result<Option<FileIdentity>> {
        match fs::metadata(self.snapshot()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(|it| Some(FileIdentity(it.ino(), it.size(), it.mtime(), it.mtime_nsec()))),
        }
    }

    /// Keeps the snapshot from being overwritten, under a name that no other has. Returns where it is now.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let (mut aside, mut number) = (self.path.join("snapshot.rejected"), 1);
        while aside.try_exists()? {
            number += 1;
            aside.set_file_name(format!("snapshot.rejected.{number}"));
        }
        fs::rename(self.snapshot(), &aside).map(|()| aside)
    }

    /// After an error, or a crash at any point, the previous snapshot is as it was.
    pub fn replace<T>(&self, write: impl FnOnce(&mut SyncingFile) -> io::Result<T>) -> io::Result<T> {
        let attempt = || {
            let file = File::options().write(true).create(true).truncate(true).mode(0o640).open(self.partial())?;
            let mut file = SyncingFile { file, unsynced: 0 };
            let outcome = write(&mut file)?;
            file.file.sync_all()?;
            fs::rename(self.partial(), self.snapshot())?;
            self.handle.sync_all().map(|()| outcome)
        };
        attempt().inspect_err(|_| _ = fs::remove_file(self.partial()))
    }
}

/// A file that is synced to disk as it is written, so that little of it waits in the page cache.
pub struct SyncingFile {
    file: File,
    unsynced: usize,
}

impl Write for SyncingFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_BYTES {
            self.flush()?;
        }
        self.file.write(&bytes[..bytes.len().min(SYNC_BYTES)]).inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced = 0;
        self.file.sync_data()
    }
}

impl io::Seek for SyncingFile {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
