//! What a miss brings about, by family and size: the backend's time, and further misses before the fill.
//!
//! That prices the misses that another cache would have had, where this one had a hit.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::family::FamilyId;
use crate::policy::Micros;
use crate::store::tap::{Action, Request};

const MAX_UNFILLED: usize = 2048;
const MAX_CLASSES: usize = 1024;
/// Misses of one key that are further apart belong to different requests of the application.
const MAX_REPEAT_GAP: Duration = Duration::from_secs(1);
/// A mean follows about this many fills.
const REMEMBERED: f64 = 256.0;
const ENOUGH_REFILLS: f64 = 4.0;

#[derive(Clone, Copy, Default)]
pub struct MissCost {
    fills: f64,
    pub seconds: f64,
    /// The time as the policy sees it, in which fills that are sent together each count whole.
    latency_micros: f64,
    repeats: f64,
}

impl MissCost {
    /// The first, and those that repeat it.
    pub fn misses(&self) -> f64 {
        1.0 + self.repeats
    }

    pub fn fill_time(&self) -> Option<Micros> {
        (self.fills > 0.0).then_some(self.latency_micros as Micros)
    }

    fn add(&mut self, fill: Self) {
        self.fills = REMEMBERED.min(self.fills + 1.0);
        self.seconds += (fill.seconds - self.seconds) / self.fills;
        self.latency_micros += (fill.latency_micros - self.latency_micros) / self.fills;
        self.repeats += (fill.repeats - self.repeats) / self.fills;
    }
}

/// A key's first fill may cost otherwise than one after an eviction: it may be written with no need to compute it.
#[derive(Default)]
struct Class {
    any: MissCost,
    after_eviction: MissCost,
}

#[derive(Default)]
pub struct Refills {
    /// Each key's repeated misses so far, and the time of the last.
    unfilled: HashMap<u64, (u32, Instant)>,
    classes: HashMap<(FamilyId, u32), Class>,
}

fn class_of(request: &Request) -> (FamilyId, u32) {
    (request.family, request.len.max(1).ilog(4))
}

impl Refills {
    pub fn memory(&self) -> usize {
        self.unfilled.capacity() * 32 + self.classes.capacity() * (size_of::<Class>() + 8)
    }

    /// Returns how many misses of the key have just come before this one.
    pub fn record_miss(&mut self, request: &Request) -> u32 {
        if self.unfilled.len() == MAX_UNFILLED {
            self.unfilled.clear();
        }
        let last = self.unfilled.get(&request.hash).filter(|&&(_, at)| request.at < at + MAX_REPEAT_GAP);
        let repeats = last.map_or(0, |&(repeats, _)| repeats.saturating_add(1));
        self.unfilled.insert(request.hash, (repeats, request.at));
        repeats
    }

    pub fn record_fill(&mut self, request: &Request, was_evicted: bool) {
        let repeats = self.unfilled.remove(&request.hash).map_or(0, |(repeats, _)| repeats);
        let Action::Fill(Some(time)) = request.action else { return };
        if self.classes.len() == MAX_CLASSES {
            self.classes.clear();
        }
        let (class, seconds) = (self.classes.entry(class_of(request)).or_default(), time.seconds());
        let fill =
            MissCost { fills: 1.0, seconds, latency_micros: time.took.into(), repeats: repeats.into() };
        class.any.add(fill);
        if was_evicted {
            class.after_eviction.add(fill);
        }
    }

    /// No time, if no such item has been filled.
    pub fn cost_of(&self, hit: &Request) -> MissCost {
        self.classes.get(&class_of(hit)).map_or_else(MissCost::default, |class| {
            if class.after_eviction.fills >= ENOUGH_REFILLS { class.after_eviction } else { class.any }
        })
    }
}
