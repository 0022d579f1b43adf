//! Cleanup of the PID file and the Unix sockets.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_LEFT: AtomicBool = AtomicBool::new(false);

/// In an upgrade, only the process that serves may remove them.
pub fn leave_to_another_process(is_left: bool) {
    IS_LEFT.store(is_left, Relaxed);
}

/// Removes the file on drop.
pub struct TempPath(pub PathBuf);

impl Drop for TempPath {
    fn drop(&mut self) {
        if !IS_LEFT.load(Relaxed) {
            std::fs::remove_file(&self.0).ok();
        }
    }
}
