//! Sockets: listening, accepting, and reading and writing with or without TLS.

mod accept;
mod listeners;
mod stream;
mod tls;
mod transport;
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "no_uring.rs"
)]
mod uring;

pub use accept::{ACCEPT_RETRY, Acceptor};
pub use listeners::{Listener, bind_tcp, bind_unix, listen, write_port_file};
pub use stream::Stream;
pub use tls::Tls;
pub use transport::Transport;
pub use uring::Uring;
