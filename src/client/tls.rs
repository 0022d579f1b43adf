//! TLS towards a server.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::secret_files::{certificates, p521, private_key};

/// `identity` holds a certificate chain and its key.
pub fn client_config(authorities: &Path, identity: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let (trusted, provider, mut roots) =
        (certificates(authorities)?, Arc::new(p521::provider()), RootCertStore::empty());
    (trusted.iter().try_for_each(|certificate| roots.add(certificate.clone())))
        .with_context(|| format!("cannot trust {}", authorities.display()))?;
    let inner = WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build()?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(ServerVerifier { inner, trusted }));
    let mut config = match identity {
        Some(path) => builder
            .with_client_auth_cert(certificates(path)?, private_key(path, false)?)
            .with_context(|| format!("cannot use the certificate and key in {}", path.display()))?,
        None => builder.with_no_client_auth(),
    };
    // memcached ends the handshake of a resumed session if it asks for client certificates.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

/// webpki's checks, unless the server shows one of the trusted certificates itself. memcached's often signs itself,
/// and names no host.
#[derive(Debug)]
struct ServerVerifier {
    inner: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.trusted.iter().any(|trusted| trusted == leaf) {
            return Ok(ServerCertVerified::assertion());
        }
        self.inner.verify_server_cert(leaf, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.inner.supported_verify_schemes()
    }
}
