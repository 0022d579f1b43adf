//! `forecached`, and `forecached serve`.

mod control;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::config::{CommandLine, Config};
use crate::server::process::daemon::{self, Daemon};
use crate::server::process::{self, Signals, restart, systemd};
use crate::server::upgrade::{Executable, Predecessor, UpgradeSocket, transfer};
use crate::server::{self, Listener, Secrets, Server, Threads};
use crate::store::snapshot::MemoryFile;
use crate::{http, log, memory};
use control::{Control, Ending};

/// How long a stop waits for the rest of an upgrade's items, to save them too.
const MAX_WAIT_FOR_ITEMS: Duration = Duration::from_secs(120);

pub fn run(line: &CommandLine) -> anyhow::Result<()> {
    let load_config = || Config::load(&line.arguments, &std::env::vars_os().collect::<Vec<_>>());
    let mut config = load_config()?;
    let (started_with, flags) = (config.clone(), &config.flags.clone());
    log::start(flags.verbose.into());
    log_what_has_no_effect(line, &config);
    memory::limit_heap_arenas();
    process::cgroup::warn_if_too_small(&config);
    let daemon = flags.daemon.then(Daemon::fork).transpose()?;

    // These steps may need root.
    let secrets = Secrets::default();
    secrets.load(&config)?;
    process::raise_limits(flags);
    let executable = flags.upgrade_socket.as_ref().map(|_| Executable::find()).transpose()?;
    let (predecessor, inherited) =
        flags.upgrade_socket.as_deref().map_or(Ok(None), Predecessor::connect)?.unzip();
    let mut inherited = inherited.unwrap_or_default();
    predecessor.iter().for_each(|predecessor| predecessor.drop_ended_sources(&mut config));
    let mut listeners = Listener::bind_all_tcp(&config, &mut inherited)?;
    let http_sockets = http::bind(&config, &mut inherited)?;

    // Files created from here on belong to the user, who can then remove them.
    process::become_user(flags.user.as_deref())?;
    let unix = flags.unix_socket.as_ref().map(|path| Listener::bind_unix(path, &config, &mut inherited));
    listeners.extend(unix.transpose()?);
    let memory_file =
        flags.memory_file.as_ref().map(|path| MemoryFile::claim(path, flags.memory_limit, &mut inherited));
    let memory_file = memory_file.transpose()?;
    let upgrade_socket =
        flags.upgrade_socket.as_ref().map(|path| UpgradeSocket::bind(path, &mut inherited)).transpose()?;
    let write_pid_file = || flags.pidfile.as_deref().and_then(daemon::write_pid_file);
    let mut _pid_file = predecessor.is_none().then(write_pid_file);

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the main thread's runtime")?;
    let (ending, server, threads, kept) = runtime.block_on(async {
        let mut signals = Signals::watch().context("cannot watch for signals")?;
        let (server, maintenance) = Server::new(config, secrets, &mut inherited, predecessor.as_ref())?;
        let kept = Arc::new(inherited.into_kept());
        let paused = predecessor.map(|predecessor| predecessor.pause(&server)).transpose()?;
        if let Some(file) = memory_file.as_ref().filter(|_| paused.is_none()) {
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
        if let Some(paused) = paused {
            anyhow::ensure!(
                !signals.has_stop().await,
                "stopped before it took over, so the old process carries on"
            );
            paused
                .commit(&server, &threads, || systemd::notify(&format!("MAINPID={}", std::process::id())))?;
            _pid_file = Some(write_pid_file());
            listeners.iter().for_each(|listener| listener.set_mode(flags.unix_mask));
            memory_file.iter().for_each(MemoryFile::discard_outdated);
        }
        listeners.into_iter().try_for_each(|listener| server::spawn_acceptor(listener, &server, &threads))?;
        let successors = upgrade_socket.map(|socket| socket.spawn(&server, Arc::clone(&kept))).transpose()?;
        systemd::notify("READY=1");
        daemon.map(|daemon| daemon.report_ready(flags.verbose > 0)).transpose()?;
        let control = Control {
            signals,
            load_config,
            started_with,
            applied: flags.clone(),
            upgrades: successors.zip(executable),
        };
        anyhow::Ok((control.run(&server, &threads).await, server, threads, kept))
    })?;
    // The ports close first, so that clients turn to other servers during the save.
    drop((runtime, kept));
    if let Some(insight) = &server.insight {
        insight.stop_recording();
    }
    match ending {
        Ending::Upgrade(committed) => committed.send_items(&server),
        Ending::Stop(cause) => {
            tracing::info!("stopping on {cause}");
            systemd::notify("STOPPING=1");
            if memory_file.is_some() {
                transfer::await_end(&server, MAX_WAIT_FOR_ITEMS);
            }
            let saved_flash = threads.stop(&server);
            memory_file.map_or(Ok(()), |file| restart::save(&server, &file, saved_flash))
        }
    }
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
