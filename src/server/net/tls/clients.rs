//! Checks clients' certificates.

use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

/// webpki's checks, with two additions from OpenSSL: a trusted certificate may itself be the client's, and
/// there may be no authority at all.
#[derive(Debug)]
pub struct ClientVerifier {
    inner: Option<Arc<dyn ClientCertVerifier>>,
    trusted: Vec<CertificateDer<'static>>,
    is_mandatory: bool,
    provider: Arc<CryptoProvider>,
}

impl ClientVerifier {
    pub fn new(
        trusted: &[CertificateDer<'static>],
        is_mandatory: bool,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        trusted
            .iter()
            .try_for_each(|certificate| roots.add(certificate.clone()))
            .context("cannot trust ssl_ca_cert")?;
        let inner = if trusted.is_empty() {
            tracing::warn!("without -o ssl_ca_cert=FILE, every client certificate is rejected");
            None
        } else {
            Some(WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(provider)).build()?)
        };
        Ok(Self { inner, trusted: trusted.to_vec(), is_mandatory, provider: Arc::clone(provider) })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.inner.as_ref().map_or(&[], |inner| inner.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.inner.as_ref().ok_or(CertificateError::UnknownIssuer)?.verify_client_cert(leaf, chain, now)
        {
            // webpki has checked the dates by then.
            Err(Error::InvalidCertificate(CertificateError::Other(cause)))
                if matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
                    && self.trusted.iter().any(|trusted| trusted == leaf) =>
            {
                Ok(ClientCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
