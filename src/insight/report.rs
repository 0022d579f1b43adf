//! Passes each observation to the analyses, and keeps their history.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::families::FamilyStats;
use super::gain::Gain;
use super::prefixes::Prefixes;
use super::recorder::Recorder;
use super::sizing::MissCounters;
use super::{Breakdown, Counts, Curve, HeavyHitters};
use crate::sketch::KeySample;
use crate::store::Seconds;
use crate::store::tap::Observation;
use crate::time;

const SECONDS_PER_POINT: Seconds = 2;
/// Ten minutes.
const POINTS: usize = 300;
/// How long a request may take to get here from its shard.
const MAX_SAMPLE_DELAY: Duration = Duration::from_millis(200);

pub struct Report {
    /// Since the start.
    pub counts: Counts,
    /// The counts at the start of each recent interval with traffic.
    pub history: VecDeque<(Seconds, Counts)>,
    pub curve: Curve,
    miss_counters: MissCounters,
    gain: Gain,
    pub keys_by_requests: HeavyHitters,
    pub keys_by_bytes: HeavyHitters,
    prefixes: Prefixes,
    pub families: FamilyStats,
    pub(super) recorder: Option<Recorder>,
    threshold: Arc<AtomicU64>,
}

impl Report {
    /// It tells the shards through `threshold` which keys to sample.
    pub(super) fn new(curve: Curve, threshold: Arc<AtomicU64>) -> Self {
        Self {
            counts: Counts::default(),
            history: VecDeque::new(),
            curve,
            miss_counters: MissCounters::default(),
            gain: Gain::default(),
            keys_by_requests: HeavyHitters::of_draws(),
            keys_by_bytes: HeavyHitters::of_draws(),
            prefixes: Prefixes::default(),
            families: FamilyStats::default(),
            recorder: None,
            threshold,
        }
    }

    pub(super) fn memory(&self) -> usize {
        let history = self.history.capacity() * size_of::<(Seconds, Counts)>();
        self.curve.memory()
            + self.gain.memory()
            + self.keys_by_requests.memory()
            + self.keys_by_bytes.memory()
            + history
    }

    pub fn breakdown(&mut self) -> Breakdown {
        Breakdown { families: self.families.counts(), prefixes: self.prefixes.counts() }
    }

    /// Since when, and the counts. That is the last ten minutes with traffic, or the later half of a shorter run, in
    /// which the cold start has less part.
    pub fn recent(&mut self) -> (Seconds, Counts) {
        self.settle_gains(time::now());
        let len = self.history.len();
        let (start, counts) =
            self.history.get((len / 2).min(POINTS - len)).filter(|_| len > 4).copied().unwrap_or_default();
        (start, self.counts.since(&counts))
    }

    pub fn miss_counters(&mut self) -> MissCounters {
        self.miss_counters.advance_to(&self.counts);
        self.miss_counters
    }

    pub(super) fn observe(&mut self, observation: &Observation) {
        match *observation {
            Observation::Sampled(request) => {
                self.curve.play(&request, &mut self.counts, &mut self.gain);
                if let Some(finished) = self.recorder.take_if(|recorder| !recorder.record(&request)) {
                    finished.finish();
                }
            }
            Observation::Drawn(ref drawn) => {
                self.keys_by_requests.record(&drawn.key, drawn.weight);
                if drawn.len > 0 {
                    self.keys_by_bytes.record(&drawn.key, drawn.weight * f64::from(drawn.len));
                }
                self.prefixes.record(drawn);
                self.families.record(drawn);
            }
            Observation::Evicted(ref evicted) => self.families.record_eviction(evicted),
            Observation::Totals(totals, capacity, now) => {
                self.counts.reads += totals.reads as f64;
                self.counts.misses += totals.misses as f64;
                self.counts.backend_seconds += totals.backend_micros as f64 / 1e6;
                self.curve.count_fills(totals.fills);
                self.curve.fit(capacity, now);
                self.publish_sample();
                self.advance_to(now);
            }
            Observation::Resized { hash, size } => self.curve.resize_item(hash, size),
            Observation::Flushed => self.curve.flush(),
        }
    }

    fn advance_to(&mut self, now: Seconds) {
        self.keys_by_requests.age(now);
        self.keys_by_bytes.age(now);
        if self.history.back().is_none_or(|&(last, _)| now >= last + SECONDS_PER_POINT) {
            self.settle_gains(time::now());
            self.history.drain(..self.history.len().saturating_sub(POINTS - 1));
            self.history.push_back((now, self.counts));
        }
    }

    pub(super) fn settle_gains(&mut self, now: Instant) {
        self.gain.settle(|deadline| deadline + MAX_SAMPLE_DELAY <= now);
        for difference in self.gain.settled.drain(..) {
            let Counts { saved_seconds, lost_seconds, .. } = &mut self.counts;
            if difference.seconds > 0.0 { saved_seconds } else { lost_seconds }.add(difference.seconds.abs());
            self.families.record_difference(difference);
        }
    }

    pub(super) fn publish_sample(&self) {
        let recorded = self.recorder.as_ref().map_or(KeySample::NONE, Recorder::sample);
        self.threshold.store(self.curve.sample().max(recorded).threshold(), Relaxed);
    }
}
