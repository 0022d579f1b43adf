//! Runs a learner, inline or on a thread, and keeps its metrics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Counter, IntCounter, IntGauge, Registry};

use super::{Learner, LearnerHandle, Progress, thread};

/// How long an import or export waits for the learner's lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Counters {
    pub runs: IntCounter,
    pub seconds: Counter,
    pub failures: IntCounter,
    pub dropped_samples: IntCounter,
    memory: IntGauge,
}

impl Counters {
    fn new() -> prometheus::Result<Self> {
        Ok(Self {
            runs: IntCounter::new("forecached_learner_runs_total", "Times a model was trained or run.")?,
            seconds: Counter::new("forecached_learner_seconds_total", "Time the learner spent working.")?,
            failures: IntCounter::new(
                "forecached_learner_failures_total",
                "Learner runs that failed, and left the last good model in place.",
            )?,
            dropped_samples: IntCounter::new(
                "forecached_learner_dropped_samples_total",
                "Samples dropped because the learner was behind.",
            )?,
            memory: IntGauge::new("learner_memory", "Exported with the other uses of memory.")?,
        })
    }

    /// Runs one piece of the learner's work, and contains its failure.
    fn supervise<L: Learner>(&self, learner: &mut L, work: impl FnOnce(&mut L) -> anyhow::Result<Progress>) {
        let started = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| work(learner)));
        match outcome.unwrap_or_else(|_| Err(anyhow!("it panicked"))) {
            Ok(Progress::Collected) => {}
            Ok(Progress::Ran) => self.runs.inc(),
            Err(error) => {
                self.failures.inc();
                // A learner that fails at every batch must not flood the log.
                if self.failures.get().is_power_of_two() {
                    tracing::warn!("the learner failed, and its last good model stays: {error:#}");
                }
            }
        }
        self.seconds.inc_by(started.elapsed().as_secs_f64());
        self.memory.set(learner.memory() as i64);
    }
}

/// The part of [`Learner`] that does not depend on its sample type.
trait ModelHolder: Send {
    fn export_model(&self) -> anyhow::Result<Vec<u8>>;
    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()>;
}

impl<L: Learner> ModelHolder for L {
    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        Learner::export_model(self)
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        Learner::import_model(self, bytes)
    }
}

/// Hosts the learner of one policy.
pub struct Runtime {
    /// The share of a core that a learner on its own thread may use; `None` runs it inline.
    cpu_budget: Option<f64>,
    thread_name: &'static str,
    counters: Counters,
    registry: Registry,
    learner: Mutex<Option<Arc<Mutex<dyn ModelHolder>>>>,
}

impl Runtime {
    /// The learner runs in the caller, at each full batch, and drops nothing.
    pub fn inline() -> Self {
        Self::new(None)
    }

    /// The learner runs on a low-priority thread, using at most `cpu_budget` of a core.
    pub fn background(cpu_budget: f64) -> Self {
        Self::new(Some(cpu_budget))
    }

    pub fn named(self, thread_name: &'static str) -> Self {
        Self { thread_name, ..self }
    }

    fn new(cpu_budget: Option<f64>) -> Self {
        let counters = Counters::new().expect("the metrics' names are valid");
        let runtime = Self {
            cpu_budget,
            thread_name: "learner",
            counters,
            registry: Registry::new(),
            learner: Mutex::new(None),
        };
        runtime.export(&runtime.counters.runs);
        runtime.export(&runtime.counters.seconds);
        runtime.export(&runtime.counters.failures);
        runtime.export(&runtime.counters.dropped_samples);
        runtime
    }

    /// Adds a policy's own metric to `/metrics`.
    pub fn export(&self, metric: &(impl Collector + Clone + 'static)) {
        self.registry.register(Box::new(metric.clone())).expect("a metric is exported once");
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The bytes that the learner takes.
    pub fn memory(&self) -> usize {
        self.counters.memory.get() as usize
    }

    /// Whether a batch is processed before its delivery returns.
    #[cfg(feature = "train")]
    pub fn is_inline(&self) -> bool {
        self.cpu_budget.is_none()
    }

    /// Empty if there is no learner, or it has learned nothing yet.
    pub fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        self.with_learner(|learner| learner.export_model())
    }

    pub fn import_model(&self, bytes: &[u8]) -> anyhow::Result<()> {
        if bytes.is_empty() { Ok(()) } else { self.with_learner(|learner| learner.import_model(bytes)) }
    }

    fn with_learner<T: Default>(
        &self,
        call: impl FnOnce(&mut dyn ModelHolder) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let Some(learner) = self.learner.lock().clone() else { return Ok(T::default()) };
        call(&mut *learner.try_lock_for(LOCK_TIMEOUT).context("the learner does not answer")?)
    }

    pub fn start<L: Learner>(&self, learner: L) -> anyhow::Result<LearnerHandle<L::Sample>> {
        let counters = self.counters.clone();
        counters.memory.set(learner.memory() as i64);
        let learner = Arc::new(Mutex::new(learner));
        *self.learner.lock() = Some(learner.clone());
        let Some(cpu_budget) = self.cpu_budget else {
            return Ok(LearnerHandle::new(move |shard, batch| {
                let learner = &mut *learner.lock();
                counters.supervise(learner, |learner| learner.learn(shard, batch));
                batch.clear();
                while learner.is_training() {
                    counters.supervise(learner, L::train_step);
                }
            }));
        };
        let (sender, batches) = mpsc::sync_channel::<(usize, Vec<L::Sample>)>(L::QUEUE_LENGTH);
        let dropped = counters.dropped_samples.clone();
        thread::spawn(self.thread_name, batches, L::POLL_INTERVAL, cpu_budget, move |batch| {
            let learner = &mut *learner.lock();
            match batch {
                Some((shard, batch)) => counters.supervise(learner, |learner| learner.learn(shard, &batch)),
                None => counters.supervise(learner, L::train_step),
            }
            learner.is_training()
        })
        .context("cannot start the learner's thread")?;
        Ok(LearnerHandle::new(move |shard, batch| {
            let samples = batch.len();
            if sender.try_send((shard, std::mem::replace(batch, Vec::with_capacity(samples)))).is_err() {
                dropped.inc_by(samples as u64);
            }
        }))
    }
}
