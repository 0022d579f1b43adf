//! The server's log, on standard error, with a verbosity that can change while it runs.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicU32, Ordering};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

static VERBOSITY: AtomicU32 = AtomicU32::new(0);

pub fn start(verbosity: u32) {
    set_verbosity(verbosity);
    let wanted = dynamic_filter_fn(|event, _| {
        *event.level() <= [Level::INFO, Level::DEBUG, Level::TRACE][self::verbosity().min(2) as usize]
    });
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
    // With standard error closed, reporting a failed write would panic.
    let lines = lines.log_internal_errors(false).with_ansi(std::io::stderr().is_terminal());
    tracing_subscriber::registry().with(lines.with_filter(wanted)).init();
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Ordering::Relaxed)
}

pub fn set_verbosity(verbosity: u32) {
    VERBOSITY.store(verbosity, Ordering::Relaxed);
}
