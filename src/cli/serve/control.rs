//! What the main thread does while the server runs: it answers signals, and new processes that want to take over.

use anyhow::Context;
use tokio::sync::mpsc::Receiver;

use crate::config::{Config, Flags};
use crate::insight::Recording;
use crate::server::process::{SignalAction, Signals};
use crate::server::upgrade::{Committed, Executable, Successor};
use crate::server::{Server, Threads};

pub enum Ending {
    /// With the cause, for the log.
    Stop(&'static str),
    Upgrade(Committed),
}

pub struct Control<F> {
    pub signals: Signals,
    pub load_config: F,
    /// The settings as they were read. An upgrade may have left out some sources of a warm-up.
    pub started_with: Config,
    /// Those, with what SIGHUP has changed.
    pub applied: Flags,
    /// With `upgrade-socket`.
    pub upgrades: Option<(Receiver<Successor>, Executable)>,
}

impl<F: Fn() -> anyhow::Result<Config>> Control<F> {
    pub async fn run(mut self, server: &Server, threads: &Threads) -> Ending {
        loop {
            let action = tokio::select! {
                action = self.signals.next() => action,
                () = server.shutdown.notified() => SignalAction::Stop("a client's shutdown command"),
                Some(successor) = async { self.upgrades.as_mut()?.0.recv().await } => {
                    match successor.hand_over(server, threads) {
                        Ok(committed) => return Ending::Upgrade(committed),
                        Err(error) => tracing::error!("upgrade: it has failed, so this process carries on: {error:#}"),
                    }
                    continue;
                }
            };
            match action {
                SignalAction::Stop(cause) => return Ending::Stop(cause),
                SignalAction::Reload => match self.reload(server) {
                    Ok(outcome) => tracing::info!("{outcome} on SIGHUP"),
                    Err(error) => {
                        tracing::error!("cannot reload, so what was loaded before stays: {error:#}")
                    }
                },
                SignalAction::ToggleTrace => toggle_trace(server)
                    .unwrap_or_else(|error| tracing::error!("no trace on SIGUSR2: {error:#}")),
            }
        }
    }

    /// An error in the secrets does not block the other settings, or the other way round.
    fn reload(&mut self, server: &Server) -> anyhow::Result<&'static str> {
        let secrets = server.secrets.load(&server.config);
        let config = (self.load_config)();
        let mut fixed = config
            .as_ref()
            .map(|new| new.changes_that_need_a_restart(&self.started_with))
            .unwrap_or_default();
        if let Some((_, executable)) = &self.upgrades {
            // A new process has fewer shards for less memory.
            let is_too_small = |new: &Config| {
                new.flags.memory_limit < server.store.min_memory_limit().min(self.applied.memory_limit)
            };
            fixed.extend(config.as_ref().is_ok_and(is_too_small).then(|| "memory-limit".into()));
            // A newer program may know settings that this one rejects.
            fixed.extend(executable.is_replaced().then(|| "the program".into()));
            if !fixed.is_empty() {
                tracing::info!("these have changed, and need a new process: {}", fixed.join(", "));
                return executable.spawn().and(secrets).map(|()| "started a new process");
            }
        }
        if !fixed.is_empty() {
            tracing::warn!("these have changed, and are not applied until a restart: {}", fixed.join(", "));
        }
        server.reload(&mut self.applied, &config?).and(secrets).map(|()| "reloaded")
    }
}

fn toggle_trace(server: &Server) -> anyhow::Result<()> {
    let flags = &server.config.flags;
    let (path, insight) =
        flags.trace_file.clone().zip(server.insight.as_ref()).context("trace-file is not set")?;
    if insight.stop_recording() {
        return Ok(());
    }
    insight.start_recording(&Recording {
        path,
        share: flags.trace_share,
        max_bytes: flags.trace_limit as u64,
    })
}
