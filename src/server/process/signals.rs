//! Maps signals to what the server should do.

use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    user1: Signal,
    hangup: Signal,
    user2: Signal,
}

pub enum SignalAction {
    /// With the reason, for the log.
    Stop(&'static str),
    Reload,
    ToggleTrace,
}

impl Signals {
    pub fn watch() -> std::io::Result<Self> {
        // Handle SIGXFSZ, so that a write past `RLIMIT_FSIZE` returns an error instead of killing the
        // process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            user1: signal(SignalKind::user_defined1())?,
            hangup: signal(SignalKind::hangup())?,
            user2: signal(SignalKind::user_defined2())?,
        })
    }

    /// Whether a signal to stop has come. It does not wait.
    pub async fn has_stop(&mut self) -> bool {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => true,
            _ = self.interrupt.recv() => true,
            _ = self.user1.recv() => true,
            // The runtime looks for signals before it goes on with a task that has yielded.
            () = tokio::task::yield_now() => false,
        }
    }

    pub async fn next(&mut self) -> SignalAction {
        tokio::select! {
            _ = self.terminate.recv() => SignalAction::Stop("SIGTERM"),
            _ = self.interrupt.recv() => SignalAction::Stop("SIGINT"),
            _ = self.user1.recv() => SignalAction::Stop("SIGUSR1"),
            _ = self.hangup.recv() => SignalAction::Reload,
            _ = self.user2.recv() => SignalAction::ToggleTrace,
        }
    }
}
