//! A shard's link to the learner: it sends the accesses of sampled keys, and receives models.

use super::clock::{PERIOD, Ticks};
use super::density::{Curve, Model};
use super::groups::Profile;
use super::learner::{Access, Sample, SampledKey, Status};
use super::params::ForecastParams;
use super::record::Record;
use super::scale::Scale;
use crate::learn::{LearnerHandle, SampleBuffer, Subscription};
use crate::policy::Residents;

const BATCH: usize = 32;
/// How often a shard tells the learner the time, however few of its keys are sampled.
const REPORT_EVERY: Ticks = PERIOD / 16;

pub struct Reporter {
    model: Subscription<Model>,
    samples: SampleBuffer<Sample>,
    reported: Ticks,
    params: ForecastParams,
}

impl Reporter {
    pub fn new(
        learner: &LearnerHandle<Sample>,
        shard: usize,
        model: Subscription<Model>,
        params: ForecastParams,
    ) -> Self {
        Self { model, samples: learner.sample_buffer(shard, BATCH), reported: 0, params }
    }

    pub fn memory(&self) -> usize {
        self.samples.memory()
    }

    /// Empty before the first model.
    #[inline(always)]
    pub fn curves(&mut self) -> &[Curve] {
        self.model.get().map_or(&[], |model| &model.curves)
    }

    pub fn profiles(&mut self) -> &[Profile] {
        self.model.get().map_or(&[], |model| &model.profiles)
    }

    #[inline(always)]
    pub fn sampled(&mut self, hash: u64) -> Option<SampledKey> {
        SampledKey::of(hash, self.model.get()?.sample)
    }

    pub fn report_access(
        &mut self,
        key: SampledKey,
        record: Record,
        ttl: Option<u32>,
        is_read: bool,
        seconds: u32,
    ) {
        let expires =
            ttl.filter(|_| self.params.use_time_left).map_or(u32::MAX, |ttl| seconds.saturating_add(ttl));
        let (now, group, class) = (record.accessed, record.group(), record.class());
        self.samples.push(Sample::Access(Access { key, now, group, class, is_read, seconds, expires }));
    }

    pub fn report_deletion(&mut self, hash: u64, now: Ticks) {
        if let Some(key) = self.sampled(hash).filter(|_| self.params.use_deletes) {
            self.samples.push(Sample::Deleted { key, now });
        }
    }

    #[inline(always)]
    pub fn report_status_if_due(&mut self, now: Ticks, scale: &Scale, residents: &dyn Residents) {
        if now.wrapping_sub(self.reported) >= REPORT_EVERY {
            self.reported = now;
            let (items, bytes) = (scale.items, scale.bytes as f32);
            self.samples.push(Sample::Status(Status { now, seconds: residents.now(), items, bytes }));
            self.samples.flush();
        }
    }
}
