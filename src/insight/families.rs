//! Traffic, backend time, memory and evictions by key family.

use std::collections::BTreeMap;

use super::gain::Difference;
use crate::family::{Families, Templates};
use crate::learn::{Published, Subscription};
use crate::store::tap::{Action, Drawn, Evicted};
use crate::store::{Polled, Seconds};

/// Bounds the series of each metric. Further families are counted under the root's label.
const MAX_FAMILIES: usize = 100;
pub const OTHERS: &str = "*";
/// The eviction age is a moving average over about this many draws.
const EVICTIONS_AVERAGED: u32 = 32;

/// Estimates since the start.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub hits: f64,
    pub misses: f64,
    /// The `add`s that have found their key.
    pub conflicts: f64,
    pub read_bytes: f64,
    pub written_bytes: f64,
    pub backend_seconds: f64,
    /// Against LRU.
    pub saved_seconds: f64,
    pub lost_seconds: f64,
    pub state_evictions: f64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.conflicts += other.conflicts;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.backend_seconds += other.backend_seconds;
        self.saved_seconds += other.saved_seconds;
        self.lost_seconds += other.lost_seconds;
        self.state_evictions += other.state_evictions;
    }
}

/// All are estimates.
#[derive(Clone, Copy, Default)]
pub struct FamilyReport {
    pub traffic: Traffic,
    pub memory: f64,
    /// The part of that memory that is never evicted earlier than LRU would evict it.
    pub state_memory: f64,
    /// The part whose items have been read since they were written.
    pub read_memory: f64,
    /// The longest that one of its items has gone unused.
    pub max_idle: Seconds,
    /// Its values' length as clients see them, and as they are stored.
    pub plain_bytes: f64,
    pub stored_bytes: f64,
    /// The seconds from an item's last access to its eviction.
    pub eviction_age: Option<f64>,
    evictions: u32,
}

impl FamilyReport {
    pub fn compression_ratio(&self) -> Option<f64> {
        (self.stored_bytes > 0.0).then(|| self.plain_bytes / self.stored_bytes)
    }

    /// All but the ages, which do not add up.
    pub fn add(&mut self, other: &Self) {
        self.traffic += other.traffic;
        self.memory += other.memory;
        self.state_memory += other.state_memory;
        self.read_memory += other.read_memory;
        self.plain_bytes += other.plain_bytes;
        self.stored_bytes += other.stored_bytes;
    }
}

pub struct FamilyStats {
    reports: BTreeMap<String, FamilyReport>,
    templates: Subscription<Templates>,
}

impl Default for FamilyStats {
    fn default() -> Self {
        Self { reports: BTreeMap::new(), templates: Published::new().subscribe() }
    }
}

impl FamilyStats {
    /// Until this is called, all keys are one family.
    pub fn follow(&mut self, families: &Families) {
        self.templates = families.templates().subscribe();
    }

    /// The traffic of a family whose template is gone moves to the root, so that the families still add up.
    fn follow_templates(&mut self) {
        let version = self.templates.version();
        self.templates.get();
        if version != self.templates.version()
            && let Some(templates) = self.templates.get()
        {
            let gone: Vec<_> = self
                .reports
                .extract_if(.., |label, _| label != OTHERS && !templates.has_label(label))
                .collect();
            gone.iter().for_each(|(_, report)| entry(&mut self.reports, OTHERS).traffic += report.traffic);
        }
    }

    fn report_of(&mut self, label: impl FnOnce(&Templates) -> &str) -> &mut FamilyReport {
        self.follow_templates();
        entry(&mut self.reports, self.templates.get().map_or(OTHERS, |templates| label(templates)))
    }

    pub fn record(&mut self, &Drawn { ref key, action, size, len, weight }: &Drawn) {
        let traffic = &mut self.report_of(|templates| templates.label(key)).traffic;
        match action {
            Action::Hit => {
                traffic.hits += weight;
                traffic.read_bytes += weight * f64::from(len);
            }
            Action::Miss => traffic.misses += weight,
            Action::Fill(_) | Action::Write => traffic.written_bytes += weight * f64::from(size),
            Action::Conflict => traffic.conflicts += weight,
            Action::Delete => {}
        }
        if let Action::Fill(Some(time)) = action {
            traffic.backend_seconds += weight * time.seconds();
        }
    }

    pub fn record_difference(&mut self, Difference { family, seconds }: Difference) {
        let traffic = &mut self.report_of(|templates| templates.label_of(family)).traffic;
        traffic.saved_seconds += seconds.max(0.0);
        traffic.lost_seconds -= seconds.min(0.0);
    }

    pub fn record_eviction(&mut self, &Evicted { ref key, idle, is_state, weight }: &Evicted) {
        let report = self.report_of(|templates| templates.label(key));
        report.traffic.state_evictions += if is_state { weight } else { 0.0 };
        report.evictions = EVICTIONS_AVERAGED.min(report.evictions + 1);
        let mean = report.eviction_age.get_or_insert_default();
        *mean += (f64::from(idle) - *mean) / f64::from(report.evictions);
    }

    pub fn counts(&mut self) -> BTreeMap<String, FamilyReport> {
        self.follow_templates();
        self.reports.clone()
    }
}

pub fn add_item(reports: &mut BTreeMap<String, FamilyReport>, templates: &Templates, item: &Polled) {
    let report = entry(reports, templates.label(item.key));
    report.memory += item.memory;
    report.state_memory += if item.is_state { item.memory } else { 0.0 };
    report.read_memory += if item.was_read { item.memory } else { 0.0 };
    report.max_idle = report.max_idle.max(item.idle);
    report.plain_bytes += item.plain_bytes;
    report.stored_bytes += item.stored_bytes;
}

fn entry<'a>(reports: &'a mut BTreeMap<String, FamilyReport>, label: &str) -> &'a mut FamilyReport {
    let label = if reports.len() < MAX_FAMILIES || reports.contains_key(label) { label } else { OTHERS };
    if !reports.contains_key(label) {
        reports.insert(label.to_owned(), FamilyReport::default());
    }
    reports.get_mut(label).expect("it was just inserted")
}
