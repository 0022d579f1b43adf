//! The miss-ratio curve and the LRU comparison, by miniature simulation (Waldspurger and others, USENIX ATC
//! 2017): a sample of the keys in a proportionally smaller cache has about the same miss ratio.

use super::Counts;
use crate::learn::Runtime;
use crate::policy::{self, Settings, Setup, SimCache, SimValue, Spec};
use crate::sketch::KeySample;
use crate::store::Seconds;
use crate::store::tap::{Action, Request};

pub const MEMORY_FACTORS: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];

/// A miniature halves its sampling rate above this many items, and doubles it below a quarter of that.
/// Those that model less memory hold proportionally fewer, or they would dominate the CPU time.
const MAX_ITEMS: usize = 3500;
/// The rate and depth of the token bucket for simulated requests.
const SIMULATED_PER_SECOND: i64 = 30_000;
const MAX_CREDIT: i64 = 1_500_000;
const SECONDS_BETWEEN_DOUBLINGS: Seconds = 10;

/// Counts of sampled misses: the prior of the bias correction, and the level at which its counts are
/// halved.
const FEW_MISSES: f64 = 500.0;
const MANY_MISSES: f64 = 10_000.0;

struct Miniature {
    cache: SimCache,
    learner: Runtime,
    factor: f64,
    sample: KeySample,
    /// The real cache's recent misses: exact, and as estimated from this sample. Their ratio corrects the
    /// sample's bias.
    real_misses: f64,
    sampled_real_misses: f64,
}

impl Miniature {
    fn new(policy: &Spec, settings: &Settings, factor: f64, capacity: u64) -> anyhow::Result<Self> {
        let learner = Runtime::inline();
        let factory = (policy.start)(&Setup { settings, shards: 1, runtime: &learner })?;
        Ok(Self {
            cache: SimCache::new(factory(0), (factor * capacity as f64) as u64),
            learner,
            factor,
            sample: KeySample::ALL,
            real_misses: 0.0,
            sampled_real_misses: 0.0,
        })
    }

    /// Returns the misses that the request represents, or `None` if its key is not sampled here.
    fn play(&mut self, &Request { hash, action, size, ttl, family, now, .. }: &Request) -> Option<f64> {
        if !self.sample.contains_remixed(hash) {
            return None;
        }
        let (cache, value) = (&mut self.cache, SimValue { size, family, ttl, fill_time: None });
        cache.advance_to(now);
        let is_miss = match action {
            Action::Hit => !cache.look_aside(hash, value),
            Action::Miss => !cache.get(hash),
            // Here the read hit, so the client would not have written.
            Action::Fill(_) if cache.contains(hash) => false,
            Action::Fill(fill_time) => {
                cache.set(hash, SimValue { fill_time, ..value });
                false
            }
            Action::Write => {
                cache.set(hash, value);
                false
            }
            Action::Delete => {
                cache.delete(hash);
                false
            }
        };
        self.sampled_real_misses += if action == Action::Miss { self.weight() } else { 0.0 };
        let prior = FEW_MISSES * self.weight();
        Some(if is_miss {
            self.weight() * (self.real_misses + prior) / (self.sampled_real_misses + prior)
        } else {
            0.0
        })
    }

    fn weight(&self) -> f64 {
        self.sample.rate().recip()
    }

    fn count_real_misses(&mut self, misses: u64) {
        self.real_misses += misses as f64;
        if self.real_misses > MANY_MISSES * self.weight() {
            self.real_misses /= 2.0;
            self.sampled_real_misses /= 2.0;
        }
    }

    fn fullness(&self) -> f64 {
        self.cache.residents().count() as f64 / (MAX_ITEMS as f64 * self.factor.min(1.0))
    }

    fn halve(&mut self) {
        self.sample = KeySample::from_threshold(self.sample.threshold().div_ceil(2));
        self.cache.retain(|hash| self.sample.contains_remixed(hash));
    }
}

pub struct Curve {
    /// One for each memory factor, and then LRU at today's memory.
    miniatures: Vec<Miniature>,
    /// The simulated policy.
    pub policy: &'static str,
    credit: i64,
    credited_at: Seconds,
    doubled_at: Seconds,
}

impl Curve {
    pub fn new(policy: &'static Spec, settings: &Settings, capacity: u64) -> anyhow::Result<Self> {
        let lru = policy::find("lru")?;
        let policy = if policy.is_costly { lru } else { policy };
        let settings = Settings { max_tracked_keys: Some(2 * MAX_ITEMS), ..settings.clone() };
        let plans = MEMORY_FACTORS.map(|factor| (policy, factor)).into_iter().chain([(lru, 1.0)]);
        let miniatures = plans.map(|(policy, factor)| Miniature::new(policy, &settings, factor, capacity));
        Ok(Self {
            miniatures: miniatures.collect::<anyhow::Result<_>>()?,
            policy: policy.name,
            credit: MAX_CREDIT,
            credited_at: 0,
            doubled_at: 0,
        })
    }

    /// Copies the keys of an earlier curve, to avoid a cold start.
    pub fn warm_from(&mut self, earlier: Self) {
        for (new, old) in self.miniatures.iter_mut().zip(earlier.miniatures) {
            let items = old.cache.residents();
            new.sample = old.sample;
            new.cache.resize(items.capacity());
            new.cache.advance_to(items.now());
            for slot in 0..items.count() {
                new.cache.set(
                    items.hash(slot),
                    SimValue { ttl: items.ttl(slot), ..SimValue::of_size(items.size(slot)) },
                );
            }
        }
    }

    pub fn sample(&self) -> KeySample {
        self.miniatures.iter().map(|miniature| miniature.sample).fold(KeySample::NONE, KeySample::max)
    }

    pub fn memory(&self) -> usize {
        self.miniatures
            .iter()
            .map(|Miniature { cache, learner, .. }| cache.memory() + cache.policy_memory() + learner.memory())
            .sum()
    }

    pub fn play(&mut self, request: &Request, counts: &mut Counts) {
        for (miniature, misses) in
            self.miniatures.iter_mut().zip(counts.misses_by_memory.iter_mut().chain([&mut counts.lru_misses]))
        {
            if let Some(missed) = miniature.play(request) {
                *misses += missed;
                self.credit -= 1;
            }
        }
    }

    pub fn count_real_misses(&mut self, misses: u64) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.count_real_misses(misses));
    }

    pub fn resize_item(&mut self, hash: u64, size: u32) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.cache.resize_item(hash, size));
    }

    pub fn flush(&mut self) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.cache.retain(|_| false));
    }

    /// Adjusts the sampling rates, to bound each miniature's memory and their total CPU time.
    pub fn fit(&mut self, capacity: u64, now: Seconds) {
        self.credit = MAX_CREDIT
            .min(self.credit + SIMULATED_PER_SECOND * i64::from(now.saturating_sub(self.credited_at)));
        self.credited_at = self.credited_at.max(now);
        let (widest, is_too_busy) = (self.sample(), self.credit < 0);
        let may_double = self.credit == MAX_CREDIT && now >= self.doubled_at + SECONDS_BETWEEN_DOUBLINGS;
        for miniature in &mut self.miniatures {
            if miniature.fullness() > 1.0 || (is_too_busy && miniature.sample == widest) {
                miniature.halve();
            } else if may_double && miniature.fullness() < 0.25 {
                (miniature.sample, self.doubled_at) = (miniature.sample.scaled(2.0), now);
            }
            miniature.cache.resize((miniature.factor * capacity as f64 * miniature.sample.rate()) as u64);
        }
        if is_too_busy {
            self.credit = SIMULATED_PER_SECOND;
        }
    }
}
