//! `forecached`, and `forecached serve`.

use anyhow::Context;

use crate::config::Config;
use crate::server::{self, Listeners, Server, process};
use crate::{http, log};

/// `skip` counts the arguments that come before the flags.
pub fn run(skip: usize) -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(skip).collect();
    let config = Config::load(&arguments, &std::env::vars_os().collect::<Vec<_>>())?;
    log::start(config.flags.verbose.into());
    process::allow_connections(config.flags.conn_limit);
    let listeners = Listeners::bind(&config.flags)?;
    let http_listener = http::bind(config.flags.http.as_ref())?;
    process::become_user(config.flags.user.as_deref())?;

    let runtime = server::runtime().context("cannot start the main thread's runtime")?;
    runtime.block_on(async {
        let stop_signal = process::stop_signal().context("cannot watch for signals")?;
        let (server, threads) = Server::start(config)?;
        listeners.accept_for(&server, &threads)?;
        if let Some(listener) = http_listener {
            tokio::spawn(http::serve(tokio::net::TcpListener::from_std(listener)?, server.clone()));
        }
        tracing::info!("stopping on {}", stop_signal.await);
        threads.stop();
        Ok(())
    })
}
