//! Certificates and private keys.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::text_file;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(text_file::read(path)?.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("{} has a damaged PEM section", path.display()))?;
    ensure!(!found.is_empty(), "{} has no certificate in PEM format", path.display());
    Ok(found)
}

/// The parser's errors are dropped, since they may quote the key.
pub fn private_key(path: &Path, is_der: bool) -> Result<PrivateKeyDer<'static>> {
    let (key, format) = if is_der {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        (PrivateKeyDer::try_from(bytes).ok(), "DER")
    } else {
        (PrivateKeyDer::from_pem_slice(text_file::read(path)?.as_bytes()).ok(), "PEM")
    };
    key.with_context(|| format!("{} has no unencrypted private key in {format} format", path.display()))
}
