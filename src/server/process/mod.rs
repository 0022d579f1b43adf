//! Process setup: dropping privileges, resource limits and memory locking.

pub mod cgroup;
pub mod daemon;
pub mod restart;
mod signals;
pub mod systemd;

use anyhow::Context;
use nix::sys::mman::{MlockAllFlags, mlockall};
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
    #[cfg(target_os = "linux")]
    if let Err(error) = nix::unistd::setgroups(&[]) {
        tracing::warn!("cannot leave root's groups: {error}");
    }
    setgid(user.gid).and_then(|()| setuid(user.uid)).with_context(|| format!("cannot become user `{name}`"))
}

/// Must be called before dropping privileges.
pub fn raise_limits(flags: &Flags) {
    allow_connections(flags.conn_limit, flags.threads);
    if flags.enable_coredumps {
        raise_limit(Resource::RLIMIT_CORE);
    }
    #[cfg(not(target_os = "macos"))]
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

/// Locks pages as they are touched.
pub fn lock_memory() {
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE;
    #[cfg(target_os = "linux")]
    let flags = flags | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    // If `RLIMIT_MEMLOCK` is too low, this call should fail rather than a later allocation. So reserve
    // address space for the heap while making it. The page pool has its own already.
    let mut reserved = Vec::<u8>::new();
    reserved.try_reserve_exact(1 << 30).ok();
    if let Err(error) = mlockall(flags) {
        tracing::warn!("lock-memory (-k) has no effect: {error}; raise `ulimit -l`");
    }
    drop(std::hint::black_box(reserved));
}
