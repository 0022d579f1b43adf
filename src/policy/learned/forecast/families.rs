//! Key families: keys with the same prefix and a similar TTL. Only the busiest get a number, so the model's
//! size is bounded whatever the keys.

use crate::sketch::SpaceSaving;

/// Number 0 is for all other keys.
pub const NUMBERED: usize = 15;

/// TTLs within a factor of about four are alike.
pub fn signature(prefix: u32, ttl: Option<u32>) -> u32 {
    prefix.wrapping_add(ttl.map_or(0, |ttl| 1 + (ttl | 1).ilog2() / 2))
}

/// The signatures of families 1 and up.
#[derive(Clone, Default)]
pub struct Families(pub Vec<u32>);

impl Families {
    #[inline]
    pub fn number(&self, signature: u32) -> u8 {
        self.0.iter().position(|&known| known == signature).map_or(0, |index| index as u8 + 1)
    }
}

/// Decides which families have numbers.
#[derive(Default)]
pub struct FamilyTable {
    pub families: Families,
    first: Option<u32>,
    /// The writes of this round. There is none until a second family appears.
    round: Option<SpaceSaving>,
    seen: u32,
}

impl FamilyTable {
    const ROUND: u32 = 512;
    /// Writes in a round that earn a family its number.
    const BUSY: u32 = 8;

    pub fn memory(&self) -> usize {
        self.round.as_ref().map_or(0, SpaceSaving::memory)
    }

    /// Counts a write. Returns a number that has just passed to another family, if one has.
    pub fn record(&mut self, signature: u32) -> Option<u8> {
        if self.round.is_none() && *self.first.get_or_insert(signature) == signature {
            return None;
        }
        let new_round = || SpaceSaving::new(4 * NUMBERED);
        let round = self.round.get_or_insert_with(new_round);
        round.record(signature.into());
        self.seen += 1;
        let numbered = &mut self.families.0;
        let is_busy = round.at_least(signature.into()) >= Self::BUSY;
        let mut passed = None;
        if is_busy && !numbered.contains(&signature) {
            if numbered.len() < NUMBERED {
                numbered.push(signature);
            } else if self.seen >= Self::ROUND / 2 {
                // Only a family that has gone quiet loses its number, and what was learned of it.
                passed = numbered.iter().position(|&known| round.at_least(known.into()) == 0);
                if let Some(index) = passed {
                    numbered[index] = signature;
                }
            }
        }
        if self.seen == Self::ROUND {
            (*round, self.seen) = (new_round(), 0);
        }
        passed.map(|index| index as u8 + 1)
    }
}
