//! What the compressors know of each key family, and when it should be trained again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::codebook::{Codebook, Treatment};
use super::codec::{Effort, Encoder};
use super::{Compression, Dictionary};
use crate::family::FamilyId;
use crate::store::Seconds;

/// A family must have brought this much since its last training, so that a rare one costs none.
pub const MIN_NEW_BYTES: usize = 16 << 10;
/// The ratio is measured over this many plain bytes.
const WINDOW: usize = 512 << 10;
/// A window whose ratio is under this share of the best shows drift.
const DRIFT: f32 = 0.8;
/// The time between trainings doubles from the first to the second.
const INTERVALS: [Seconds; 2] = [8, 3600];
/// A family that does not compress is cheap to test again.
const MAX_INCOMPRESSIBLE_INTERVAL: Seconds = 32;
/// A family is forgotten after this long without writes. Its items keep their dictionary.
const MAX_IDLE: Seconds = 600;

pub struct Family {
    /// `None` while it waits for its first training.
    pub treatment: Option<Treatment>,
    last_seen: Seconds,
    new_bytes: usize,
    next_training: Seconds,
    interval: Seconds,
    /// When its values stopped fitting the dictionary. Only later ones are then sampled.
    pub drifted_at: Option<Seconds>,
    /// By effort: the current window's plain and stored bytes, and the best ratio since the last training.
    windows: [(usize, usize, f32); 4],
}

impl Family {
    fn new(now: Seconds) -> Self {
        Self {
            treatment: None,
            last_seen: now,
            new_bytes: 0,
            next_training: now,
            interval: INTERVALS[0],
            drifted_at: None,
            windows: Default::default(),
        }
    }

    /// Its items were restored with this dictionary.
    fn restored(dictionary: Arc<Dictionary>, now: Seconds) -> Self {
        let treatment = Some(Treatment::Encode(Arc::new(Encoder::new(dictionary, Effort::Quick))));
        Self { treatment, next_training: now + INTERVALS[0], ..Self::new(now) }
    }

    pub fn is_incompressible(&self) -> bool {
        matches!(self.treatment, Some(Treatment::Incompressible))
    }

    pub fn encoder(&self) -> &Arc<Encoder> {
        if let Some(Treatment::Encode(encoder)) = &self.treatment { encoder } else { Encoder::untrained() }
    }

    fn is_training_due(&self, now: Seconds) -> bool {
        self.new_bytes >= MIN_NEW_BYTES && now >= self.next_training
    }

    pub fn record_training(&mut self, treatment: Treatment, has_new_dictionary: bool, now: Seconds) {
        self.treatment = Some(treatment);
        let max_interval = if self.is_incompressible() { MAX_INCOMPRESSIBLE_INTERVAL } else { INTERVALS[1] };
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
        let ratio = std::mem::take(plain) as f32 / std::mem::take(stored) as f32;
        *best = best.max(ratio);
        if ratio < DRIFT * *best && self.drifted_at.is_none() {
            // The wait lets new values gather.
            (self.drifted_at, self.next_training) = (Some(now), now + 2);
        }
    }
}

#[derive(Default)]
pub struct Families {
    /// That of the values which they were learned from. `None` until a compressor's first step.
    pub generation: Option<u64>,
    by_id: BTreeMap<FamilyId, Family>,
}

impl Families {
    pub fn get_mut(&mut self, id: FamilyId) -> Option<&mut Family> {
        self.by_id.get_mut(&id)
    }

    pub fn may_gain(&self) -> bool {
        self.by_id.values().any(|family| !family.is_incompressible())
    }

    /// The one that has brought the most since its last training.
    pub fn next_to_train(&self, now: Seconds) -> Option<(FamilyId, &Family)> {
        let due = self.by_id.iter().filter(|(_, family)| family.is_training_due(now));
        due.max_by_key(|(_, family)| family.new_bytes).map(|(&id, family)| (id, family))
    }

    pub fn codebook(&self) -> Codebook {
        let known = self.by_id.iter().filter_map(|(&id, family)| Some((id, family.treatment.clone()?)));
        Codebook { generation: self.generation.unwrap_or_default(), families: known.collect() }
    }
}

impl Compression {
    /// Forgets the families that are idle, or all after a flush. Returns the codebook.
    pub(super) fn refresh(&self, now: Seconds) -> Arc<Codebook> {
        let (mut families, generation) = (self.families.lock(), self.generation.load(Relaxed));
        let before = (families.generation, families.by_id.len());
        if families.generation != Some(generation) {
            // After a flush, those that are still alive are on their way out.
            let restored = self.dictionaries.alive().into_iter().filter(|_| generation == 0);
            let by_id = restored.map(|used| (used.family, Family::restored(used, now))).collect();
            *families = Families { generation: Some(generation), by_id };
        }
        families.by_id.retain(|_, family| now < family.last_seen + MAX_IDLE);
        if (families.generation, families.by_id.len()) != before {
            self.publish(&families);
        }
        self.codebook.load_full()
    }

    /// Takes in values that have come, with their lengths. A new family that is too rare to train goes without a
    /// dictionary.
    pub(super) fn record_seen(&self, values: impl Iterator<Item = (FamilyId, usize)>, now: Seconds) {
        let (mut families, mut has_changed) = (self.families.lock(), false);
        for (id, len) in values {
            let family = families.by_id.entry(id).or_insert_with(|| Family::new(now));
            (family.new_bytes, family.last_seen) = (family.new_bytes + len, now);
        }
        for family in families.by_id.values_mut() {
            if family.treatment.is_none() && !family.is_training_due(now) {
                (family.treatment, has_changed) =
                    (Some(Treatment::Encode(Arc::clone(Encoder::untrained()))), true);
            }
        }
        if has_changed {
            self.publish(&families);
        }
    }
}
