//! Compresses the values that are still plain when they go to flash.

use std::sync::Arc;

use super::codebook::Treatment;
use super::codec::Encoder;
use super::{Compression, format};
use crate::family::FamilyId;
use crate::store::DetachedValue;

impl Compression {
    /// Returns the compressed form of each value, where that pays. A value without a family is left as it is.
    pub(in crate::store) fn encode_quickly<'a>(
        &self,
        values: impl Iterator<Item = (&'a [u8], Option<FamilyId>, &'a DetachedValue)>,
    ) -> Vec<Option<DetachedValue>> {
        let codebook = self.codebook();
        let encode = |(key, family, value): (&[u8], Option<FamilyId>, &DetachedValue)| {
            let family = family.filter(|_| !self.plain_keys.load().matches(key))?;
            let encoder = match codebook.as_ref().and_then(|codebook| codebook.families.get(&family)) {
                Some(Treatment::Encode(encoder)) => encoder,
                Some(Treatment::Incompressible) => return None,
                None => Encoder::untrained(),
            };
            let bytes = format::encode(value.bytes.value(), encoder)?;
            Some(DetachedValue { bytes, dictionary: Some(Arc::clone(&encoder.dictionary)) })
        };
        values.map(encode).collect()
    }
}
