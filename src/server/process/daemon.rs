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

/// As in memcached, a failure is only a warning. A rename replaces a stale file that another user owns.
pub fn write_pid_file(path: &Path) -> Option<TempPath> {
    let (draft, text) = (TempPath(path.with_added_extension("tmp")), format!("{}\n", std::process::id()));
    std::fs::remove_file(&draft.0).ok();
    let replace = || {
        File::create_new(&draft.0)?.write_all(text.as_bytes())?;
        std::fs::rename(&draft.0, path)
    };
    // Renaming over a device, such as /dev/null, would replace it, and so would the removal at the end.
    let is_special = path.metadata().is_ok_and(|found| !found.is_file());
    let written = if is_special {
        std::fs::write(path, &text)
    } else {
        replace().or_else(|_| std::fs::write(path, &text))
    };
    written
        .inspect_err(|error| tracing::warn!("pidfile (-P): cannot write {}: {error}", path.display()))
        .ok()?;
    (!is_special).then(|| TempPath(path.to_owned()))
}
