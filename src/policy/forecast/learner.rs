//! Follows a sample of the keys, cached or not, for several times as long as the cache could keep
//! them. So it learns of reads that come long after an eviction, as in a long loop.

use std::sync::Arc;

use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::class::Class;
use super::clock::{AGES, LAP, Ticks, age_or_zero};
use super::families::{Census, Families, NUMBERED};
use super::hazards::Hazards;
use super::worth::Model;
use crate::learn::{Learner, Progress, Published};
use crate::policy::ForecastTuning;

/// Keys followed for each item that the cache holds, before sampling.
const HORIZON: f32 = 10.0;
/// Of the cache's size, what the waits may take.
const MEMORY_SHARE: f32 = 0.02;
const FEWEST_WAITS: f32 = 100.0;
const LAPS_PER_MODEL: f32 = 0.25;
const FEWEST_REQUESTS_PER_MODEL: f32 = 500.0;
const HALF_LIFE_IN_LAPS: f32 = 40.0;

#[derive(Clone, Copy)]
pub struct SampledKey {
    id: u32,
    /// The least share that samples this key, as [`coarse`] gives it.
    draw: u16,
}

/// Keeps the order of shares, to about one part in 256.
fn coarse(share: u32) -> u16 {
    ((share as f32).to_bits() >> 15) as u16
}

impl SampledKey {
    #[inline(always)]
    pub fn of(hash: u64, share: u32) -> Option<Self> {
        ((hash as u32) < share).then(|| Self { id: (hash >> 32) as u32, draw: coarse(hash as u32) })
    }
}

#[derive(Clone, Copy)]
pub struct Access {
    pub key: SampledKey,
    pub now: Ticks,
    pub class: Class,
    pub is_read: bool,
    pub seconds: u32,
    /// In seconds.
    pub expires: u32,
    /// Of the key's family, if the access is a write.
    pub signature: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct Status {
    pub now: Ticks,
    pub seconds: u32,
    /// The whole cache's size.
    pub items: f32,
    pub bytes: f32,
}

#[derive(Clone, Copy)]
pub enum Sample {
    Access(Access),
    Deleted { key: SampledKey, now: Ticks },
    Status(Status),
}

/// A key's wait for its next read.
#[derive(Clone, Copy)]
struct Wait {
    id: u32,
    draw: u16,
    class: Class,
    began: Ticks,
    expires: u32,
}

fn spread(id: u32) -> u64 {
    u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

/// What a snapshot holds, as JSON.
#[derive(Deserialize, Serialize)]
struct Knowledge {
    families: Vec<u32>,
    counts: Vec<(usize, [[f32; 3]; AGES])>,
}

pub struct Forecaster {
    waits: HashTable<Wait>,
    hazards: Hazards,
    census: Census,
    /// Every wait's exposure is counted up to here.
    counted_until: Option<Ticks>,
    most_waits: usize,
    tuning: ForecastTuning,
    published: Arc<Published<Model>>,
}

impl Forecaster {
    pub fn new(tuning: ForecastTuning, published: Arc<Published<Model>>) -> Self {
        let (waits, hazards, census) = Default::default();
        Self { waits, hazards, census, counted_until: None, most_waits: 0, tuning, published }
    }

    /// Counts the time that a wait has lasted since it was last counted, and returns its age.
    fn expose(hazards: &mut Hazards, wait: &Wait, counted_until: Ticks, now: Ticks) -> Ticks {
        let age = age_or_zero(wait.began, now);
        hazards.expose(wait.class, age_or_zero(wait.began, counted_until).min(age), age);
        age
    }

    /// Ends the key's wait, if it has one. `read_at` is the second of the read that ends it.
    fn end_wait(&mut self, key: SampledKey, now: Ticks, read_at: Option<u32>) {
        let Ok(found) = self.waits.find_entry(spread(key.id), |wait| wait.id == key.id) else { return };
        let (wait, _) = found.remove();
        let age = Self::expose(&mut self.hazards, &wait, self.counted_until.unwrap_or(now), now);
        match read_at {
            Some(seconds) if seconds < wait.expires => self.hazards.count_read(wait.class, age),
            _ => self.hazards.count_end(wait.class, age),
        }
    }

    fn access(&mut self, access: &Access) {
        let &Access { key, now, class, expires, .. } = access;
        let is_read = access.is_read || !self.tuning.use_deletes;
        self.end_wait(key, now, is_read.then_some(access.seconds));
        if self.waits.len() < self.most_waits {
            let wait = Wait { id: key.id, draw: key.draw, class, began: now, expires };
            self.waits.insert_unique(spread(key.id), wait, |wait| spread(wait.id));
        }
        if let Some(family) = access.signature.and_then(|signature| self.census.record(signature)) {
            self.hazards.forget_family(family);
            self.waits.retain(|wait| wait.class.family() != family);
        }
    }

    fn refit(&mut self, status: &Status) {
        let counted_until = self.counted_until.replace(status.now).unwrap_or(status.now);
        let horizon = status.items * HORIZON;
        let affordable = (status.bytes * MEMORY_SHARE / size_of::<Wait>() as f32).max(FEWEST_WAITS);
        self.most_waits = horizon.min(affordable).min(self.tuning.sampled_keys as f32) as usize;
        let sampled_share = (self.most_waits as f32 / horizon * u32::MAX as f32) as u32;

        let (hazards, mut ages) = (&mut self.hazards, Vec::with_capacity(self.waits.len()));
        self.waits.retain(|wait| {
            // A key that is no longer sampled may have been read unseen.
            if wait.draw > coarse(sampled_share) {
                return false;
            }
            let age = Self::expose(hazards, wait, counted_until, status.now);
            if wait.expires <= status.seconds {
                hazards.count_end(wait.class, age);
                return false;
            }
            ages.push(age);
            true
        });
        // The oldest make room for the keys of the next round.
        let kept = self.most_waits - self.most_waits / 16;
        if ages.len() > kept {
            let oldest = *ages.select_nth_unstable(kept - self.most_waits / 16).1;
            self.waits.retain(|wait| age_or_zero(wait.began, status.now) < oldest);
            self.waits.shrink_to(self.most_waits, |wait| spread(wait.id));
        }

        let families = self.census.families.clone();
        self.published.publish(Model { curves: self.hazards.curves(), families, sampled_share });
        let laps = age_or_zero(counted_until, status.now) as f32 / LAP as f32;
        self.hazards.fade((-laps / HALF_LIFE_IN_LAPS).exp2());
    }
}

impl Learner for Forecaster {
    type Sample = Sample;

    fn learn(&mut self, _: usize, samples: &[Sample]) -> anyhow::Result<Progress> {
        let mut progress = Progress::Collected;
        for sample in samples {
            match sample {
                Sample::Access(access) => self.access(access),
                &Sample::Deleted { key, now } => self.end_wait(key, now, None),
                Sample::Status(status) => {
                    let every =
                        (LAP as f32 * LAPS_PER_MODEL.max(FEWEST_REQUESTS_PER_MODEL / status.items)) as Ticks;
                    if self
                        .counted_until
                        .is_none_or(|last| (status.now.wrapping_sub(last) as i32).unsigned_abs() >= every)
                    {
                        self.refit(status);
                        progress = Progress::Ran;
                    }
                }
            }
        }
        Ok(progress)
    }

    fn memory(&self) -> usize {
        self.waits.allocation_size() + self.hazards.memory() + self.census.memory()
    }

    fn knowledge(&self) -> anyhow::Result<Vec<u8>> {
        Ok(serde_json::to_vec(&Knowledge {
            families: self.census.families.0.clone(),
            counts: self.hazards.counts(),
        })?)
    }

    fn recall(&mut self, knowledge: &[u8]) -> anyhow::Result<()> {
        let Knowledge { mut families, counts } = serde_json::from_slice(knowledge)?;
        families.truncate(NUMBERED);
        (self.hazards, self.census.families) = (Hazards::from_counts(&counts), Families(families));
        self.waits.clear();
        self.published.publish(Model {
            curves: self.hazards.curves(),
            families: self.census.families.clone(),
            sampled_share: 0,
        });
        Ok(())
    }
}
