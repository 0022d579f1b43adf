//! Ties a snapshot to the state of the flash files.
//!
//! The index is only in the snapshot, so after a crash no record can be reached. A clean stop writes a random
//! token to each file and to the snapshot, and the next start clears it before anything else changes.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::device::Header;
use super::{Extent, Flash};

/// The flash tier's part of a snapshot.
#[derive(Deserialize, Serialize)]
pub struct SavedFlash {
    segment_size: u64,
    files: Vec<SavedFile>,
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
        let seal_file = |number: usize| {
            let (token, segments) =
                (fastrand::u64(1..), &self.segments.all[self.segments.by_file[number].clone()]);
            // A file that fails here matches no token, and costs only its own items.
            if let Err(error) = self.devices[number].write_header(self.segments.size, token) {
                tracing::error!("{error:#}");
            }
            SavedFile { token, generations: segments.iter().map(|segment| segment.generation()).collect() }
        };
        SavedFlash {
            segment_size: self.segments.size,
            files: (0..self.devices.len()).map(seal_file).collect(),
        }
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
                }
                segments.push(number);
            }
        }
        Ok(Relocation { segment_size: saved.segment_size, segments })
    }
}
