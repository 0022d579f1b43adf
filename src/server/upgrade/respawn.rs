//! Starts the next process from this one, so that both belong to one service.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::inherited::file_id;

/// The program's file, as it was at the start.
pub struct Executable {
    path: PathBuf,
    id: u64,
}

impl Executable {
    pub fn find() -> Result<Self> {
        // A release may be installed by switching a link, which `current_exe` would resolve.
        let invoked = std::env::args_os()
            .next()
            .map(PathBuf::from)
            .filter(|path| path.components().count() > 1 && path.is_file());
        let path = invoked.map_or_else(std::env::current_exe, std::path::absolute)?;
        Ok(Self { id: file_id(&path.metadata()?), path })
    }

    pub fn is_replaced(&self) -> bool {
        self.path.metadata().is_ok_and(|found| file_id(&found) != self.id)
    }

    /// With this process's arguments and variables.
    pub fn spawn(&self) -> Result<()> {
        let started = Command::new(&self.path).args(std::env::args_os().skip(1)).spawn();
        let mut child = started.with_context(|| format!("cannot run {}", self.path.display()))?;
        let reap = move || match child.wait() {
            Ok(status) if !status.success() => {
                tracing::error!("upgrade: the new process has ended with {status}")
            }
            _ => {}
        };
        Ok(std::thread::Builder::new().name("upgrade".into()).spawn(reap).map(drop)?)
    }
}
