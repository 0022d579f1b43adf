//! Ties a snapshot to the state of the flash files.
//!
//! The index is only in the snapshot, so after a crash no record can be reached. A clean stop writes a random
//! token to each file and to the snapshot, and the next start clears it before anything else changes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::device::Header;
use super::segments::Tail;
use super::{Device, Extent, Flash, Segment};

/// The flash tier's part of a snapshot.
#[derive(Deserialize, Serialize)]
pub struct SavedFlash {
    segment_size: u64,
    files: Vec<SavedFile>,
    /// By the segment's number across the files. A snapshot has none.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    tails: BTreeMap<usize, Tail>,
}

#[derive(Deserialize, Serialize)]
struct SavedFile {
    token: u64,
    /// Of each segment.
    generations: Vec<u64>,
}

/// Maps a snapshot's addresses to today's. Files may have been reordered, resized, added or lost.
#[derive(Default)]
pub struct Relocation {
    segment_size: u64,
    segments: Vec<Option<usize>>,
}

impl Relocation {
    /// `None` if the record is gone.
    pub fn apply(&self, extent: Extent) -> Option<Extent> {
        let number = extent.address.checked_div(self.segment_size)?;
        let segment = self.segments.get(number as usize).copied().flatten()?;
        let is_within = extent.end() <= (number + 1) * self.segment_size;
        is_within.then_some(Extent {
            address: segment as u64 * self.segment_size + extent.address % self.segment_size,
            ..extent
        })
    }
}

impl Flash {
    /// The writers and the reclaimers must have stopped.
    pub fn seal(&self) -> SavedFlash {
        self.save(|device| {
            // A file that fails here matches no token, and costs only its own items.
            let token = fastrand::u64(1..);
            device
                .write_header(self.segments.size, token)
                .unwrap_or_else(|error| tracing::error!("{error:#}"));
            token
        })
    }

    /// For a process that inherits the open files, so that nothing need be written.
    pub fn describe(&self) -> SavedFlash {
        let tails = self.segments.all.iter().enumerate();
        let tails = tails.filter_map(|(number, segment)| Some((number, (*segment.tail.lock())?))).collect();
        SavedFlash { tails, ..self.save(|device| device.id) }
    }

    fn save(&self, token: impl Fn(&Device) -> u64) -> SavedFlash {
        let save_file = |(device, numbers): (&Device, &Range<usize>)| SavedFile {
            token: token(device),
            generations: self.segments.all[numbers.clone()].iter().map(Segment::generation).collect(),
        };
        let files = self.devices.iter().zip(&self.segments.by_file).map(save_file).collect();
        SavedFlash { segment_size: self.segments.size, files, tails: BTreeMap::new() }
    }

    /// No segment is reclaimed until [`Flash::record_all_stubs`], since any may hold items that have yet to come.
    pub fn take_over(&self, saved: &SavedFlash) -> Relocation {
        self.awaits_stubs.store(true, Relaxed);
        self.resume(saved).unwrap_or_default()
    }

    pub fn record_all_stubs(&self) {
        self.awaits_stubs.store(false, Relaxed);
    }

    pub(super) fn awaits_stubs(&self) -> bool {
        self.awaits_stubs.load(Relaxed)
    }

    /// Takes over the segments of the files that are as the snapshot left them. Fails if the files show that a
    /// server has run since: then the snapshot's other values are old too.
    pub fn resume(&self, saved: &SavedFlash) -> Result<Relocation> {
        let is_sealed_with = |device: usize, file: &SavedFile| {
            self.devices[device].header
                == Header::Sealed { token: file.token, segment_size: saved.segment_size }
        };
        let devices = 0..self.devices.len();
        ensure!(
            devices.clone().any(|device| saved.files.iter().any(|file| is_sealed_with(device, file)))
                || self.devices.iter().all(|device| device.header == Header::Unknown),
            "the flash files have been used since it was saved"
        );
        let mut segments = Vec::new();
        for file in &saved.files {
            let device = devices
                .clone()
                .find(|&device| is_sealed_with(device, file) && saved.segment_size == self.segments.size);
            let mut numbers = device.map(|device| self.segments.by_file[device].clone()).unwrap_or_default();
            for &generation in &file.generations {
                let number = numbers.next().filter(|_| (1..1 << 63).contains(&generation));
                if let Some(number) = number {
                    self.segments.all[number].generation.store(generation, Relaxed);
                    *self.segments.all[number].tail.lock() = saved.tails.get(&segments.len()).copied();
                }
                segments.push(number);
            }
        }
        Ok(Relocation { segment_size: saved.segment_size, segments })
    }
}
