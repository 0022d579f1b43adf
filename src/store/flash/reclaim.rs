//! Frees a segment. A first pass may evict the items that are not worth a rewrite, and a second rewrites the rest.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::log::Log;
use super::record::Window;
use super::sweep::Sweep;
use super::{Extent, Fault, Flash};
use crate::memory::PAGE_SIZE;
use crate::policy::Residents;
use crate::policy::tiering::{Reclaim, Transfer};
use crate::store::Store;
use crate::store::items::stub::Stub;
use crate::store::value::OwnedValue;

/// A step evicts this many items at most.
const ITEMS_PER_STEP: usize = 2048;

/// How long a segment is set aside when items that no shard holds keep it live. A flush frees those in a moment.
const UNFREED_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Filter,
    RewriteFiltered,
    RewriteAll,
}

struct Scan {
    segment: usize,
    /// The addresses that are yet to be read.
    unread: Range<u64>,
    pass: Pass,
    /// The write budget that the next record waits for.
    wanted_budget: u64,
    /// For the items whose records could not be read.
    sweep: Sweep,
}

struct Survivor {
    key: Vec<u8>,
    extent: Extent,
    value: OwnedValue,
}

#[derive(Default)]
pub struct Reclaimer {
    scan: Option<Scan>,
    /// The last segment could not be freed without evictions.
    was_full: bool,
    next_shard: usize,
}

impl Reclaimer {
    /// Whether a write to flash costs another item its place.
    pub fn is_full(&self, log: &Log) -> bool {
        let segments = &log.flash.segments;
        self.was_full && segments.live_bytes() > segments.capacity() / 2
    }

    /// Returns false if there is nothing that it should or can do.
    pub fn step(&mut self, store: &Store, log: &mut Log) -> bool {
        let Some(mut scan) = self.scan.take() else { return log.needs_segment() && self.begin(store, log) };
        let flash = &*log.flash.clone();
        let segment = &flash.segments.all[scan.segment];
        if log.limit.left() < scan.wanted_budget && segment.live_bytes() > 0 {
            self.scan = Some(scan);
            return false;
        }
        if segment.live_bytes() > 0 && !scan.unread.is_empty() {
            let survivors = scan.read_next(store, flash);
            self.scan = scan.rewrite(&survivors, store, log);
            return true;
        }
        if scan.pass == Pass::Filter {
            let is_compacted = log.queue.after_filter(scan.segment, segment.live_bytes());
            self.scan = is_compacted.then(|| Scan::new(flash, scan.segment, Pass::RewriteFiltered));
            return true;
        }
        if segment.live_bytes() > 0 {
            let is_unreachable = |stub: Stub| flash.segments.number_at(stub.extent.address) == scan.segment;
            if scan.sweep.step(store, is_unreachable, |shard, slot| shard.remove_lost(slot)) {
                self.scan = Some(scan);
            } else {
                log.quarantine(scan.segment, UNFREED_PAUSE);
            }
            return true;
        }
        segment.generation.store(0, Relaxed);
        log.queue.release(scan.segment);
        if scan.pass == Pass::RewriteAll {
            &flash.counters.compacted_segments
        } else {
            &flash.counters.evicted_segments
        }
        .inc();
        true
    }

    fn begin(&mut self, store: &Store, log: &mut Log) -> bool {
        let segments = &log.flash.segments;
        let live = |segment: usize| segments.all[segment].live_bytes();
        if log.awaits_quarantine() && !log.queue.has_dead(live) {
            return false;
        }
        self.was_full = log.queue.is_full(live);
        if self.was_full && !store.evicts {
            return false;
        }
        let has_forecast = || {
            store.shards.each().any(|mut shard| shard.items.count() > 0 && shard.policy.outlook(0).is_some())
        };
        let (segment, pass) = match log.queue.next_reclaim(live, self.was_full && has_forecast()) {
            Some(Reclaim::Compact(segment)) => (segment, Pass::RewriteAll),
            Some(Reclaim::Filter(segment)) => (segment, Pass::Filter),
            Some(Reclaim::Evict(bytes)) => return self.evict_victims(store, bytes),
            None => return false,
        };
        self.scan = Some(Scan::new(&log.flash, segment, pass));
        true
    }

    /// The shards take turns. Returns whether any had a victim.
    fn evict_victims(&mut self, store: &Store, bytes: u64) -> bool {
        let (mut evicted, mut empty_shards) = (0, 0);
        for _ in 0..ITEMS_PER_STEP.max(store.shards()) {
            if evicted >= bytes || empty_shards == store.shards() {
                break;
            }
            self.next_shard = (self.next_shard + 1) % store.shards();
            let size = store.shards.lock(self.next_shard).evict_for_flash();
            (evicted, empty_shards) =
                (evicted + u64::from(size), if size == 0 { empty_shards + 1 } else { 0 });
        }
        evicted > 0
    }
}

impl Scan {
    fn new(flash: &Flash, segment: usize, pass: Pass) -> Self {
        Self {
            segment,
            unread: flash.segments.addresses(segment),
            pass,
            wanted_budget: 0,
            sweep: Sweep::default(),
        }
    }

    /// After a failed write the segment goes back in the queue, and the scan ends.
    fn rewrite(mut self, survivors: &[Survivor], store: &Store, log: &mut Log) -> Option<Self> {
        let records: Vec<_> =
            survivors.iter().map(|survivor| (&survivor.key[..], survivor.value.value())).collect();
        let (failures, extents) = (log.failures, log.append(&records, true));
        log.flash.counters.rewritten_items.inc_by(extents.len() as u64);
        let settled = if log.is_out_of_space() { survivors.len() } else { extents.len() };
        for (index, Survivor { key, extent, .. }) in survivors[..settled].iter().enumerate() {
            let key = store.key(key);
            store.shards.lock(store.shard_of(key.hash)).relocate(key, *extent, extents.get(index).copied());
        }
        self.wanted_budget = 0;
        match survivors.get(settled) {
            None => {}
            Some(next)
                if log.failures == failures
                    && log.limit.left() < next.extent.len() + 2 * PAGE_SIZE as u64 =>
            {
                (self.unread.start, self.wanted_budget) =
                    (next.extent.address, next.extent.len() + 2 * PAGE_SIZE as u64);
            }
            Some(_) => {
                log.queue.seal(self.segment);
                return None;
            }
        }
        Some(self)
    }

    /// Reads about one batch. After damage, the items that were not reached are left in the segment.
    fn read_next(&mut self, store: &Store, flash: &Flash) -> Vec<Survivor> {
        let start = self.unread.start / PAGE_SIZE as u64 * PAGE_SIZE as u64;
        let Some(window) = read(flash, start..self.unread.end.min(start + flash.batch_size as u64)) else {
            self.unread.start = self.unread.end;
            return Vec::new();
        };
        let (origin, mut survivors) = (flash.segments.origin(start), Vec::new());
        loop {
            let (extent, key) = match window.next_record(self.unread.start) {
                Ok(record) => record,
                Err(next) => {
                    self.unread.start = if window.end() == self.unread.end { self.unread.end } else { next };
                    return survivors;
                }
            };
            self.unread.start = extent.end();
            let hashed = store.key(&key);
            let test = (self.pass == Pass::Filter).then_some(Transfer::Rewrite);
            if !store.shards.lock(store.shard_of(hashed.hash)).should_rewrite(hashed, extent, test)
                || test.is_some()
            {
                continue;
            }
            let own_window = (extent.end() > window.end()).then(|| read(flash, extent.pages())).flatten();
            match own_window.as_ref().unwrap_or(&window).copy_value(origin, extent, &key) {
                Some(value) => survivors.push(Survivor { key, extent, value }),
                None => {
                    flash.counters.count(Fault::Checksum);
                    flash.locate(start).0.warn("a record is damaged, and its item is dropped");
                    store.shards.lock(store.shard_of(hashed.hash)).relocate(hashed, extent, None);
                }
            }
        }
    }
}

fn read(flash: &Flash, pages: Range<u64>) -> Option<Window> {
    let (device, offset) = flash.locate(pages.start);
    let read = flash.timed(|| device.read(offset, (pages.end - pages.start) as usize)).inspect_err(|error| {
        flash.counters.count(Fault::Read);
        device.warn(format_args!("a read failed, so a segment's items may be dropped: {error}"));
    });
    Some(Window { start: pages.start, pages: read.ok()? })
}
