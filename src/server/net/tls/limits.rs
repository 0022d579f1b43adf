//! Explains the handshakes that OpenSSL would have completed, and rustls cannot.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustls::{CertificateError, Error, PeerMisbehaved};

/// Warns once for each cause.
#[cold]
pub fn explain(error: &Error) {
    static WARNED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];
    let (cause, advice) = match error {
        Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName) => (
            0,
            "its server name (SNI) is not a host name: have it send the host without the port, or no name",
        ),
        Error::InvalidCertificate(CertificateError::Other(cause)) => match cause.0.downcast_ref() {
            Some(webpki::Error::UnsupportedCertVersion) => {
                (1, "its certificate is X.509 version 1: issue it again with any extension")
            }
            Some(webpki::Error::CaUsedAsEndEntity) => {
                (2, "its certificate is a CA's: add it to ssl_ca_cert, or issue one with CA:false")
            }
            _ => return,
        },
        _ => return,
    };
    if !WARNED[cause].swap(true, Relaxed) {
        tracing::warn!("a client's TLS handshake failed, because {advice}");
    }
}
