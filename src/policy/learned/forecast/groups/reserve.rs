//! The reserve: a part of the memory that is shared max-min fairly, whatever the items are worth.
//!
//! memcached has an LRU for each size class, so a few small sessions outlive many turnovers of the pages. The
//! reserve does that for small families, and also makes a wrong verdict on one cheap.

use super::Group;
use crate::family::FamilyId;
use crate::policy::Residents;
use crate::policy::learned::forecast::clock::Ticks;

const RESERVE_SHARE: u64 = 8;
/// Neither `--keep` nor the reserve protects this last share, so that there is always a victim to find.
const UNPROTECTED_SHARE: u64 = 16;

/// A group's items in one shard.
pub struct Holding {
    pub group: Group,
    pub family: FamilyId,
    pub is_cache: bool,
    pub bytes: u64,
    /// What is written to it in LRU's age.
    pub inflow: f32,
}

#[derive(Clone, Copy, Default)]
pub struct Claim {
    bytes: u64,
    share: u64,
    /// The part of LRU's age in which it is written no more than its share.
    min_stay: f32,
}

/// Returns the claim that each group is part of, by group. The reserve is divided among the families, and each
/// one's share among its groups of state and its caches, which make one claim together.
pub fn divide(mut holdings: Vec<Holding>, residents: &dyn Residents) -> Vec<Claim> {
    let mut claims = vec![Claim::default(); holdings.len()];
    let protectable = residents.capacity() - residents.capacity() / UNPROTECTED_SHARE;
    let mut reserve = residents.memory_capacity() / RESERVE_SHARE;
    if let Some(kept) = holdings.iter().find(|holding| holding.group == Group::KEPT) {
        claims[Group::KEPT.index()] = Claim { bytes: kept.bytes, share: protectable, min_stay: 0.0 };
        reserve = reserve.min(protectable.saturating_sub(kept.bytes));
    }
    holdings.retain(|holding| holding.group != Group::KEPT && holding.bytes > 0);
    holdings.sort_unstable_by_key(|holding| (holding.family, holding.is_cache));

    let families = || holdings.chunk_by(|one, next| one.family == next.family);
    // A share would add nothing to the stay of a claim that is far larger, and would be withheld from the rest.
    let takes_part = |bytes: &u64| *bytes <= 2 * reserve;
    let demands = |family| claimants(family).map(total_bytes).filter(takes_part);
    let mut sizes: Vec<u64> = families().map(|family| demands(family).sum()).collect();
    let family_share = fair_share(&mut sizes, reserve);
    for family in families() {
        sizes.splice(.., demands(family));
        let share = fair_share(&mut sizes, family_share);
        for claimant in claimants(family) {
            let (bytes, inflow) =
                (total_bytes(claimant), claimant.iter().map(|holding| holding.inflow).sum());
            let min_stay =
                if takes_part(&bytes) { share as f32 / f32::max(inflow, share as f32 + 1.0) } else { 0.0 };
            let claim = Claim { bytes, share, min_stay };
            claimant.iter().for_each(|holding| claims[holding.group.index()] = claim);
        }
    }
    claims
}

fn claimants(family: &[Holding]) -> impl Iterator<Item = &[Holding]> {
    family.chunk_by(|one, next| one.is_cache && next.is_cache)
}

fn total_bytes(holdings: &[Holding]) -> u64 {
    holdings.iter().map(|holding| holding.bytes).sum()
}

/// The largest share such that the claims, each cut to it, fit in `total`. It is at most that.
fn fair_share(claims: &mut [u64], total: u64) -> u64 {
    let mut left = total;
    claims.sort_unstable();
    for (index, &claim) in claims.iter().enumerate() {
        let share = left / (claims.len() - index) as u64;
        if claim > share {
            return share;
        }
        left -= claim;
    }
    total
}

/// The age up to which a claim's items fit in its share. A claim that outgrows the share loses its oldest first.
#[derive(Clone, Copy, Default)]
pub struct Stay(Ticks);

impl Stay {
    pub fn cover(&mut self, age: Ticks) {
        self.0 = self.0.max(age);
    }

    /// Returns the age up to which the items are protected now.
    pub fn adjust(
        &mut self,
        Claim { bytes, share, min_stay }: Claim,
        elapsed: Ticks,
        lru_age: Ticks,
    ) -> Ticks {
        if bytes <= share {
            self.0 = self.0.saturating_add(elapsed);
            return Ticks::MAX;
        }
        // The excess may be old items that are worth keeping. It then lasts, and must not expose the new ones.
        // Reads renew items too, so the least stay also falls with the excess.
        let covered = share as f64 / bytes as f64;
        let least = f64::from(lru_age) * f64::from(min_stay) * covered * covered;
        self.0 = (f64::from(self.0) * covered).max(least) as Ticks;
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
        assert_eq!(fair_share(&mut [60, 40], 100), 100);
    }
}
