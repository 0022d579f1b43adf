//! Draws from a Zipf distribution in constant time and memory, by Hörmann and Derflinger's
//! rejection-inversion.

pub struct Zipf {
    keys: f64,
    alpha: f64,
    /// The range of the area under the hat function.
    from: f64,
    to: f64,
}

impl Zipf {
    pub fn new(keys: u64, alpha: f64) -> Self {
        let zipf = Self { keys: keys.max(1) as f64, alpha, from: 0.0, to: 0.0 };
        Self { from: zipf.area(1.5) - 1.0, to: zipf.area(zipf.keys + 0.5), ..zipf }
    }

    /// A rank, from 0 for the most popular key.
    pub fn sample(&self, random: &mut fastrand::Rng) -> u64 {
        loop {
            let area = self.from + random.f64() * (self.to - self.from);
            let point = self.point(area);
            let rank = point.round().clamp(1.0, self.keys);
            if point >= rank || area >= self.area(rank + 0.5) - rank.powf(-self.alpha) {
                return rank as u64 - 1;
            }
        }
    }

    /// The integral of `x` to the power of `-alpha`, from 1 to `point`.
    fn area(&self, point: f64) -> f64 {
        let power = 1.0 - self.alpha;
        if power == 0.0 { point.ln() } else { (power * point.ln()).exp_m1() / power }
    }

    /// The inverse of [`Self::area`].
    fn point(&self, area: f64) -> f64 {
        let power = 1.0 - self.alpha;
        if power == 0.0 { area.exp() } else { ((power * area).max(-1.0).ln_1p() / power).exp() }
    }
}
