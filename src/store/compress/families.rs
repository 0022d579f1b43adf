//! What the compressor knows of each key family, and when it should train again.

use std::sync::Arc;

use super::Dictionary;
use super::codec::Effort;
use crate::store::Seconds;

/// A family must have brought this much since its last training, so that a rare one costs none.
const MIN_NEW_BYTES: usize = 16 << 10;
/// The ratio is measured over this many plain bytes.
const WINDOW: usize = 512 << 10;
/// A window whose ratio is under this share of the best shows drift.
const DRIFT: f32 = 0.8;
/// The time between trainings doubles from the first to the second.
const INTERVALS: [Seconds; 2] = [8, 3600];
/// A family that does not compress is cheap to test again.
const MAX_INCOMPRESSIBLE_INTERVAL: Seconds = 32;

pub struct Family {
    pub dictionary: Arc<Dictionary>,
    pub is_incompressible: bool,
    /// Plain bytes over stored bytes, recently.
    pub ratio: f32,
    pub last_seen: Seconds,
    new_bytes: usize,
    next_training: Seconds,
    interval: Seconds,
    /// When its values stopped fitting the dictionary. Only later ones are then sampled.
    pub drifted_at: Option<Seconds>,
    /// By effort: the current window's plain and stored bytes, and the best ratio since the last training.
    windows: [(usize, usize, f32); 4],
}

impl Family {
    pub fn new(dictionary: Arc<Dictionary>, now: Seconds) -> Self {
        let next_training = if dictionary.number == 0 { now } else { now + INTERVALS[0] };
        Self {
            dictionary,
            is_incompressible: false,
            ratio: 2.0,
            last_seen: now,
            new_bytes: 0,
            next_training,
            interval: INTERVALS[0],
            drifted_at: None,
            windows: Default::default(),
        }
    }

    pub fn record_seen(&mut self, len: usize, now: Seconds) {
        (self.new_bytes, self.last_seen) = (self.new_bytes + len, now);
    }

    pub fn is_training_due(&self, now: Seconds) -> bool {
        self.new_bytes >= MIN_NEW_BYTES && now >= self.next_training
    }

    pub fn record_training(&mut self, has_new_dictionary: bool, now: Seconds) {
        let max_interval = if self.is_incompressible { MAX_INCOMPRESSIBLE_INTERVAL } else { INTERVALS[1] };
        self.interval =
            if has_new_dictionary { 2 * INTERVALS[0] } else { max_interval.min(2 * self.interval) };
        (self.next_training, self.new_bytes, self.drifted_at) = (now + self.interval, 0, None);
        self.windows = Default::default();
    }

    pub fn record_outcome(&mut self, effort: Effort, plain_len: usize, stored_len: usize, now: Seconds) {
        let (plain, stored, best) = &mut self.windows[effort as usize];
        (*plain, *stored) = (*plain + plain_len, *stored + stored_len);
        if *plain < WINDOW {
            return;
        }
        self.ratio = std::mem::take(plain) as f32 / std::mem::take(stored) as f32;
        *best = best.max(self.ratio);
        if self.ratio < DRIFT * *best && self.drifted_at.is_none() {
            // The wait lets new values gather.
            (self.drifted_at, self.next_training) = (Some(now), now + 2);
        }
    }
}
