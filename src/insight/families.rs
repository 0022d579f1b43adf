//! Hits, misses, memory and eviction age by key family.

use std::collections::BTreeMap;

use crate::family::{Families, Templates};
use crate::learn::{Published, Subscription};
use crate::store::tap::Action;
use crate::store::{Polled, Seconds};

/// Bounds the series of each metric. Further families are counted under the root's label.
const MAX_FAMILIES: usize = 100;
const OTHERS: &str = "*";
/// The eviction age is a moving average over about this many draws.
const EVICTIONS_AVERAGED: u32 = 32;

/// All are estimates.
#[derive(Clone, Copy, Default)]
pub struct FamilyReport {
    pub hits: u64,
    pub misses: u64,
    pub written_bytes: u64,
    pub memory: f64,
    /// The part of that memory that is never evicted earlier than LRU would evict it.
    pub state_memory: f64,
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

    /// Also forgets the families whose templates are gone.
    fn report_of(&mut self, key: &[u8]) -> &mut FamilyReport {
        let version = self.templates.version();
        self.templates.get();
        let has_changed = version != self.templates.version();
        let templates = self.templates.get();
        if let Some(templates) = templates.filter(|_| has_changed) {
            self.reports.retain(|label, _| templates.has_label(label));
        }
        entry(&mut self.reports, templates.map_or(OTHERS, |templates| templates.label(key)))
    }

    pub fn record(&mut self, key: &[u8], action: Action, size: u32, weight: u32) {
        let (report, weight) = (self.report_of(key), u64::from(weight));
        match action {
            Action::Hit => report.hits += weight,
            Action::Miss => report.misses += weight,
            Action::Fill(_) | Action::Write => report.written_bytes += weight * u64::from(size),
            Action::Delete => {}
        }
    }

    pub fn record_eviction(&mut self, key: &[u8], idle: Seconds) {
        let report = self.report_of(key);
        report.evictions = EVICTIONS_AVERAGED.min(report.evictions + 1);
        let mean = report.eviction_age.get_or_insert_default();
        *mean += (f64::from(idle) - *mean) / f64::from(report.evictions);
    }

    pub fn counts(&self) -> BTreeMap<String, FamilyReport> {
        self.reports.clone()
    }
}

pub fn add_item(reports: &mut BTreeMap<String, FamilyReport>, templates: &Templates, item: &Polled) {
    let report = entry(reports, templates.label(item.key));
    report.memory += item.memory;
    report.state_memory += if item.is_state { item.memory } else { 0.0 };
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
