//! Judges each batch of requests with the latest model, and trains when a window is full.

use std::sync::Arc;

use super::history::History;
use super::model::{Model, TRAINING_BYTES_PER_ROW};
use super::window::Window;
use super::{Access, labels};
use crate::learn::{Learner, Progress};
use crate::policy::hr_cache_tuning::HrCacheTuning;
use crate::policy::verdicts::{Extent, Mailbox, Verdict};

/// Keys whose cache misses overlap.
const PREFETCHED: usize = 16;
/// A window whose keys all fit in the cache ends at this many requests for each item it could hold.
const MOST_REQUESTS_PER_ITEM: f64 = 16.0;
/// Keeps the times of two windows within 32 bits.
const LONGEST_WINDOW: f64 = 1e9;
/// The half-life of a key's frequency, in requests for each item of the cache.
const HALF_LIFE: usize = 4;

pub struct Judge {
    tuning: HrCacheTuning,
    mailboxes: Vec<Arc<Mailbox>>,
    /// Requests so far, in all shards. Every gap is measured on this clock.
    now: u32,
    history: History,
    window: Window,
    previous: Option<Window>,
    model: Option<Model>,
    /// The most rows that a training has had. Their room stays charged between trainings.
    most_trained: usize,
    /// A friendly verdict would change nothing, so it is not sent.
    averse: Vec<Verdict>,
}

impl Judge {
    pub fn new(tuning: HrCacheTuning, mailboxes: Vec<Arc<Mailbox>>) -> Self {
        Self {
            mailboxes,
            now: 0,
            history: History::new(),
            window: Window::new(tuning.samples),
            previous: None,
            model: None,
            most_trained: 0,
            averse: Vec::new(),
            tuning,
        }
    }

    fn window_is_full(&self, cache: Extent) -> bool {
        let longest = self.tuning.window * MOST_REQUESTS_PER_ITEM * cache.items_when_full as f64;
        self.window.length as usize >= self.tuning.samples
            && (self.window.unique_bytes() >= self.tuning.window * cache.capacity as f64
                || f64::from(self.window.length) >= longest.min(LONGEST_WINDOW))
    }

    /// A request's label depends on what follows it, so the full window serves as the future of
    /// the one before. The very first serves as the future of its own first half.
    fn train(&mut self, cache: Extent) -> anyhow::Result<()> {
        let window = std::mem::replace(&mut self.window, Window::new(self.tuning.samples));
        let (taught_until, mut span) = match self.previous.take() {
            Some(previous) => (previous.length, previous.followed_by(&window)),
            None => (window.length / 2, window.clone()),
        };
        self.previous = Some(window);
        let capacity = cache.capacity as f64 * span.share();
        let labels = labels::label(&mut span.rows, span.length, capacity, &self.tuning);
        let taught = span.rows.iter().zip(labels).filter(|(row, _)| row.time < taught_until);
        let (rows, friendly): (Vec<_>, Vec<_>) = taught.map(|(row, label)| (row.features, label)).unzip();
        drop(span);
        self.most_trained = self.most_trained.max(rows.len());
        self.model = Some(Model::train(&rows, &friendly, self.tuning.trees, self.tuning.depth)?);
        Ok(())
    }
}

impl Learner for Judge {
    type Sample = Access;

    fn learn(&mut self, shard: usize, accesses: &[Access]) -> anyhow::Result<Progress> {
        let cache = Mailbox::total_extent(self.mailboxes.iter().map(Arc::as_ref));
        let keys = (cache.items as f64 * self.tuning.history) as usize;
        self.history.fit(keys, cache.items_when_full.saturating_mul(HALF_LIFE), self.now);
        let mut coming = accesses.chunks(PREFETCHED);
        self.averse.clear();
        for (index, access) in accesses.iter().enumerate() {
            if index % PREFETCHED == 0 {
                coming.next().into_iter().flatten().for_each(|access| self.history.prefetch(access.hash));
            }
            self.now = self.now.wrapping_add(1);
            let features = self.history.observe(access, self.now);
            self.window.record(access, &features);
            if self.model.as_ref().is_some_and(|model| model.is_averse(&features)) {
                self.averse.push(Verdict { ticket: access.ticket, is_averse: true });
            }
        }
        self.mailboxes[shard].post(&self.averse);
        if !self.window_is_full(cache) {
            return Ok(Progress::Collected);
        }
        self.train(cache).map(|()| Progress::Ran)
    }

    fn knowledge(&self) -> anyhow::Result<Vec<u8>> {
        Ok(self.model.as_ref().map(serde_json::to_vec).transpose()?.unwrap_or_default())
    }

    fn recall(&mut self, knowledge: &[u8]) -> anyhow::Result<()> {
        self.model = Some(Model::from_json(knowledge)?);
        Ok(())
    }

    fn memory(&self) -> usize {
        let windows = self.window.memory() + self.previous.as_ref().map_or(0, Window::memory);
        let model = self.model.as_ref().map_or(0, Model::memory);
        self.history.memory() + windows + model + self.most_trained * TRAINING_BYTES_PER_ROW
    }
}
