//! Servers as child processes on loopback.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use crate::wait;

/// One of the workspace's binaries, from the same build as the running program.
pub fn binary(name: &str) -> PathBuf {
    let exe = std::env::current_exe().expect("the running program has a path");
    let found = exe.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; run `cargo build --workspace` first"))
}

/// A program from one of the packages that `scripts/conda-package` pins. The first call on a machine installs it.
pub fn conda_program(package: &str, name: &str) -> PathBuf {
    let mut installer = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/conda-package"));
    let output = installer.arg(package).stderr(Stdio::inherit()).output().expect("the installer runs");
    assert!(output.status.success(), "cannot install {package}");
    PathBuf::from(String::from_utf8_lossy(&output.stdout).trim()).join(name)
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).expect("a process id"), signal).expect("the process exists");
    if signal == Signal::STOP {
        let stopped = |stat: String| stat.rsplit(") ").next().is_some_and(|state| state.starts_with('T'));
        wait::until("every thread to stop", || thread_files(pid, "stat").all(stopped));
    }
}

fn thread_files(pid: u32, name: &str) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("Linux's /proc").flatten();
    threads.filter_map(move |thread| fs::read_to_string(thread.path().join(name)).ok())
}

/// A range of ports that no other test has, below those that the kernel hands out to outgoing connections.
pub struct PortBlock {
    pub base: u16,
    _lock: File,
}

impl PortBlock {
    const SIZE: u16 = 400;

    pub fn reserve() -> Self {
        let attempt = |base: u16| {
            let lock = File::create(std::env::temp_dir().join(format!("ringcache-ports-{base}.lock"))).ok()?;
            lock.try_lock().ok()?;
            let free = (base..base + Self::SIZE).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
            free.then_some(Self { base, _lock: lock })
        };
        (20_000..32_000).step_by(Self::SIZE.into()).find_map(attempt).expect("a free block of ports")
    }
}

pub fn connect(host: &str, port: u16) -> redis::RedisResult<redis::Connection> {
    let connection = redis::Client::open((host, port))?.get_connection_with_timeout(Duration::from_secs(5))?;
    connection.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(connection)
}

/// One field of `INFO`.
pub fn info(connection: &mut redis::Connection, field: &str) -> String {
    let info: redis::InfoDict = redis::cmd("INFO").query(connection).expect("INFO works");
    info.get(field).unwrap_or_default()
}

/// A server that speaks RESP, and is killed when this is dropped.
pub struct Server {
    pub child: Child,
    pub port: u16,
}

impl Server {
    pub fn start(command: &mut Command, port: u16) -> Self {
        let child = command.arg("--port").arg(port.to_string()).stdout(Stdio::null()).spawn();
        let mut server = Self { child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")), port };
        wait::until_ok("the server to listen", || {
            assert_eq!(server.child.try_wait().ok().flatten(), None, "{command:?} ended");
            std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port))
        });
        server
    }

    pub fn connect(&self) -> redis::Connection {
        connect("127.0.0.1", self.port).expect("the server accepts connections")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// The CPU time that all threads of a process have used, with those that have ended.
#[expect(unsafe_code, reason = "only the process's own clock is both exact and complete")]
pub fn cpu_time(pid: u32) -> Duration {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the variable that it is given.
    let is_read = unsafe {
        libc::clock_getcpuclockid(pid.cast_signed(), &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0
    };
    assert!(is_read, "process {pid} has no CPU clock");
    Duration::new(time.tv_sec.unsigned_abs(), time.tv_nsec as u32)
}

/// A memory figure of a process, such as `VmRSS` or its peak `VmHWM`.
pub fn memory_bytes(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("Linux's /proc");
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<u64>().ok());
    kib.expect("a field of /proc/PID/status") << 10
}
