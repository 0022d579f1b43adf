//! Divides the requests among key families.

use fastrand::Rng;

/// Each family's index, once for each unit of its share.
pub struct Shares(Vec<usize>);

impl Shares {
    pub fn new(shares: impl IntoIterator<Item = usize>) -> Self {
        Self(
            shares
                .into_iter()
                .enumerate()
                .flat_map(|(index, share)| std::iter::repeat_n(index, share))
                .collect(),
        )
    }

    /// The index of the next request's family.
    pub fn sample(&self, random: &mut Rng) -> usize {
        self.0[random.usize(..self.0.len())]
    }
}
