//! ECDSA on the curve P-521, which OpenSSL has and ring lacks.

use std::sync::{Arc, LazyLock};

use p521::SecretKey;
use p521::ecdsa::signature::Signer as _;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::ecdsa::{Signature, SigningKey, VerifyingKey};
use p521::pkcs8::DecodePrivateKey;
use ring::digest;
use rustls::crypto::{CryptoProvider, KeyProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, SignatureVerificationAlgorithm,
    SubjectPublicKeyInfoDer, alg_id,
};
use rustls::{SignatureAlgorithm, SignatureScheme, sign};

const SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP521_SHA512;

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to build")]
static RING: LazyLock<CryptoProvider> = LazyLock::new(rustls::crypto::ring::default_provider);

/// ring's provider, with P-521 added.
pub fn provider() -> CryptoProvider {
    static VERIFIERS: [&dyn SignatureVerificationAlgorithm; 3] = [
        &Verifier(&digest::SHA512, alg_id::ECDSA_SHA512),
        &Verifier(&digest::SHA384, alg_id::ECDSA_SHA384),
        &Verifier(&digest::SHA256, alg_id::ECDSA_SHA256),
    ];
    static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
        let WebPkiSupportedAlgorithms { all, mapping } = RING.signature_verification_algorithms;
        // In TLS 1.2 a scheme names only the hash, so a key on this curve may sign with the other curves' schemes.
        let extend = |&(scheme, algorithms): &(
            SignatureScheme,
            &'static [&'static dyn SignatureVerificationAlgorithm],
        )| match scheme {
            SignatureScheme::ECDSA_NISTP384_SHA384 => {
                (scheme, &*[algorithms, &VERIFIERS[1..2]].concat().leak())
            }
            SignatureScheme::ECDSA_NISTP256_SHA256 => {
                (scheme, &*[algorithms, &VERIFIERS[2..]].concat().leak())
            }
            _ => (scheme, algorithms),
        };
        let mapping: Vec<_> = mapping.iter().map(extend).chain([(SCHEME, &VERIFIERS[..1])]).collect();
        WebPkiSupportedAlgorithms { all: [all, &VERIFIERS].concat().leak(), mapping: mapping.leak() }
    });
    CryptoProvider { signature_verification_algorithms: *ALGORITHMS, key_provider: &Keys, ..RING.clone() }
}

#[derive(Debug)]
struct Verifier(&'static digest::Algorithm, AlgorithmIdentifier);

impl SignatureVerificationAlgorithm for Verifier {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        // Leading zeros do not change the number, and the library rejects a short digest.
        let mut padded = [0; digest::MAX_OUTPUT_LEN];
        padded[digest::MAX_OUTPUT_LEN - self.0.output_len()..]
            .copy_from_slice(digest::digest(self.0, message).as_ref());
        let verify = || {
            VerifyingKey::from_sec1_bytes(public_key)?
                .verify_prehash(&padded, &Signature::from_der(signature)?)
        };
        verify().map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.1
    }
}

#[derive(Debug)]
struct Keys;

impl KeyProvider for Keys {
    fn load_private_key(
        &self,
        key: PrivateKeyDer<'static>,
    ) -> Result<Arc<dyn sign::SigningKey>, rustls::Error> {
        RING.key_provider.load_private_key(key.clone_key()).or_else(|error| {
            let der = key.secret_der();
            let secret = SecretKey::from_pkcs8_der(der).ok().or_else(|| SecretKey::from_sec1_der(der).ok());
            Ok(Arc::new(Key(secret.ok_or(error)?.into())) as _)
        })
    }
}

#[derive(Clone, Debug)]
struct Key(SigningKey);

impl sign::SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn sign::Signer>> {
        offered.contains(&SCHEME).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(sign::public_key_to_spki(&alg_id::ECDSA_P521, self.0.verifying_key().to_sec1_point(false)))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl sign::Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature: Signature =
            self.0.try_sign(message).map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SCHEME
    }
}
