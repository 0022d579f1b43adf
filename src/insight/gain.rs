//! The backend time that the policy saves and loses against LRU, on the real requests for a sample of the keys.
//!
//! A fill of a key that LRU would hold is a loss, of the time that it took. A hit on one that LRU would have evicted is
//! a gain, of the time that such fills take, unless the client then computes the value anyway.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::family::FamilyId;
use crate::store::tap::{Action, Request};

const MAX_PENDING: usize = 2048;
const MAX_FAMILIES: usize = 512;
/// A hit has saved nothing if its key is written within this many fill times.
const WAIT_IN_FILLS: f64 = 8.0;
/// Where more of a family's hits are such, its items only lead to others, as a pointer does. Those get the credit.
const MAX_FUTILE_SHARE: f64 = 1.0 / 8.0;
/// That share follows about this many hits.
const REMEMBERED: f64 = 128.0;

/// Positive if it is saved.
#[derive(Clone, Copy)]
pub struct Difference {
    pub family: FamilyId,
    pub seconds: f64,
}

#[derive(Default)]
struct Hits {
    count: f64,
    futile_share: f64,
}

#[derive(Default)]
pub struct Gain {
    pending: HashMap<u64, (Difference, Instant)>,
    families: HashMap<FamilyId, Hits>,
    /// For the caller to take.
    pub settled: Vec<Difference>,
}

impl Gain {
    pub fn memory(&self) -> usize {
        self.pending.capacity() * 48 + self.families.capacity() * 24
    }

    /// The request represents `weight` others, and a miss of its item would take `miss_seconds`.
    pub fn record(&mut self, request: &Request, is_in_lru: bool, weight: f64, miss_seconds: f64) {
        let difference = |seconds: f64| Difference { family: request.family, seconds: weight * seconds };
        match request.action {
            Action::Hit if !is_in_lru && miss_seconds > 0.0 => {
                if self.pending.len() == MAX_PENDING {
                    self.settle(|_| true);
                }
                let deadline = request.at + Duration::from_secs_f64(WAIT_IN_FILLS * miss_seconds);
                let earlier = self.pending.insert(request.hash, (difference(miss_seconds), deadline));
                earlier.into_iter().for_each(|(gain, _)| self.judge(gain, false));
            }
            Action::Fill(Some(time)) if is_in_lru => self.settled.push(difference(-time.seconds())),
            Action::Write => {
                let pending = self.pending.remove(&request.hash);
                pending.into_iter().for_each(|(gain, deadline)| self.judge(gain, request.at < deadline));
            }
            _ => {}
        }
    }

    /// Credits the hits whose deadlines `have_passed`.
    pub fn settle(&mut self, have_passed: impl Fn(Instant) -> bool) {
        let due: Vec<_> = self.pending.extract_if(|_, &mut (_, deadline)| have_passed(deadline)).collect();
        due.into_iter().for_each(|(_, (gain, _))| self.judge(gain, false));
    }

    fn judge(&mut self, gain: Difference, is_futile: bool) {
        if self.families.len() == MAX_FAMILIES {
            self.families.clear();
        }
        let hits = self.families.entry(gain.family).or_default();
        hits.count = REMEMBERED.min(hits.count + 1.0);
        hits.futile_share += (f64::from(is_futile) - hits.futile_share) / hits.count;
        if !is_futile && hits.futile_share <= MAX_FUTILE_SHARE {
            self.settled.push(gain);
        }
    }
}
