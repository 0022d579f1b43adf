//! The process itself: its user, its limits and its signals.

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Uid, User, setgid, setuid};
use tokio::signal::unix::{SignalKind, signal};

/// As in memcached, only root changes its user.
pub fn become_user(name: Option<&str>) -> anyhow::Result<()> {
    let Some(name) = name.filter(|_| Uid::effective().is_root()) else { return Ok(()) };
    let user = User::from_name(name)
        .ok()
        .flatten()
        .or_else(|| User::from_uid(Uid::from_raw(name.parse().ok()?)).ok()?);
    let user = user.with_context(|| format!("user (-u): there is no user `{name}`"))?;
    // A container may forbid this call while it allows the next two.
    #[cfg(target_os = "linux")]
    if let Err(error) = nix::unistd::setgroups(&[]) {
        tracing::warn!("cannot leave root's groups: {error}");
    }
    setgid(user.gid).and_then(|()| setuid(user.uid)).with_context(|| format!("cannot become user `{name}`"))
}

/// Raises the limit on open files as far as `connections` need and the system allows.
pub fn allow_connections(connections: usize) {
    const OTHER_FILES: u64 = 256;
    let wanted = connections as u64 + OTHER_FILES;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if soft < wanted && setrlimit(Resource::RLIMIT_NOFILE, wanted, hard.max(wanted)).is_err() {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).ok();
        tracing::warn!("conn-limit (-c) is {connections}, but the system allows only {hard} open files");
    }
}

/// Starts to watch now; the future gives the name of the signal that came.
pub fn stop_signal() -> std::io::Result<impl Future<Output = &'static str>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    })
}
