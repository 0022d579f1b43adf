//! Reads a segment from start to end, and asks the shards which of its records are live.

use std::ops::Range;

use super::log::Log;
use super::record::Window;
use super::{Extent, Fault, Segments};
use crate::memory::PAGE_SIZE;
use crate::policy::tiering::Transfer;
use crate::store::Store;
use crate::store::value::OwnedValue;

const PAGE: u64 = PAGE_SIZE as u64;

const READS_PER_STEP: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// Evicts the items that are not worth a rewrite.
    Filter,
    /// Finds the live records. It trusts the lengths of the dead ones, so damage may hide all that follow it.
    Rewrite,
    /// Finds the live records beyond damage, such as the gap that a failed or lost write leaves. It checks the dead
    /// ones too, and after a bad one it tries each page, since every write starts one.
    Salvage,
}

pub struct Survivor {
    pub key: Vec<u8>,
    pub extent: Extent,
    pub value: OwnedValue,
}

pub struct Scan {
    pub segment: usize,
    pub pass: Pass,
    unread: Range<u64>,
}

impl Scan {
    pub fn new(segments: &Segments, segment: usize, pass: Pass) -> Self {
        Self { segment, pass, unread: segments.addresses(segment) }
    }

    pub fn is_done(&self) -> bool {
        self.unread.is_empty()
    }

    pub fn go_back_to(&mut self, record: Extent) {
        self.unread.start = record.address;
    }

    /// Reads on, and returns what is to be rewritten. Each write is padded to a page, so it tries to fill a buffer.
    pub fn read_next(&mut self, store: &Store, log: &Log) -> Vec<Survivor> {
        let mut survivors = Vec::new();
        for _ in 0..READS_PER_STEP {
            let bytes: u64 = survivors.iter().map(|survivor: &Survivor| survivor.extent.len()).sum();
            if self.is_done() || bytes >= log.flash.scan_size() as u64 / 4 * 3 {
                break;
            }
            self.read_window(&mut survivors, store, log);
        }
        survivors
    }

    fn read_window(&mut self, survivors: &mut Vec<Survivor>, store: &Store, log: &Log) {
        let start = self.unread.start / PAGE * PAGE;
        let end = self.unread.end.min(start + log.flash.scan_size() as u64);
        let Some(window) = read(log, start..end) else {
            self.unread.start = if self.pass == Pass::Salvage { end } else { self.unread.end };
            return;
        };
        let next = loop {
            match window.next_record(self.unread.start) {
                Ok((extent, key)) => survivors.extend(self.visit(extent, key, &window, store, log)),
                Err(next) => break next,
            }
        };
        self.unread.start = if end == self.unread.end { end } else { next };
    }

    /// Moves past what the window shows as a record.
    fn visit(
        &mut self,
        extent: Extent,
        key: Vec<u8>,
        window: &Window,
        store: &Store,
        log: &Log,
    ) -> Option<Survivor> {
        let (flash, hashed) = (&log.flash, store.key(&key));
        let shard = || store.shards.lock(store.shard_of(hashed.hash));
        let checked_value = || {
            let own_window = (extent.end() > window.end()).then(|| read(log, extent.pages())).flatten();
            own_window.as_ref().unwrap_or(window).copy_value(
                flash.segments.origin(window.start),
                extent,
                &key,
            )
        };
        let test = (self.pass == Pass::Filter).then_some(Transfer::Rewrite);
        let is_live = shard().should_rewrite(hashed, extent, test);
        let is_plausible =
            extent.end() <= self.unread.end && store.fits(key.len(), extent.value_len as usize);
        let is_record = is_live || self.pass != Pass::Salvage || (is_plausible && checked_value().is_some());
        self.unread.start =
            if is_record { extent.end() } else { (extent.address + 1).next_multiple_of(PAGE) };
        if !is_live || self.pass == Pass::Filter {
            return None;
        }
        let Some(value) = checked_value() else {
            flash.counters.count(Fault::Checksum);
            flash.locate(window.start).0.warn("a record is damaged, and its item is dropped");
            shard().relocate(hashed, extent, None);
            return None;
        };
        Some(Survivor { key, extent, value })
    }
}

fn read(log: &Log, pages: Range<u64>) -> Option<Window> {
    let (device, offset) = log.flash.locate(pages.start);
    let read = log.timed_read(pages.start, || device.read(offset, (pages.end - pages.start) as usize));
    let read = read.inspect_err(|error| {
        log.flash.counters.count(Fault::Read);
        device.warn(format_args!("a read failed, so a segment's items may be dropped: {error}"));
    });
    Some(Window { start: pages.start, pages: read.ok()? })
}
