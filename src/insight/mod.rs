//! What an operator asks of a cache: would more memory help, what would LRU have hit, which keys are
//! hot, and who fills it. A thread of its own works it out from what the shards' taps report.

mod curve;
mod hot_keys;
mod prefixes;
mod recorder;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::learn::{Learner, Progress, Runtime};
use crate::policy::{Settings, Spec};
use crate::store::Seconds;
use crate::store::tap::{ALL_KEYS, Listener, Observation};
pub use curve::{Curve, MEMORY_FACTORS};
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

pub struct Findings {
    pub counts: Counts,
    /// The counts as each recent stretch with traffic began.
    pub history: VecDeque<(Seconds, Counts)>,
    pub curve: Curve,
    pub hot_keys: HotKeys,
    pub prefixes: Prefixes,
    recorder: Option<Recorder>,
    share: Arc<AtomicU64>,
}

impl Findings {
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
            }
            Observation::Totals { reads, misses, capacity, now } => {
                self.counts.reads += reads as f64;
                self.counts.misses += misses as f64;
                self.curve.count_real_misses(misses);
                self.curve.fit(capacity, now);
                self.hot_keys.age(now);
                self.publish_share();
                if self.history.back().is_none_or(|&(last, _)| now >= last + SECONDS_PER_POINT) {
                    self.history.drain(..self.history.len().saturating_sub(POINTS));
                    self.history.push_back((now, self.counts));
                }
            }
            Observation::Flushed => self.curve.flush(),
        }
    }

    fn publish_share(&self) {
        self.share.store(self.curve.share().max(self.recorder.as_ref().map_or(0, Recorder::share)), Relaxed);
    }
}

struct Analyst(Arc<Mutex<Findings>>);

impl Learner for Analyst {
    type Sample = Observation;
    const QUEUE_LENGTH: usize = 2048;

    fn learn(&mut self, _: usize, observations: &[Observation]) -> anyhow::Result<Progress> {
        let mut findings = self.0.lock();
        observations.iter().for_each(|observation| findings.observe(observation));
        Ok(Progress::Collected)
    }

    fn memory(&self) -> usize {
        let findings = self.0.lock();
        findings.curve.memory() + findings.hot_keys.memory()
    }
}

pub struct Insight {
    findings: Arc<Mutex<Findings>>,
    pub runtime: Runtime,
}

impl Insight {
    pub fn start(
        runtime: Runtime,
        policy: &'static Spec,
        settings: &Settings,
        memory: usize,
    ) -> anyhow::Result<(Self, Listener)> {
        let share = Arc::new(AtomicU64::new(ALL_KEYS));
        let findings = Arc::new(Mutex::new(Findings {
            counts: Counts::default(),
            history: VecDeque::new(),
            curve: Curve::new(policy, settings, memory as u64)?,
            hot_keys: HotKeys::default(),
            prefixes: Prefixes::default(),
            recorder: None,
            share: Arc::clone(&share),
        }));
        let link = runtime.start(Analyst(Arc::clone(&findings)))?;
        Ok((Self { findings, runtime }, Listener { link, share }))
    }

    pub fn findings(&self) -> MutexGuard<'_, Findings> {
        self.findings.lock()
    }

    /// Returns whether one was under way.
    pub fn stop_recording(&self) -> bool {
        self.findings().recorder.take().map(Recorder::finish).is_some()
    }

    pub fn start_recording(&self, recording: &Recording) -> anyhow::Result<()> {
        let mut findings = self.findings();
        findings.recorder =
            Some(Recorder::start(recording, self.runtime.counters().dropped_samples.clone())?);
        findings.publish_share();
        Ok(())
    }
}
