//! The background task that moves values to flash. A value leaves memory only after its write has succeeded, so
//! no request reads a write buffer, and a failed write loses nothing.
//!
//! The simulator takes the same decisions, from [`crate::policy::tiering`], in a loop of its own. That one runs
//! within the request, on one shard, and knows each segment's keys. This one releases every lock around each
//! transfer, learns the keys from the device, and must check afterwards that each item is unchanged.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::decompress::Decompressor;
use super::log::Log;
use super::reclaim::Reclaimer;
use super::write_limit::WriteLimit;
use super::{Flash, MAX_WRITE_WAIT, NOT_BUSY};
use crate::family::KeyPatterns;
use crate::memory::PAGE_SIZE;
use crate::policy::tiering::Transfer;
use crate::store::compress::QuickEncoder;
use crate::store::shard::{Demotion, Outgoing};
use crate::store::{Seconds, Store, Wakeup};
use crate::time;

const IDLE_PAUSE: Duration = Duration::from_millis(100);

/// After writes to every file have failed.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

/// A longer start could outlast a supervisor's patience, and a kill then loses the cache.
const MAX_START_DELAY: Duration = Duration::from_secs(5);

const ITEMS_PER_LOCK: usize = 8;

/// While it fills a batch, it may evict this many batches of items that are not worth a write.
const MAX_REJECTED_BATCHES: usize = 3;

pub struct Writer {
    flash: Arc<Flash>,
    log: Log,
    reclaimer: Reclaimer,
    encoder: QuickEncoder,
    decompressor: Option<Decompressor>,
    next_shard: usize,
    paused_until: Instant,
    /// When a step last had the space for what it wanted to write.
    last_unblocked: Instant,
}

impl Drop for Writer {
    /// No client may wait for a writer that has gone.
    fn drop(&mut self) {
        self.flash.writer.can_write.store(false, Relaxed);
    }
}

impl Writer {
    /// Must follow any restore. From here on, no earlier snapshot matches the files.
    pub fn new(flash: &Arc<Flash>, plain_keys: KeyPatterns, now: Seconds) -> anyhow::Result<Self> {
        flash.devices.iter().try_for_each(|device| device.write_header(flash.segments.size, 0))?;
        flash.writer.can_write.store(true, Relaxed);
        Ok(Self {
            flash: Arc::clone(flash),
            log: Log::new(Arc::clone(flash), WriteLimit::new(flash.write_limit, now)),
            reclaimer: Reclaimer::default(),
            decompressor: Decompressor::new(plain_keys.clone()),
            encoder: QuickEncoder::new(plain_keys),
            next_shard: 0,
            paused_until: time::now(),
            last_unblocked: time::now(),
        })
    }

    /// Set when memory runs short.
    pub fn wakeup(&self) -> Arc<Wakeup> {
        Arc::clone(&self.flash.writer.wakeup)
    }

    /// After a panic, it takes the segments up again as it does after a restore.
    pub fn recover(&mut self) {
        self.flash.report_slow_writer();
        self.flash.writer.busy_since.store(NOT_BUSY, Relaxed);
        self.log = Log::new(Arc::clone(&self.flash), self.log.limit.clone());
        self.reclaimer = Reclaimer::default();
    }

    /// Steps until no restored value is left to decompress, or for a few seconds. The rest follow as it goes on.
    pub fn decompress_restored(&mut self, store: &Store) {
        let started = time::now();
        while self.decompressor.is_some() && time::since(started) < MAX_START_DELAY {
            self.step(store, store.clock.now());
        }
        if self.decompressor.is_some() {
            tracing::warn!(
                "flash: some values that may not be compressed still are, and are rewritten from now on"
            );
        }
    }

    /// Returns how long to pause, which is zero if it did any work.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        self.decompressor.take_if(|decompressor| !decompressor.step(store, &self.flash));
        let has_worked = self.reclaim_and_write(store, now);
        if has_worked || self.decompressor.is_some() { Duration::ZERO } else { IDLE_PAUSE }
    }

    /// Reclaims a part of a segment, and writes one batch, as far as each is due. Returns whether it did any.
    fn reclaim_and_write(&mut self, store: &Store, now: Seconds) -> bool {
        let (flash, started) = (&*self.flash.clone(), time::now());
        self.log.advance_to(now);
        let budget = self.log.limit.left();
        // A part of a batch would be a small write, unless the limit itself is that small.
        let min_budget = (flash.batch_size as u64).min(flash.write_limit.unwrap_or(u64::MAX) / 32);
        if started < self.paused_until || budget < min_budget.max(2 * PAGE_SIZE as u64) {
            flash.writer.can_write.store(false, Relaxed);
            return false;
        }
        let has_reclaimed = self.reclaimer.step(store, &mut self.log);
        let batch = if self.log.has_room() { self.gather(store, budget) } else { None };
        let written = batch.as_ref().map(|batch| self.write(store, batch));
        let is_blocked = written == Some(false) || !self.log.has_room();
        if !is_blocked {
            self.last_unblocked = started;
        }
        if self.log.failures > 2 * flash.devices.len() {
            (self.paused_until, self.log.failures) = (time::now() + FAILURE_PAUSE, 2 * flash.devices.len());
        }
        let is_retried = self.log.failures > 0 && self.paused_until <= started;
        let has_worked = has_reclaimed || written == Some(true) || (is_retried && written.is_some());
        if has_worked || is_blocked {
            let keeps_up = time::since(self.last_unblocked) < MAX_WRITE_WAIT && self.paused_until <= started;
            flash.writer.can_write.store(has_worked && keeps_up, Relaxed);
        }
        has_worked
    }

    /// The values that should leave memory now, or `None` if none should. It may have rejected all that it saw.
    fn gather(&mut self, store: &Store, budget: u64) -> Option<Vec<Outgoing>> {
        let (flash, memory) = (&*self.flash, store.budget.total());
        let is_short = store.budget.free() < flash.headroom() as isize && flash.excess_movable(memory) > 0;
        let min_idle = if is_short { 0 } else { flash.tunables.item_age.get() };
        if min_idle == Seconds::MAX {
            return None;
        }
        let scarcity = self.log.limit.scarcity();
        let is_selective = is_short && store.evicts && (self.reclaimer.is_full(&self.log) || scarcity > 0.0);
        let test = is_selective.then_some(Transfer::Demotion { scarcity });
        let max_bytes = (flash.batch_size as u64).min(budget) as usize;
        let (mut batch, mut bytes, mut rejected, mut idle_shards) = (Vec::new(), 0, 0, 0);
        while bytes < max_bytes
            && rejected < MAX_REJECTED_BATCHES * max_bytes
            && idle_shards < store.shards()
            && (!is_short || flash.excess_movable(memory) > 0)
        {
            self.next_shard = (self.next_shard + 1) % store.shards();
            let mut shard = store.shards.lock(self.next_shard);
            idle_shards += 1;
            for _ in 0..ITEMS_PER_LOCK {
                if bytes >= max_bytes || (is_short && !shard.has_its_share_of_movable_values()) {
                    break;
                }
                match shard.next_demotion(min_idle, test) {
                    Some(Demotion::Write(outgoing)) => {
                        bytes += outgoing.value.bytes.value().len();
                        batch.push(outgoing);
                    }
                    Some(Demotion::Rejected(size)) => rejected += size,
                    None => break,
                }
                idle_shards = 0;
            }
        }
        (bytes + rejected > 0).then_some(batch)
    }

    /// Returns false if none of the values could be written.
    fn write(&mut self, store: &Store, batch: &[Outgoing]) -> bool {
        let values = batch.iter().map(|outgoing| (&outgoing.key[..], outgoing.plain_family, &outgoing.value));
        let encoded = self.encoder.encode_all(store, values);
        let stored = || {
            batch
                .iter()
                .zip(&encoded)
                .map(|(outgoing, encoded)| (outgoing, encoded.as_ref().unwrap_or(&outgoing.value)))
        };
        let records: Vec<_> =
            stored().map(|(outgoing, value)| (&outgoing.key[..], value.bytes.value())).collect();
        let extents = self.log.append(&records, false);
        for (index, (outgoing, value)) in stored().enumerate() {
            let key = store.key(&outgoing.key);
            let record = extents.get(index).map(|&extent| (extent, value));
            store.shards.lock(store.shard_of(key.hash)).finish_demotion(key, &outgoing.value, record);
        }
        batch.is_empty() || !extents.is_empty()
    }
}
