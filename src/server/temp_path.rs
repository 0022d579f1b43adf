//! Cleanup of the PID file and the Unix socket.

use std::path::PathBuf;

/// Removes the file on drop.
pub struct TempPath(pub PathBuf);

impl Drop for TempPath {
    fn drop(&mut self) {
        std::fs::remove_file(&self.0).ok();
    }
}
