//! The flash tier's settings.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::policy::tiering::{MIN_FLASH_ITEM_SIZE, segment_size};

/// With fewer, the spare segment and the open one would be most of the flash.
const MIN_SEGMENTS: u64 = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct FlashFile {
    pub path: PathBuf,
    pub size: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FlashOptions {
    pub files: Vec<FlashFile>,
    pub segment_size: Option<u64>,
    pub max_batch_size: Option<usize>,
    /// For each file, where there is no io_uring.
    pub read_threads: Option<usize>,
    /// Bytes in a day.
    pub write_limit: Option<u64>,
    pub is_buffered: bool,
    pub tunables: Tunables,
    /// The file of `-e`, and the most that it takes.
    pub snapshot: Option<FlashFile>,
}

impl FlashOptions {
    /// For files of this `total` size, if each could hold one.
    pub(super) fn best_segment_size(&self, total: u64, saved: Option<u64>, max_item_size: usize) -> u64 {
        let mut sizes = [self.segment_size, saved].into_iter().flatten();
        sizes.find(|size| total / size >= MIN_SEGMENTS).unwrap_or(segment_size(total, max_item_size as u64))
    }

    /// `saved` is that of the last run, whose records are of use only in segments of the same size.
    pub(super) fn segment_size(&self, saved: Option<u64>, max_item_size: usize) -> u64 {
        let sizes = self.files.iter().map(|file| file.size);
        let (total, smallest) = (sizes.clone().sum::<u64>(), sizes.min().unwrap_or(0));
        let fits = |&size: &u64| size <= smallest && total / size >= MIN_SEGMENTS;
        let chosen = self.segment_size.filter(fits).or(saved.filter(fits));
        let size = chosen.unwrap_or(segment_size(total, max_item_size as u64).min(1 << smallest.ilog2()));
        if self.segment_size.is_some_and(|asked| asked != size) {
            tracing::warn!(
                "ext_page_size is too large for the flash files, so their segments are {} KiB",
                size >> 10
            );
        }
        if size <= max_item_size as u64 {
            let enough = (max_item_size as u64 + 1).next_power_of_two().div_ceil(1 << 20);
            tracing::warn!(
                "values of about {} KiB or more stay in memory, since that is a segment of the flash. For all that -I allows, \
                 give it at least {} MiB, and -o ext_page_size={enough}",
                size >> 10,
                enough * MIN_SEGMENTS
            );
        }
        size
    }
}

/// A number that a client can change.
#[derive(Debug)]
pub struct Tunable(AtomicU32);

impl Tunable {
    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

impl Clone for Tunable {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

impl PartialEq for Tunable {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

/// The options of memcached's `extstore` command that have an effect.
#[derive(Clone, Debug, PartialEq)]
pub struct Tunables {
    /// Only a larger item moves to flash.
    pub item_size: Tunable,
    /// An item that is idle for this many seconds moves, though memory is not short.
    pub item_age: Tunable,
    /// Zero brings no value back to memory. Otherwise one read in this many does, beside those the policy picks.
    pub recache_rate: Tunable,
}

impl Default for Tunables {
    fn default() -> Self {
        let [item_size, item_age, recache_rate] =
            [MIN_FLASH_ITEM_SIZE, u32::MAX, 2000].map(|value| Tunable(value.into()));
        Self { item_size, item_age, recache_rate }
    }
}

impl Tunables {
    /// `name` is memcached's, without `ext_`. Returns whether the option has an effect, or `None` if there is no
    /// such option or the value is not valid.
    pub fn set(&self, name: &str, value: &str) -> Option<bool> {
        let tunable = match name {
            "item_size" => &self.item_size,
            "item_age" => &self.item_age,
            "recache_rate" => &self.recache_rate,
            "low_ttl" | "compact_under" | "drop_under" | "drop_unread" | "max_sleep" => {
                return value.parse::<u32>().ok().map(|_| false);
            }
            "max_frag" => return value.parse::<f64>().ok().map(|_| false),
            _ => return None,
        };
        tunable.0.store(value.parse().ok()?, Relaxed);
        Some(true)
    }
}
