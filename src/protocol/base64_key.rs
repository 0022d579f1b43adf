//! Base64 keys, which let the text protocol carry binary keys (the meta commands' `b` flag).

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::RequireCanonical),
);

pub fn decode_key(token: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(token).ok().filter(|key| !key.is_empty())
}

pub fn encode_key(key: &[u8]) -> Vec<u8> {
    BASE64.encode(key).into_bytes()
}
