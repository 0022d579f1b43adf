//! Classifies each batch of requests with the latest model, and trains when a window is full.

use std::sync::Arc;

use super::history::History;
use super::model::{Model, TRAINING_BYTES_PER_ROW};
use super::params::HrCacheParams;
use super::window::Window;
use super::{Access, labels};
use crate::learn::{Learner, Progress};
use crate::policy::learned::admission::{CacheSize, Mailbox, Prediction};
use crate::policy::learned::affordable_histories;

/// Keys prefetched together.
const PREFETCH_BATCH: usize = 16;
/// A window whose keys all fit in the cache ends at this many requests for each item it could hold.
const MAX_REQUESTS_PER_ITEM: f64 = 16.0;
/// Keeps the times of two windows within 32 bits.
const MAX_WINDOW_LENGTH: f64 = 1e9;

/// In bytes. Without a limit, the histories of small items would take as much memory as the items.
const CAPACITY_PER_HISTORY: u64 = 60;

pub struct HrCacheLearner {
    params: HrCacheParams,
    mailboxes: Vec<Arc<Mailbox>>,
    /// Requests so far, in all shards. Every gap is measured on this clock.
    now: u32,
    history: History,
    window: Window,
    previous: Option<Window>,
    model: Option<Model>,
    /// The most rows of any training. Their memory stays charged between trainings.
    max_training_rows: usize,
    /// A friendly prediction would change nothing, so it is not sent.
    averse: Vec<Prediction>,
}

impl HrCacheLearner {
    pub fn new(params: HrCacheParams, mailboxes: Vec<Arc<Mailbox>>) -> Self {
        Self {
            mailboxes,
            now: 0,
            history: History::new(),
            window: Window::new(params.samples),
            previous: None,
            model: None,
            max_training_rows: 0,
            averse: Vec::new(),
            params,
        }
    }

    fn window_is_full(&self, cache: CacheSize) -> bool {
        let max_length = self.params.window * MAX_REQUESTS_PER_ITEM * cache.items_when_full as f64;
        self.window.length as usize >= self.params.samples
            && (self.window.unique_bytes() >= self.params.window * cache.capacity as f64
                || f64::from(self.window.length) >= max_length.min(MAX_WINDOW_LENGTH))
    }

    /// A request's label depends on what follows it, so the full window serves as the future of
    /// the one before. The very first serves as the future of its own first half.
    fn train(&mut self, cache: CacheSize) -> anyhow::Result<()> {
        let window = std::mem::replace(&mut self.window, Window::new(self.params.samples));
        let (train_until, mut span) = match self.previous.take() {
            Some(previous) => (previous.length, previous.followed_by(&window)),
            None => (window.length / 2, window.clone()),
        };
        self.previous = Some(window);
        let capacity = cache.capacity as f64 * span.share();
        let labels = labels::label(&mut span.rows, span.length, capacity, &self.params);
        let training_rows = span.rows.iter().zip(labels).filter(|(row, _)| row.time < train_until);
        let (rows, friendly): (Vec<_>, Vec<_>) =
            training_rows.map(|(row, label)| (row.features, label)).unzip();
        drop(span);
        self.max_training_rows = self.max_training_rows.max(rows.len());
        self.model = Some(Model::train(&rows, &friendly, &self.params)?);
        Ok(())
    }
}

impl Learner for HrCacheLearner {
    type Sample = Access;

    fn learn(&mut self, shard: usize, accesses: &[Access]) -> anyhow::Result<Progress> {
        let cache = Mailbox::total_size(self.mailboxes.iter().map(Arc::as_ref));
        let affordable =
            affordable_histories(CAPACITY_PER_HISTORY, cache.items_when_full, cache.capacity) as usize;
        let keys = ((cache.items as f64 * self.params.history) as usize).min(affordable.max(cache.items));
        self.history.fit(keys, (cache.items_when_full as f64 / -self.params.decay.log2()) as usize, self.now);
        let mut upcoming = accesses.chunks(PREFETCH_BATCH);
        self.averse.clear();
        for (index, access) in accesses.iter().enumerate() {
            if index % PREFETCH_BATCH == 0 {
                upcoming.next().into_iter().flatten().for_each(|access| self.history.prefetch(access.hash));
            }
            self.now = self.now.wrapping_add(1);
            let features = self.history.observe(access, self.now);
            self.window.record(access, &features);
            if self.model.as_ref().is_some_and(|model| model.is_averse(&features)) {
                self.averse.push(Prediction { ticket: access.ticket, is_averse: true });
            }
        }
        self.mailboxes[shard].post(&self.averse);
        if !self.window_is_full(cache) {
            return Ok(Progress::Collected);
        }
        self.train(cache).map(|()| Progress::Ran)
    }

    fn export_model(&self) -> anyhow::Result<Vec<u8>> {
        Ok(self.model.as_ref().map(serde_json::to_vec).transpose()?.unwrap_or_default())
    }

    fn import_model(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.model = Some(Model::from_json(bytes)?);
        Ok(())
    }

    fn memory(&self) -> usize {
        let windows = self.window.memory() + self.previous.as_ref().map_or(0, Window::memory);
        let model = self.model.as_ref().map_or(0, Model::memory);
        self.history.memory() + windows + model + self.max_training_rows * TRAINING_BYTES_PER_ROW
    }
}
