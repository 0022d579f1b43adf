//! Tells systemd how the service is doing, as `sd_notify` does.

use std::io;
use std::os::unix::ffi::OsStrExt;

use socket2::{Domain, SockAddr, Socket, Type};

/// Does nothing unless systemd asked for it.
pub fn notify(state: &str) {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET").filter(|path| !path.is_empty()) else { return };
    let send = || -> io::Result<usize> {
        // A name in the abstract namespace starts with `@`.
        let name = path.as_bytes().strip_prefix(b"@").map(|name| [b"\0", name].concat());
        let address = SockAddr::unix(name.as_deref().map_or(&*path, OsStrExt::from_bytes))?;
        Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot notify systemd at {}: {error}", path.display());
    }
}
