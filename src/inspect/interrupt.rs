//! Defers the signals that would end or suspend the process, since a dump must be read to its end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use tokio::signal::unix::{SignalKind, signal};

pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn watch() -> Result<Self> {
        let (has_come, runtime) = (
            Arc::<AtomicBool>::default(),
            tokio::runtime::Builder::new_current_thread().enable_io().build()?,
        );
        for number in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGTSTP] {
            let (_context, has_come) = (runtime.enter(), Arc::clone(&has_come));
            let mut signal = signal(SignalKind::from_raw(number)).context("cannot watch for signals")?;
            runtime.spawn(async move {
                signal.recv().await;
                has_come.store(true, Relaxed);
                eprintln!("forecached: stopping as soon as that is safe for the server");
            });
        }
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Self(has_come))
    }

    /// To be called where the server is owed nothing.
    pub fn check(&self) -> Result<()> {
        ensure!(!self.0.load(Relaxed), "interrupted");
        Ok(())
    }
}
