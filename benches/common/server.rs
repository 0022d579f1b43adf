//! Starts and stops a server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};

pub const FORECACHED: &str = env!("CARGO_BIN_EXE_forecached");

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
                (FORECACHED.into(), policy.chain(["--http", "off"]).collect())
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

    pub fn start(&self, mebibytes: usize, more_flags: &[&str]) -> Result<Server> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let flags = format!("-l 127.0.0.1 -p {} -m {mebibytes}", address.port());
        let process = self.command().args(flags.split(' ')).args(more_flags).stderr(Stdio::null()).spawn()?;
        let mut server = Server { process, address };
        // A restore may take minutes.
        while server.process.try_wait()?.is_none() {
            if TcpStream::connect(address).is_ok() {
                return Ok(server);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("{:?} did not start", self.command())
    }
}

pub struct Server {
    pub process: Child,
    pub address: SocketAddr,
}

impl Server {
    pub fn stat(&self, name: &str) -> Result<f64> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.write_all(b"stats\r\nquit\r\n")?;
        let prefix = format!("STAT {name} ");
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        lines
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
            .with_context(|| format!("no stat {name}"))
    }

    pub fn peak_resident_mebibytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kibibytes = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        Ok(kibibytes.context("the system reports no peak memory")?.parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
