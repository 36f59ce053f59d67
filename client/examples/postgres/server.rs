//! A PostgreSQL server on loopback, in a temporary folder.

use std::{
    fs::{self, File},
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    path::PathBuf,
    process::{Child, Command},
};

use anyhow::{Context, Result, ensure};
use ringcache_e2e::{
    process::{self, PortBlock, Signal},
    wait,
};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// A PostgreSQL server that runs for as long as the example does.
pub struct Postgres {
    pub address: String,
    child: Child,
    _ports: PortBlock,
    _folder: TempDir,
}

/// Debian keeps the server's programs off the PATH.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let folders = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
    folders.max().unwrap_or_default().join(name)
}

impl Postgres {
    pub fn start() -> Result<Self> {
        let (folder, ports) = (TempDir::new()?, PortBlock::reserve());
        let (port, log) = (ports.base.to_string(), folder.path().join("log"));
        let as_root = folder.path().metadata()?.uid() == 0;
        if as_root {
            chown(&folder, Some(NOBODY), Some(NOBODY))?;
        }
        let command = |name| {
            let mut command = Command::new(program(name));
            command.current_dir(&folder).env("LC_ALL", "C");
            if as_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };

        let made = command("initdb").args(["--no-sync", "--auth=trust", "--username=demo", "data"]).output();
        let made = made.context("cannot run PostgreSQL's initdb; scripts/need initdb installs it")?;
        ensure!(made.status.success(), "initdb failed: {}", String::from_utf8_lossy(&made.stderr));
        let arguments = ["-D", "data", "-F", "-h", "127.0.0.1", "-k", "", "-p", &port];
        let child = command("postgres").args(arguments).stderr(File::create(&log)?).spawn()?;
        let mut ready = command("pg_isready");
        ready.args(["-q", "-h", "127.0.0.1", "-U", "demo", "-d", "postgres", "-p", &port]);

        let address = format!("host=127.0.0.1 port={port} user=demo dbname=postgres");
        let mut server = Self { address, child, _ports: ports, _folder: folder };
        wait::until("PostgreSQL to start", || {
            assert!(matches!(server.child.try_wait(), Ok(None)), "PostgreSQL ended: {:?}", fs::read_to_string(&log));
            ready.status().is_ok_and(|status| status.success())
        });
        Ok(server)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            process::signal(self.child.id(), Signal::INT);
            self.child.wait().ok();
        }
    }
}
