//! TLS configuration, loaded at startup and on reload.

mod ciphers;
mod clients;
pub mod limits;

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use rustls::pki_types::CertificateDer;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ServerConfig, version};

use crate::config::{Config, Security};
use crate::secret_files::{certificates, p521, private_key};
use clients::ClientVerifier;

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
        let (mut chain, key) = (certificates(chain_path)?, private_key(key_path, options.key_is_der)?);
        let authorities = options.authorities.as_deref().map(certificates).transpose()?.unwrap_or_default();
        complete_chain(&mut chain, &authorities);
        let mut provider = p521::provider();
        if let Some(list) = &options.ciphers {
            ciphers::keep_listed(&mut provider.cipher_suites, list)?;
        }
        let provider = Arc::new(provider);

        let build_config = |verify_mode| -> Result<Arc<ServerConfig>> {
            let versions = if options.only_tls_1_3 { &[&version::TLS13] } else { rustls::ALL_VERSIONS };
            let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
                .with_protocol_versions(versions)?
                .with_client_cert_verifier(match verify_mode {
                    0 => WebPkiClientVerifier::no_client_auth(),
                    mode => Arc::new(ClientVerifier::new(&authorities, mode > 1, &provider)?),
                })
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

/// As OpenSSL does, adds the issuers of a lone certificate that are among the authorities.
fn complete_chain(chain: &mut Vec<CertificateDer<'static>>, authorities: &[CertificateDer<'static>]) {
    let issuer_of = |certificate: &CertificateDer| {
        let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
        let is_issuer = |other: &&CertificateDer| {
            webpki::anchor_from_trusted_cert(other).is_ok_and(|other| *other.subject == *parsed.issuer())
        };
        authorities.iter().find(is_issuer)
    };
    if chain.len() == 1 {
        while let Some(issuer) = issuer_of(&chain[chain.len() - 1]).filter(|issuer| !chain.contains(issuer)) {
            chain.push(issuer.clone());
        }
    }
}
