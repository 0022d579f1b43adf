//! TLS configuration, loaded at startup and on reload.

mod ciphers;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, version};

use crate::config::{Config, Security, TlsOptions};
use crate::text_file;

pub struct Tls {
    /// For a listen address with no security prefix.
    default: Arc<ServerConfig>,
    basic: Arc<ServerConfig>,
    mutual: Option<Arc<ServerConfig>>,
    pub loaded: Instant,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self> {
        let options = &config.extended.tls;
        let chain_path = options.chain.as_deref().context("enable-ssl (-Z) needs -o ssl_chain_cert=FILE")?;
        let key_path = options.key.as_deref().unwrap_or(chain_path);
        let (chain, key) = (certificates(chain_path)?, private_key(key_path, options.key_is_der)?);
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to build")]
        let mut provider = ring::default_provider();
        if let Some(list) = &options.ciphers {
            ciphers::keep_listed(&mut provider.cipher_suites, list)?;
        }
        let provider = Arc::new(provider);

        let build_config = |verify_mode| -> Result<Arc<ServerConfig>> {
            let versions = if options.only_tls_1_3 { &[&version::TLS13] } else { rustls::ALL_VERSIONS };
            let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
                .with_protocol_versions(versions)?
                .with_client_cert_verifier(verifier(verify_mode, options, &provider)?)
                .with_single_cert(chain.clone(), key.clone_key())
                .with_context(|| {
                    format!("cannot serve {} with the key in {}", chain_path.display(), key_path.display())
                })?;
            if !options.session_cache {
                (server.session_storage, server.send_tls13_tickets) =
                    (Arc::new(NoServerSessionStorage {}), 0);
            }
            Ok(Arc::new(server))
        };
        let has_mutual = config.flags.listen.iter().any(|address| address.security == Some(Security::Mutual));
        Ok(Self {
            default: build_config(options.verify_mode)?,
            basic: build_config(0)?,
            mutual: has_mutual.then(|| build_config(2)).transpose()?,
            loaded: Instant::now(),
        })
    }

    pub fn server_config(&self, security: Option<Security>) -> Option<Arc<ServerConfig>> {
        match security {
            None => Some(self.default.clone()),
            Some(Security::Plain) => None,
            Some(Security::Basic) => Some(self.basic.clone()),
            Some(Security::Mutual) => self.mutual.clone(),
        }
    }
}

fn verifier(
    mode: u8,
    options: &TlsOptions,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>> {
    if mode == 0 {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let path =
        options.authorities.as_deref().context("checking clients' certificates needs -o ssl_ca_cert=FILE")?;
    let mut authorities = RootCertStore::empty();
    for certificate in certificates(path)? {
        authorities.add(certificate).with_context(|| format!("cannot trust {}", path.display()))?;
    }
    let verifier = WebPkiClientVerifier::builder_with_provider(authorities.into(), Arc::clone(provider));
    Ok(if mode == 1 { verifier.allow_unauthenticated() } else { verifier }.build()?)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(text_file::read(path)?.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("{} has a damaged PEM section", path.display()))?;
    ensure!(!found.is_empty(), "{} has no certificate in PEM format", path.display());
    Ok(found)
}

/// The parser's errors are dropped, since they may quote the key.
fn private_key(path: &Path, is_der: bool) -> Result<PrivateKeyDer<'static>> {
    let (key, format) = if is_der {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        (PrivateKeyDer::try_from(bytes).ok(), "DER")
    } else {
        (PrivateKeyDer::from_pem_slice(text_file::read(path)?.as_bytes()).ok(), "PEM")
    };
    key.with_context(|| format!("{} has no unencrypted private key in {format} format", path.display()))
}
