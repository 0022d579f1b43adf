//! A server under test, on a core of its own.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::server::{Program, Server};
use crate::protocol::Protocol;

/// The cores that the benchmark may use: the first is the server's, the last the load's.
static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::this()).unwrap_or_default();
    (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect()
});

fn pin(core: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core)?;
    Ok(sched_setaffinity(Pid::this(), &only)?)
}

pub fn pin_load() -> Result<()> {
    ensure!(CORES.len() >= 2, "the benchmark needs two cores");
    pin(CORES[CORES.len() - 1])
}

/// Starts a command pinned to `cores`: 0 is the server's core, and 1 the load generator's.
pub fn spawn_on(cores: &[usize], command: &mut Command) -> Result<Child> {
    let (both, mut chosen) = ([CORES[0], CORES[CORES.len() - 1]], CpuSet::new());
    cores.iter().try_for_each(|&core| chosen.set(both[core]))?;
    sched_setaffinity(Pid::this(), &chosen)?;
    let child = command.spawn();
    pin_load()?;
    Ok(child?)
}

pub fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Lets this thread, and the servers that it starts, use every core.
pub fn unpin() -> Result<()> {
    let mut all = CpuSet::new();
    CORES.iter().try_for_each(|&core| all.set(core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &all)?)
}

impl Program {
    /// Starts it with one worker.
    pub fn start_pinned(&self, mebibytes: usize) -> Result<Server> {
        self.start_pinned_with(mebibytes, &[])
    }

    /// As [`Self::start_pinned`], with more flags.
    pub fn start_pinned_with(&self, mebibytes: usize, flags: &[&str]) -> Result<Server> {
        // The child inherits this CPU affinity.
        pin(CORES[0])?;
        let server = self.start(mebibytes, &[&["-t", "1", "-c", "11000"], flags].concat());
        pin_load()?;
        server
    }
}

impl Server {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id() as i32)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(self.pid(), signal)?)
    }

    /// The total over all threads, including the learner.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(self.pid())?.now()?.into())
    }

    pub fn thread_time(&self, name: &str) -> Result<Duration> {
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            let folder = thread?.path();
            if std::fs::read_to_string(folder.join("comm"))?.trim() == name {
                let schedstat = std::fs::read_to_string(folder.join("schedstat"))?;
                return Ok(Duration::from_nanos(schedstat.split(' ').next().unwrap_or_default().parse()?));
            }
        }
        anyhow::bail!("the server has no thread named {name}")
    }

    /// Stores random bytes under each key.
    pub fn fill(&self, keys: impl IntoIterator<Item = usize>, value_len: usize, exptime: u32) -> Result<()> {
        self.store(keys.into_iter().map(|key| (key, noise(key, value_len))), exptime)
    }

    pub fn store(&self, items: impl Iterator<Item = (usize, impl AsRef<[u8]>)>, exptime: u32) -> Result<()> {
        let (mut stream, mut requests) = (TcpStream::connect(self.address)?, Vec::new());
        stream.set_nodelay(true)?;
        for (key, value) in items {
            Protocol::quiet_set(key, exptime, value.as_ref(), &mut requests);
            if requests.len() > 1 << 16 {
                stream.write_all(&requests)?;
                requests.clear();
            }
        }
        stream.write_all(&[&requests[..], b"version\r\n"].concat())?;
        let mut reply = String::new();
        BufReader::new(stream).read_line(&mut reply)?;
        ensure!(reply.starts_with("VERSION"), "filling failed: {reply}");
        Ok(())
    }
}
