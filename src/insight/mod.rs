//! Live analysis for operators: the miss-ratio curve, the LRU comparison, hot keys and memory by prefix. A
//! background thread computes them from the shards' samples.

mod breakdown;
mod curve;
mod families;
mod hot_keys;
mod prefixes;
mod recorder;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::learn::{Learner, Progress, Runtime};
use crate::policy::{Settings, Spec};
use crate::sketch::KeySample;
use crate::store::Seconds;
use crate::store::tap::{Listener, Observation};
pub use breakdown::Breakdown;
pub use curve::{Curve, MEMORY_FACTORS};
pub use families::FamilyReport;
use families::FamilyStats;
use hot_keys::HotKeys;
pub use prefixes::PrefixReport;
use prefixes::Prefixes;
use recorder::Recorder;
pub use recorder::Recording;

const SECONDS_PER_POINT: Seconds = 2;
/// Ten minutes.
const POINTS: usize = 300;

/// Since the start. The simulated misses are estimates.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub reads: f64,
    pub misses: f64,
    pub lru_misses: f64,
    pub misses_by_memory: [f64; MEMORY_FACTORS.len()],
}

pub struct Report {
    pub counts: Counts,
    /// The counts at the start of each recent interval with traffic.
    pub history: VecDeque<(Seconds, Counts)>,
    pub curve: Curve,
    pub hot_keys: HotKeys,
    prefixes: Prefixes,
    pub families: FamilyStats,
    recorder: Option<Recorder>,
    threshold: Arc<AtomicU64>,
}

impl Report {
    pub fn breakdown(&self) -> Breakdown {
        Breakdown { families: self.families.counts(), prefixes: self.prefixes.counts() }
    }

    fn observe(&mut self, observation: &Observation) {
        match *observation {
            Observation::Sampled(request) => {
                self.curve.play(&request, &mut self.counts);
                if let Some(finished) = self.recorder.take_if(|recorder| !recorder.record(&request)) {
                    finished.finish();
                }
            }
            Observation::Drawn { ref key, action, size, weight } => {
                self.hot_keys.record(key, weight);
                self.prefixes.record(key, action, size, weight);
                self.families.record(key, action, size, weight);
            }
            Observation::Evicted { ref key, idle } => self.families.record_eviction(key, idle),
            Observation::Totals { reads, misses, capacity, now } => {
                self.counts.reads += reads as f64;
                self.counts.misses += misses as f64;
                self.curve.count_real_misses(misses);
                self.curve.fit(capacity, now);
                self.hot_keys.age(now);
                self.publish_sample();
                if self.history.back().is_none_or(|&(last, _)| now >= last + SECONDS_PER_POINT) {
                    self.history.drain(..self.history.len().saturating_sub(POINTS));
                    self.history.push_back((now, self.counts));
                }
            }
            Observation::Resized { hash, size } => self.curve.resize_item(hash, size),
            Observation::Flushed => self.curve.flush(),
        }
    }

    fn publish_sample(&self) {
        let recorded = self.recorder.as_ref().map_or(KeySample::NONE, Recorder::sample);
        self.threshold.store(self.curve.sample().max(recorded).threshold(), Relaxed);
    }
}

struct Analyzer(Arc<Mutex<Report>>);

impl Learner for Analyzer {
    type Sample = Observation;
    const QUEUE_LENGTH: usize = 2048;
    const POLL_INTERVAL: Duration = Duration::from_millis(10);

    fn learn(&mut self, _: usize, observations: &[Observation]) -> anyhow::Result<Progress> {
        let mut report = self.0.lock();
        observations.iter().for_each(|observation| report.observe(observation));
        Ok(Progress::Collected)
    }

    fn memory(&self) -> usize {
        let report = self.0.lock();
        report.curve.memory() + report.hot_keys.memory()
    }
}

pub struct Insight {
    report: Arc<Mutex<Report>>,
    pub runtime: Runtime,
}

impl Insight {
    pub fn start(
        runtime: Runtime,
        policy: &'static Spec,
        settings: &Settings,
        memory: usize,
    ) -> anyhow::Result<(Self, Listener)> {
        let threshold = Arc::new(AtomicU64::new(KeySample::ALL.threshold()));
        let report = Arc::new(Mutex::new(Report {
            counts: Counts::default(),
            history: VecDeque::new(),
            curve: Curve::new(policy, settings, memory as u64)?,
            hot_keys: HotKeys::default(),
            prefixes: Prefixes::default(),
            families: FamilyStats::default(),
            recorder: None,
            threshold: Arc::clone(&threshold),
        }));
        let link = runtime.start(Analyzer(Arc::clone(&report)))?;
        Ok((Self { report, runtime }, Listener { link, threshold }))
    }

    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock()
    }

    /// Returns whether one was under way.
    pub fn stop_recording(&self) -> bool {
        self.report().recorder.take().map(Recorder::finish).is_some()
    }

    pub fn start_recording(&self, recording: &Recording) -> anyhow::Result<()> {
        let mut report = self.report();
        report.recorder = Some(Recorder::start(recording, self.runtime.counters().dropped_samples.clone())?);
        report.publish_sample();
        Ok(())
    }
}
