//! Daemonizing (`-d`), and the PID file.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use crate::server::temp_path::TempPath;

/// The forked child. The parent waits on a pipe, and exits with an error unless the child reports that it
/// is ready.
pub struct Daemon(PipeWriter);

impl Daemon {
    /// Must be called before any thread is started.
    pub fn fork() -> Result<Self> {
        let (mut ready, writer) = std::io::pipe()?;
        // SAFETY: the process has one thread, so the child inherits no lock that another holds.
        if let ForkResult::Parent { .. } = unsafe { fork() }.context("cannot move into the background")? {
            drop(writer);
            std::process::exit(ready.read_exact(&mut [0]).is_err().into());
        }
        setsid()?;
        Ok(Self(writer))
    }

    /// As in memcached, a verbose server keeps its standard error.
    pub fn report_ready(mut self, keep_log: bool) -> Result<()> {
        let nothing = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&nothing).and_then(|()| dup2_stdout(&nothing))?;
        if !keep_log {
            dup2_stderr(&nothing)?;
        }
        Ok(self.0.write_all(&[0])?)
    }
}

pub fn write_pid_file(path: &Path) -> Result<TempPath> {
    std::fs::write(path, format!("{}\n", std::process::id()))
        .with_context(|| format!("pidfile (-P): cannot write {}", path.display()))?;
    Ok(TempPath(path.to_owned()))
}
