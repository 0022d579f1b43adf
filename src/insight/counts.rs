//! The running totals behind the figures over time. A figure for an interval comes from the difference of two.

pub const MEMORY_FACTORS: [f64; SIZES] = [0.25, 0.5, 1.0, 2.0, 4.0];
pub const SIZES: usize = 5;
/// The places of half, once and twice the memory.
pub const HALF: usize = 1;
pub const TODAY: usize = 2;
pub const TWICE: usize = 3;

/// A sample's LRU is a few percent too large or too small, which passes for a gain or a loss of up to this share of
/// the backend's time.
const LRU_SIZE_ERROR: f64 = 0.03;

/// An estimate from a sample.
#[derive(Clone, Copy, Default)]
pub struct Sum {
    pub value: f64,
    pub variance: f64,
}

impl Sum {
    pub fn add(&mut self, term: f64) {
        self.value += term;
        self.variance += term * term;
    }

    /// Two standard deviations.
    pub fn error(self) -> f64 {
        2.0 * self.variance.max(0.0).sqrt()
    }

    fn since(self, earlier: Self) -> Self {
        Self { value: self.value - earlier.value, variance: self.variance - earlier.variance }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub reads: f64,
    pub misses: f64,
    /// From misses to their fills.
    pub backend_seconds: f64,
    /// Against LRU.
    pub saved_seconds: Sum,
    pub lost_seconds: Sum,
    /// How many more misses than the real cache each memory factor would have had, and then LRU.
    pub extra_misses: [Sum; SIZES + 1],
}

impl Counts {
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            misses: self.misses - earlier.misses,
            backend_seconds: self.backend_seconds - earlier.backend_seconds,
            saved_seconds: self.saved_seconds.since(earlier.saved_seconds),
            lost_seconds: self.lost_seconds.since(earlier.lost_seconds),
            extra_misses: std::array::from_fn(|size| {
                self.extra_misses[size].since(earlier.extra_misses[size])
            }),
        }
    }

    pub fn hit_ratio(&self) -> f64 {
        1.0 - self.misses / self.reads
    }

    /// The backend seconds that LRU would have cost on top, and by how many that may be off.
    pub fn gain(&self) -> (f64, f64) {
        let (saved, lost) = (self.saved_seconds, self.lost_seconds);
        let size_error = (LRU_SIZE_ERROR * self.backend_seconds).min(saved.value + lost.value);
        (saved.value - lost.value, saved.error().hypot(lost.error()) + size_error)
    }

    pub fn simulated_misses(&self, miniature: usize) -> f64 {
        (self.misses + self.extra_misses[miniature].value).max(0.0)
    }
}
