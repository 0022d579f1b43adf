//! How each key family is compressed. It is immutable, so that any thread can compress without a lock.

use std::sync::Arc;

use foldhash::HashMap;

use super::codec::Encoder;
use crate::family::FamilyId;

#[derive(Clone)]
pub enum Treatment {
    Incompressible,
    /// The quick encoder of its dictionary.
    Encode(Arc<Encoder>),
}

#[derive(Default)]
pub struct Codebook {
    /// That of the values which it was learned from.
    pub generation: u64,
    /// A family is missing until its first training, or until it is found too rare for one.
    pub families: HashMap<FamilyId, Treatment>,
}

impl Codebook {
    fn encoders(&self) -> impl Iterator<Item = &Arc<Encoder>> {
        self.families.values().filter_map(|treatment| match treatment {
            Treatment::Encode(encoder) => Some(encoder),
            Treatment::Incompressible => None,
        })
    }

    pub fn has_encoders(&self) -> bool {
        self.encoders().next().is_some()
    }

    /// The families without a dictionary share one encoder.
    pub fn memory(&self) -> usize {
        self.encoders().filter(|encoder| encoder.dictionary.number > 0).count() * Encoder::QUICK_MEMORY
    }
}
