//! Parses an OpenSSL cipher list. As in OpenSSL, it applies only to TLS 1.2.

use anyhow::{Result, ensure};
use rustls::{CipherSuite, SupportedCipherSuite};

/// The keywords that match every rustls suite.
const COMMON: &str = "ALL DEFAULT HIGH TLSv1.2 ECDHE EECDH ECDH kECDHE kEECDH";

/// The suite's OpenSSL name, followed by the other keywords that match it.
fn keywords(suite: CipherSuite) -> &'static str {
    use CipherSuite::*;
    match suite {
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 => {
            "ECDHE-ECDSA-AES128-GCM-SHA256 ECDSA aECDSA AES AESGCM AES128"
        }
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384 => {
            "ECDHE-ECDSA-AES256-GCM-SHA384 ECDSA aECDSA AES AESGCM AES256"
        }
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256 => {
            "ECDHE-ECDSA-CHACHA20-POLY1305 ECDSA aECDSA CHACHA20"
        }
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256 => "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AESGCM AES128",
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384 => "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AESGCM AES256",
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256 => "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
        _ => "",
    }
}

fn is_listed(suite: CipherSuite, list: &str) -> bool {
    let selects = |term: &str| {
        term.split('+')
            .all(|keyword| COMMON.split(' ').chain(keywords(suite).split(' ')).any(|known| known == keyword))
    };
    let (mut is_in, mut is_banned) = (false, false);
    for term in list.split([':', ' ']) {
        match term.split_at_checked(1) {
            Some(("!", term)) => is_banned |= selects(term),
            Some(("-", term)) => is_in &= !selects(term),
            _ => is_in |= selects(term),
        }
    }
    is_in && !is_banned
}

pub fn keep_listed(suites: &mut Vec<SupportedCipherSuite>, list: &str) -> Result<()> {
    suites.retain(|suite| suite.tls13().is_some() || is_listed(suite.suite(), list));
    ensure!(
        suites.iter().any(|suite| suite.tls13().is_none()),
        "ssl_ciphers `{list}` leaves no cipher: forecached has ECDHE with AES-GCM or ChaCha20"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_keeps_what_it_names() {
        let kept = |list| {
            let mut suites = rustls::crypto::ring::ALL_CIPHER_SUITES.to_vec();
            keep_listed(&mut suites, list)
                .ok()
                .map(|()| suites.iter().filter(|suite| suite.tls13().is_none()).count())
        };
        let lists = [
            "HIGH:!aNULL:!MD5",
            "ECDHE+AESGCM",
            "!AES128:ALL:-CHACHA20",
            "ECDHE-RSA-AES128-GCM-SHA256",
            "RC4",
        ];
        assert_eq!(lists.map(kept), [Some(6), Some(4), Some(2), Some(1), None]);
    }
}
