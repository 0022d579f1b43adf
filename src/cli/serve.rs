//! `forecached`, and `forecached serve`.

use anyhow::Context;

use crate::config::Config;
use crate::server::daemon::{self, Daemon};
use crate::server::process::{self, Order, Signals};
use crate::server::{self, Listener, Secrets, Server};
use crate::{http, log, memory};

/// `skip` counts the arguments that come before the flags.
pub fn run(skip: usize) -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(skip).collect();
    let config = Config::load(&arguments, &std::env::vars_os().collect::<Vec<_>>())?;
    let flags = &config.flags.clone();
    log::start(flags.verbose.into());
    if !config.unused().is_empty() {
        tracing::info!("these options tune what forecached does not have: {}", config.unused().join(", "));
    }
    let daemon = flags.daemon.then(Daemon::fork).transpose()?;

    // What may need root.
    let secrets = Secrets::default();
    secrets.load(&config)?;
    process::raise_limits(flags);
    let mut listeners = Listener::bind_all_tcp(&config)?;
    let http_listener = http::bind(flags.http.as_ref())?;

    // The files from here on are the user's, who can then remove them.
    process::become_user(flags.user.as_deref())?;
    listeners.extend(flags.unix_socket.as_ref().map(|path| Listener::bind_unix(path, &config)).transpose()?);
    let _pid_file = flags.pidfile.as_deref().map(daemon::write_pid_file).transpose()?;
    if let Some(path) = std::env::var_os("MEMCACHED_PORT_FILENAME") {
        server::write_port_file(path.as_ref(), &listeners)?;
    }

    let runtime = server::runtime().context("cannot start the main thread's runtime")?;
    runtime.block_on(async {
        let signals = Signals::watch().context("cannot watch for signals")?;
        let (server, threads) = Server::start(config, secrets)?;
        memory::release_startup_pages();
        if flags.lock_memory {
            process::lock_memory(flags.memory_limit);
        }
        listeners.into_iter().try_for_each(|listener| listener.accept_for(&server, &threads))?;
        if let Some(listener) = http_listener {
            tokio::spawn(http::serve(tokio::net::TcpListener::from_std(listener)?, server.clone()));
        }
        daemon.map(|daemon| daemon.report_ready(flags.verbose > 0)).transpose()?;
        tracing::info!("stopping on {}", obey(signals, &server).await);
        threads.stop();
        Ok(())
    })
}

/// Returns the cause of the stop.
async fn obey(mut signals: Signals, server: &Server) -> &'static str {
    loop {
        let order = tokio::select! {
            order = signals.next() => order,
            () = server.shutdown.notified() => Order::Stop("a client's shutdown command"),
        };
        match order {
            Order::Stop(cause) => return cause,
            Order::Reload => match server.secrets.load(&server.config) {
                Ok(()) => tracing::info!("reloaded on SIGHUP"),
                Err(error) => tracing::error!("cannot reload, so what was loaded before stays: {error:#}"),
            },
        }
    }
}
