//! `forecached`, and `forecached serve`.

use anyhow::Context;

use crate::config::{CommandLine, Config};
use crate::insight::Recording;
use crate::server::process::daemon::{self, Daemon};
use crate::server::process::{self, SignalAction, Signals, restart, systemd};
use crate::server::{self, Listener, Secrets, Server, Threads};
use crate::store::snapshot::MemoryFile;
use crate::{http, log, memory};

pub fn run(line: &CommandLine) -> anyhow::Result<()> {
    let load_config = || Config::load(&line.arguments, &std::env::vars_os().collect::<Vec<_>>());
    let config = load_config()?;
    let flags = &config.flags.clone();
    log::start(flags.verbose.into());
    log_what_has_no_effect(line, &config);
    memory::limit_heap_arenas();
    process::cgroup::warn_if_too_small(&config);
    let daemon = flags.daemon.then(Daemon::fork).transpose()?;

    // These steps may need root.
    let secrets = Secrets::default();
    secrets.load(&config)?;
    process::raise_limits(flags);
    let mut listeners = Listener::bind_all_tcp(&config)?;
    let http_sockets = http::bind(&config)?;

    // Files created from here on belong to the user, who can then remove them.
    process::become_user(flags.user.as_deref())?;
    listeners.extend(flags.unix_socket.as_ref().map(|path| Listener::bind_unix(path, &config)).transpose()?);
    let memory_file =
        flags.memory_file.as_deref().map(|path| MemoryFile::claim(path, flags.memory_limit)).transpose()?;
    let _pid_file = flags.pidfile.as_deref().and_then(daemon::write_pid_file);

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the main thread's runtime")?;
    let (saved_flash, server) = runtime.block_on(async {
        let signals = Signals::watch().context("cannot watch for signals")?;
        let (server, maintenance) = Server::new(config, secrets)?;
        if let Some(file) = &memory_file {
            restart::restore(&server, file)?;
        }
        let threads = Threads::start(&server, maintenance)?;
        memory::release_startup_pages();
        if flags.lock_memory {
            process::lock_memory();
        }
        // Only now: requests that queued during the restore would run out of order.
        listeners.iter().try_for_each(|listener| listener.listen(flags.listen_backlog))?;
        for socket in http_sockets {
            http::spawn(socket, &server)?;
        }
        if let Some(path) = std::env::var_os("MEMCACHED_PORT_FILENAME") {
            server::write_port_file(path.as_ref(), &listeners)?;
        }
        listeners.into_iter().try_for_each(|listener| server::spawn_acceptor(listener, &server, &threads))?;
        systemd::notify("READY=1");
        daemon.map(|daemon| daemon.report_ready(flags.verbose > 0)).transpose()?;
        tracing::info!("stopping on {}", handle_signals(signals, &server, load_config).await);
        systemd::notify("STOPPING=1");
        anyhow::Ok((threads.stop(&server), server))
    })?;
    // The ports close first, so that clients turn to other servers during the save.
    drop(runtime);
    if let Some(insight) = &server.insight {
        insight.stop_recording();
    }
    memory_file.map_or(Ok(()), |file| restart::save(&server, &file, saved_flash))
}

fn log_what_has_no_effect(line: &CommandLine, config: &Config) {
    if !line.ignored.is_empty() {
        tracing::warn!("ignored in the command line, as in memcached: {:?}", line.ignored);
    }
    if !config.unused().is_empty() {
        tracing::info!("these options tune what forecached does not have: {}", config.unused().join(", "));
    }
    if config.flags.udp_port != 0 {
        tracing::warn!(
            "udp-port (-U) is {}, but forecached does not serve UDP: only TCP is served",
            config.flags.udp_port
        );
    }
    for note in &config.origins.overridden {
        tracing::info!("{note}");
    }
}

/// Returns the cause of the stop.
async fn handle_signals(
    mut signals: Signals,
    server: &Server,
    load_config: impl Fn() -> anyhow::Result<Config>,
) -> &'static str {
    loop {
        let action = tokio::select! {
            action = signals.next() => action,
            () = server.shutdown.notified() => SignalAction::Stop("a client's shutdown command"),
        };
        match action {
            SignalAction::Stop(cause) => return cause,
            SignalAction::Reload => match reload(server, &load_config) {
                Ok(()) => tracing::info!("reloaded on SIGHUP"),
                Err(error) => tracing::error!("cannot reload, so what was loaded before stays: {error:#}"),
            },
            SignalAction::ToggleTrace => {
                toggle_trace(server).unwrap_or_else(|error| tracing::error!("no trace on SIGUSR2: {error:#}"))
            }
        }
    }
}

/// An error in the secrets does not block the policy change, or the other way round.
fn reload(server: &Server, load_config: impl Fn() -> anyhow::Result<Config>) -> anyhow::Result<()> {
    let secrets = server.secrets.load(&server.config);
    let config = load_config()?;
    if config.needs_restart_from(&server.config) {
        tracing::warn!("only the policy's settings change on SIGHUP; the others wait for a restart");
    }
    server.change_policy(&config).and(secrets)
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
