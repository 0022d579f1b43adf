//! Spatial sampling, as in SHARDS (Waldspurger and others, FAST 2015): every request for a fixed subset of keys.

/// The keys whose hash is below a threshold. A smaller sample is a subset of a larger one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeySample {
    /// From 0 to 2^32.
    threshold: u64,
}

impl KeySample {
    pub const NONE: Self = Self { threshold: 0 };
    pub const ALL: Self = Self { threshold: 1 << 32 };

    /// A rate above one samples every key.
    pub fn with_rate(rate: f64) -> Self {
        Self::from_threshold((rate * Self::ALL.threshold as f64) as u64)
    }

    pub fn from_threshold(threshold: u64) -> Self {
        Self { threshold: threshold.min(Self::ALL.threshold) }
    }

    pub fn threshold(self) -> u64 {
        self.threshold
    }

    /// The fraction of all keys that is sampled.
    pub fn rate(self) -> f64 {
        self.threshold as f64 / Self::ALL.threshold as f64
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self::with_rate(self.rate() * factor)
    }

    /// Tests the hash's low 32 bits.
    #[inline(always)]
    pub fn contains(self, hash: u64) -> bool {
        u64::from(hash as u32) < self.threshold
    }

    /// Remixes the hash first, so that the sampled keys' hashes stay uniform in all bits. Needed when
    /// they go on to a sketch, a simulated cache or another sample.
    #[inline(always)]
    pub fn contains_remixed(self, hash: u64) -> bool {
        self.contains(hash.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::key;

    #[test]
    fn samples_are_nested_and_the_two_tests_are_independent() {
        let (large, small) = (KeySample::with_rate(0.2), KeySample::with_rate(0.2).scaled(0.5));
        let count = |test: &dyn Fn(u64) -> bool| (0..100_000).filter(|&number| test(key(number))).count();
        assert_eq!(count(&|hash| small.contains(hash) && !large.contains(hash)), 0);
        assert!((9500..10_500).contains(&count(&|hash| small.contains(hash))));
        assert!((1800..2200).contains(&count(&|hash| small.contains(hash) && large.contains_remixed(hash))));
        assert_eq!(KeySample::with_rate(f64::INFINITY), KeySample::ALL);
    }
}
