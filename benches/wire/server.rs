//! A server under test, on a core of its own.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::dialect::Dialect;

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

#[derive(Clone)]
pub enum Program {
    Memcached(PathBuf),
    /// With a policy, or with its default.
    Forecached(Option<String>),
}

impl Program {
    fn command(&self) -> Command {
        let (path, flags) = match self {
            Self::Memcached(path) => (path.clone(), vec!["-u", "root"]),
            Self::Forecached(policy) => {
                let policy = policy.iter().flat_map(|name| ["--policy", name]);
                (env!("CARGO_BIN_EXE_forecached").into(), policy.chain(["--http", "off"]).collect())
            }
        };
        let mut command = Command::new(path);
        command.args(flags);
        command
    }

    pub fn version(&self) -> Result<String> {
        let output =
            self.command().arg("-V").output().context("cannot run memcached; name it with --memcached")?;
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    /// Starts it with one worker.
    pub fn start(&self, mebibytes: usize) -> Result<Server> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let flags = format!("-l 127.0.0.1 -p {} -m {mebibytes} -t 1 -c 11000", address.port());
        // A child inherits its core.
        pin(CORES[0])?;
        let process = self.command().args(flags.split(' ')).stderr(Stdio::null()).spawn();
        pin_load()?;
        let server = Server { process: process?, address };
        for _ in 0..1000 {
            if TcpStream::connect(address).is_ok() {
                return Ok(server);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("{:?} did not start", self.command())
    }
}

pub struct Server {
    process: Child,
    pub address: SocketAddr,
}

impl Server {
    /// Of all its threads, the learner's too.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(Pid::from_raw(self.process.id() as i32))?.now()?.into())
    }

    pub fn peak_resident_mebibytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kibibytes = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        Ok(kibibytes.context("the system reports no peak memory")?.parse::<f64>()? / 1024.0)
    }

    pub fn stat(&self, name: &str) -> Result<f64> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.write_all(b"stats\r\nquit\r\n")?;
        let prefix = format!("STAT {name} ");
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        lines
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
            .with_context(|| format!("no stat {name}"))
    }

    /// Stores an item under each key.
    pub fn fill(&self, keys: impl IntoIterator<Item = usize>, value_len: usize) -> Result<()> {
        let (mut stream, mut requests) = (TcpStream::connect(self.address)?, Vec::new());
        let value = vec![b'v'; value_len];
        for key in keys {
            Dialect::quiet_set(key, &value, &mut requests);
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

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
