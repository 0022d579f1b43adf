//! The flash tier's background tasks. Each blocks on its device, so in a server each has a thread.

use std::sync::Arc;
use std::time::Duration;

use super::log::Log;
use super::{Decompressor, Flash, IDLE_PAUSE, Reclaimer, Writer};
use crate::store::{Seconds, Store};
use crate::time;

/// A longer start could outlast a supervisor's patience, and a kill then loses the cache.
const MAX_START_DELAY: Duration = Duration::from_secs(5);

pub struct FlashTasks {
    pub writers: Vec<Writer>,
    /// One works at a time. The others take over from those that wait for a faulty file.
    pub reclaimers: Vec<Reclaimer>,
    /// While restored values are left to decompress.
    pub decompressor: Option<Decompressor>,
}

impl FlashTasks {
    /// Must follow any restore. From here on, no earlier snapshot matches the files.
    pub fn new(store: &Store, flash: &Arc<Flash>, now: Seconds) -> anyhow::Result<Self> {
        flash
            .devices
            .iter()
            .filter(|device| !device.is_inherited())
            .try_for_each(|device| device.write_header(flash.segments.size, 0))?;
        let log = Log::new(flash, now);
        Ok(Self {
            writers: Writer::for_each_file(&log),
            reclaimers: log.reclaimer_wakeups.iter().map(|wakeup| Reclaimer::new(&log, wakeup)).collect(),
            decompressor: Decompressor::new(store, &log),
        })
    }

    /// Steps until no restored value is left to decompress, or for a few seconds. The rest follow as it serves.
    pub fn decompress_restored(&mut self, store: &Store) {
        if store.flash.as_ref().is_some_and(|flash| flash.awaits_stubs()) {
            return;
        }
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

    /// Steps each in turn, on this thread. Returns the shortest of their pauses.
    pub fn step(&mut self, store: &Store, now: Seconds) -> Duration {
        let decompressor = Decompressor::step(&mut self.decompressor, store);
        let reclaimers = self.reclaimers.iter_mut().map(|reclaimer| reclaimer.step(store, now));
        let writers = self.writers.iter_mut().map(|writer| writer.step(store, now));
        reclaimers.chain(writers).chain(decompressor).fold(IDLE_PAUSE, Duration::min)
    }
}
