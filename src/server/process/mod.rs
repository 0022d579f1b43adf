//! Process setup: dropping privileges, resource limits and memory locking.

pub mod cgroup;
pub mod daemon;
pub mod restart;
mod signals;
pub mod systemd;

use anyhow::Context;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};
use nix::unistd::{Uid, User, setgid, setuid};

pub use signals::{SignalAction, Signals};

use crate::config::Flags;

/// As in memcached, only root changes its user.
pub fn become_user(name: Option<&str>) -> anyhow::Result<()> {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let Some(name) = name else {
        tracing::warn!("running as root; name another user with -u");
        return Ok(());
    };
    let user = User::from_name(name)
        .ok()
        .flatten()
        .or_else(|| User::from_uid(Uid::from_raw(name.parse().ok()?)).ok()?);
    let user = user.with_context(|| format!("user (-u): there is no user `{name}`"))?;
    // A container may forbid this call while it allows the next two.
    if let Err(error) = leave_groups() {
        tracing::warn!("cannot leave root's groups: {error}");
    }
    setgid(user.gid).and_then(|()| setuid(user.uid)).with_context(|| format!("cannot become user `{name}`"))
}

/// nix lacks this call on macOS.
#[allow(unsafe_code)]
fn leave_groups() -> nix::Result<()> {
    // SAFETY: an empty list is never read.
    nix::Error::result(unsafe { libc::setgroups(0, std::ptr::null()) }).map(drop)
}

/// Must be called before dropping privileges.
pub fn raise_limits(flags: &Flags) {
    allow_connections(flags.conn_limit, flags.threads);
    if flags.enable_coredumps {
        raise_limit(Resource::RLIMIT_CORE);
    }
    #[cfg(target_os = "linux")]
    if flags.lock_memory {
        raise_limit(Resource::RLIMIT_MEMLOCK);
    }
}

/// Raises the limit on open files as far as `connections` need and the system allows.
fn allow_connections(connections: usize, workers: usize) {
    /// The poller, the inbox's waker and the io_uring.
    const FILES_PER_WORKER: usize = 3;
    const OTHER_FILES: usize = 256;
    let wanted = (connections + workers * FILES_PER_WORKER + OTHER_FILES) as rlim_t;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if soft < wanted && setrlimit(Resource::RLIMIT_NOFILE, wanted, hard.max(wanted)).is_err() {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).ok();
        tracing::warn!("conn-limit (-c) is {connections}, but the system allows only {hard} open files");
    }
}

fn raise_limit(resource: Resource) {
    setrlimit(resource, RLIM_INFINITY, RLIM_INFINITY)
        .or_else(|_| getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard)))
        .ok();
}

/// Other systems would back every reserved page at once, or lack the call.
#[cfg(not(target_os = "linux"))]
pub fn lock_memory() {
    tracing::warn!("lock-memory (-k) has an effect only on Linux");
}

/// Locks pages as they are touched.
#[cfg(target_os = "linux")]
pub fn lock_memory() {
    use nix::sys::mman::{MlockAllFlags, mlockall};
    let flags = MlockAllFlags::MCL_CURRENT
        | MlockAllFlags::MCL_FUTURE
        | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    // If `RLIMIT_MEMLOCK` is too low, this call should fail rather than a later allocation. So reserve
    // address space for the heap while making it. The page pool has its own already.
    let mut reserved = Vec::<u8>::new();
    reserved.try_reserve_exact(1 << 30).ok();
    if let Err(error) = mlockall(flags) {
        tracing::warn!("lock-memory (-k) has no effect: {error}; raise `ulimit -l`");
    }
    drop(std::hint::black_box(reserved));
}
