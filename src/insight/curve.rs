//! Other sizes of the cache, and LRU, by miniature simulation (Waldspurger and others, USENIX ATC 2017): a sample of
//! the keys in a proportionally smaller cache has about the same miss ratio.
//!
//! Only the differences from the real cache are counted. So a hot key that always misses adds no error, whether or not
//! it is sampled.

use super::counts::{Counts, HALF, MEMORY_FACTORS, SIZES};
use super::gain::Gain;
use super::refills::{MissCost, Refills};
use crate::learn::Runtime;
use crate::policy::{self, Settings, Setup, SimCache, SimValue, Spec};
use crate::sketch::KeySample;
use crate::store::Seconds;
use crate::store::tap::{Action, Capacity, Request};

const LRU: usize = SIZES;

/// A miniature halves its sampling rate above this many items, and doubles it below a quarter of that.
/// Those that model less memory hold proportionally fewer, or they would dominate the CPU time.
const MAX_ITEMS: usize = 3500;
/// The rate and depth of the token bucket for simulated requests.
const SIMULATED_PER_SECOND: i64 = 20_000;
const MAX_CREDIT: i64 = 1_500_000;
const SECONDS_BETWEEN_DOUBLINGS: Seconds = 10;

/// Counts of sampled fills: the prior of the bias correction, and the level at which its counts are
/// halved.
const FEW_FILLS: f64 = 500.0;
const MANY_FILLS: f64 = 10_000.0;

struct Miniature {
    cache: SimCache,
    learner: Runtime,
    factor: f64,
    sample: KeySample,
    /// The real cache's recent fills: exact, and as estimated from this sample. Their ratio corrects the
    /// sample's bias.
    fills: f64,
    sampled_fills: f64,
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
            fills: 0.0,
            sampled_fills: 0.0,
        })
    }

    /// `None` if the key is not sampled here.
    fn holds(&mut self, request: &Request) -> Option<bool> {
        self.sample.contains_remixed(request.hash).then(|| {
            self.cache.advance_to(request.now);
            self.cache.contains(request.hash)
        })
    }

    /// Plays what the client would have sent to this cache. Returns how many more misses that has than the real one.
    fn play(&mut self, request: &Request, is_held: bool, is_repeat: bool, cost: MissCost) -> f64 {
        let &Request { hash, action, size, ttl, family, .. } = request;
        let (cache, value) = (&mut self.cache, SimValue { size, family, ttl, fill_time: None });
        match action {
            Action::Hit => _ = cache.look_aside(hash, SimValue { fill_time: cost.fill_time(), ..value }),
            // After a hit, the client would neither have asked again nor written.
            Action::Miss if is_held && is_repeat => {}
            Action::Fill(_) if is_held => {}
            Action::Miss => _ = cache.get(hash),
            Action::Fill(time) => {
                cache.set(hash, SimValue { fill_time: time.map(|time| time.took), ..value })
            }
            Action::Write => cache.set(hash, value),
            Action::Delete => cache.delete(hash),
            Action::Conflict => _ = cache.get(hash),
        }
        self.sampled_fills += if matches!(action, Action::Fill(_)) { self.weight() } else { 0.0 };
        match action {
            Action::Hit if !is_held => cost.misses(),
            Action::Miss if is_held => -1.0,
            _ => 0.0,
        }
    }

    /// How many keys each sampled one represents.
    fn corrected_weight(&self) -> f64 {
        let prior = FEW_FILLS * self.weight();
        self.weight() * (self.fills + prior) / (self.sampled_fills + prior)
    }

    fn weight(&self) -> f64 {
        self.sample.rate().recip()
    }

    fn count_fills(&mut self, fills: u64) {
        self.fills += fills as f64;
        if self.fills > MANY_FILLS * self.weight() {
            self.fills /= 2.0;
            self.sampled_fills /= 2.0;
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
    /// Whether the real cache's policy is.
    pub is_lru: bool,
    refills: Refills,
    credit: i64,
    credited_at: Seconds,
    doubled_at: Seconds,
}

impl Curve {
    pub fn new(policy: &'static Spec, settings: &Settings, capacity: u64) -> anyhow::Result<Self> {
        let lru = policy::find("lru")?;
        let (is_lru, policy) = (policy.name == lru.name, if policy.is_costly { lru } else { policy });
        let settings = Settings { max_tracked_keys: Some(2 * MAX_ITEMS), ..settings.clone() };
        let plans = MEMORY_FACTORS.map(|factor| (policy, factor)).into_iter().chain([(lru, 1.0)]);
        let miniatures = plans.map(|(policy, factor)| Miniature::new(policy, &settings, factor, capacity));
        Ok(Self {
            miniatures: miniatures.collect::<anyhow::Result<_>>()?,
            policy: policy.name,
            is_lru,
            refills: Refills::default(),
            credit: MAX_CREDIT,
            credited_at: 0,
            doubled_at: 0,
        })
    }

    /// Copies the keys of an earlier curve, to avoid a cold start.
    pub fn warm_from(&mut self, earlier: Self) {
        self.refills = earlier.refills;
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
            .sum::<usize>()
            + self.refills.memory()
    }

    pub fn play(&mut self, request: &Request, counts: &mut Counts, gain: &mut Gain) {
        if !self.sample().contains_remixed(request.hash) {
            return;
        }
        let (mut repeats, mut cost) = Default::default();
        match request.action {
            Action::Hit => cost = self.refills.cost_of(request),
            Action::Miss => repeats = self.refills.record_miss(request),
            Action::Fill(_) => {
                let was_evicted =
                    self.miniatures.iter_mut().any(|miniature| miniature.holds(request) == Some(true));
                self.refills.record_fill(request, was_evicted);
            }
            Action::Write | Action::Delete | Action::Conflict => {}
        }
        for (number, miniature) in self.miniatures.iter_mut().enumerate() {
            let Some(is_held) = miniature.holds(request) else { continue };
            let weight = miniature.corrected_weight();
            let extra = weight * miniature.play(request, is_held, repeats > 0, cost);
            counts.extra_misses[number].add(extra);
            // Repeated misses are sampled together, so they vary as one term does.
            counts.extra_misses[number].variance += 2.0 * f64::from(repeats) * extra * extra;
            if number == LRU && !self.is_lru {
                gain.record(request, is_held, weight, cost.seconds);
            }
            self.credit -= 1;
        }
    }

    pub fn count_fills(&mut self, fills: u64) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.count_fills(fills));
    }

    /// Whether half the memory has been full, so that its misses are those of a long run.
    pub fn has_filled_half(&self) -> bool {
        let items = self.miniatures[HALF].cache.residents();
        items.used() > items.capacity() / 10 * 9
    }

    pub fn resize_item(&mut self, hash: u64, size: u32) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.cache.resize_item(hash, size));
    }

    pub fn flush(&mut self) {
        self.miniatures.iter_mut().for_each(|miniature| miniature.cache.retain(|_| false));
    }

    /// Adjusts the sampling rates, to bound each miniature's memory and their total CPU time.
    pub fn fit(&mut self, capacity: Capacity, now: Seconds) {
        self.credit = MAX_CREDIT
            .min(self.credit + SIMULATED_PER_SECOND * i64::from(now.saturating_sub(self.credited_at)));
        self.credited_at = self.credited_at.max(now);
        let (widest, is_too_busy) = (self.sample(), self.credit < 0);
        let may_double = self.credit == MAX_CREDIT && now >= self.doubled_at + SECONDS_BETWEEN_DOUBLINGS;
        for (number, miniature) in self.miniatures.iter_mut().enumerate() {
            if miniature.fullness() > 1.0 || (is_too_busy && miniature.sample == widest) {
                miniature.halve();
            } else if may_double && miniature.fullness() < 0.25 {
                (miniature.sample, self.doubled_at) = (miniature.sample.scaled(2.0), now);
            }
            let capacity = if number == LRU { capacity.with_lru } else { capacity.bytes };
            miniature.cache.resize((miniature.factor * capacity as f64 * miniature.sample.rate()) as u64);
        }
        if is_too_busy {
            self.credit = SIMULATED_PER_SECOND;
        }
    }
}
