//! Live analysis for operators: backend time and the gain over LRU, the miss-ratio curve, hot keys, and traffic and
//! memory by family. A background thread computes them from the shards' samples.

pub mod advice;
mod breakdown;
pub mod client_compression;
mod counts;
mod curve;
mod families;
mod gain;
mod heavy_hitters;
mod prefixes;
mod recorder;
mod refills;
mod report;
pub mod sizing;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::learn::{Learner, Progress, Runtime};
use crate::policy::{Settings, Spec};
use crate::sketch::KeySample;
use crate::store::tap::{Listener, Observation};
pub use breakdown::Breakdown;
pub use counts::{Counts, MEMORY_FACTORS};
pub use curve::Curve;
pub use families::FamilyReport;
pub use heavy_hitters::HeavyHitters;
pub use prefixes::PrefixReport;
use recorder::Recorder;
pub use recorder::Recording;
pub use report::Report;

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
        self.0.lock().memory()
    }
}

pub struct Insight {
    report: Arc<Mutex<Report>>,
    pub runtime: Runtime,
    pub trials: Mutex<client_compression::Schedule>,
}

impl Insight {
    pub fn start(
        runtime: Runtime,
        policy: &'static Spec,
        settings: &Settings,
        memory: usize,
    ) -> anyhow::Result<(Self, Listener)> {
        let threshold = Arc::new(AtomicU64::new(KeySample::ALL.threshold()));
        let curve = Curve::new(policy, settings, memory as u64)?;
        let report = Arc::new(Mutex::new(Report::new(curve, Arc::clone(&threshold))));
        let link = runtime.start(Analyzer(Arc::clone(&report)))?;
        Ok((Self { report, runtime, trials: Mutex::default() }, Listener { link, threshold }))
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
