//! The reserve: a part of the memory that is shared max-min fairly, whatever the items are worth.
//!
//! memcached has an LRU for each size class, so a few small sessions outlive many turnovers of the pages. The
//! reserve does that for small groups, and also makes a wrong verdict on one harmless.

use crate::policy::Residents;
use crate::policy::learned::forecast::clock::Ticks;

const RESERVE_SHARE: u64 = 8;
/// Neither `--keep` nor the reserve protects this last share, so that there is always a victim to find.
const UNPROTECTED_SHARE: u64 = 16;

/// The bytes up to which a claim is met.
pub struct Shares {
    pub kept: u64,
    pub each_other: u64,
}

impl Shares {
    pub fn divide(kept: u64, others: &mut [u64], residents: &dyn Residents) -> Self {
        let protectable = residents.capacity() - residents.capacity() / UNPROTECTED_SHARE;
        let reserve = (residents.memory_capacity() / RESERVE_SHARE).min(protectable.saturating_sub(kept));
        // A share would add nothing to the stay of a claim that is far larger, and would be withheld from the rest.
        others.iter_mut().filter(|claim| **claim > 2 * reserve).for_each(|claim| *claim = 0);
        Self { kept: protectable, each_other: fair_share(others, reserve).min(reserve) }
    }
}

/// The largest share such that the claims, each cut to it, fit in `total`.
fn fair_share(claims: &mut [u64], mut total: u64) -> u64 {
    claims.sort_unstable();
    for (index, &claim) in claims.iter().enumerate() {
        let share = total / (claims.len() - index) as u64;
        if claim > share {
            return share;
        }
        total -= claim;
    }
    u64::MAX
}

/// The age up to which a claim's items fit in its share. A claim that outgrows the share loses its oldest first.
#[derive(Clone, Copy, Default)]
pub struct Stay(Ticks);

impl Stay {
    pub fn cover(&mut self, age: Ticks) {
        self.0 = self.0.max(age);
    }

    /// Returns the age up to which the items are protected now.
    pub fn adjust(&mut self, bytes: u64, share: u64, elapsed: Ticks) -> Ticks {
        if bytes <= share {
            self.0 = self.0.saturating_add(elapsed);
            return Ticks::MAX;
        }
        self.0 = (f64::from(self.0) * share as f64 / bytes as f64) as Ticks;
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_claims_are_met_and_large_ones_split_the_rest() {
        assert_eq!(fair_share(&mut [500, 10, 0, 900, 30], 100), 30);
        assert_eq!(fair_share(&mut [500, 900], 100), 50);
        assert_eq!(fair_share(&mut [60, 40], 100), u64::MAX);
    }
}
