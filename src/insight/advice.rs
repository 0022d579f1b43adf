//! What the operator should change, where the evidence is clear.

use std::collections::BTreeMap;

use super::client_compression::Trials;
use super::counts::{HALF, SIZES, TODAY, TWICE};
use super::families::{FamilyReport, OTHERS};
use super::sizing::Point;
use crate::family::KeyPatterns;
use crate::store::Seconds;

/// A family is worth advice if it has this share of the items' memory.
const LARGE_SHARE: f64 = 0.1;
/// Of an unread family's memory, at most this share has been read.
const MAX_READ_SHARE: f64 = 0.002;
/// Unless its items are evicted sooner, they must have had this long to be read.
const MIN_IDLE: Seconds = 3600;
/// With fewer reads, the clients may not have come yet.
const MIN_READS: f64 = 1000.0;
/// The least that a change must spare, of a family's memory or of the misses.
const MIN_GAIN: f64 = 0.2;
const MIN_MISS_RATIO_GAIN: f64 = 0.01;
/// The most that half the memory may add to the misses, and beside that to the miss ratio.
const MAX_LOSS: f64 = 0.05;
const MAX_MISS_RATIO_LOSS: f64 = 0.001;

#[derive(Debug, PartialEq)]
pub enum Advice<'a> {
    NeverRead {
        family: &'a str,
        memory: f64,
        /// The label, if as a pattern it matches no other family.
        pattern: Option<&'a str>,
    },
    ClientCompresses {
        family: &'a str,
        /// Its values would take this many times the memory, and the bandwidth.
        memory_factor: f64,
        bandwidth_factor: f64,
    },
    /// Twice the memory would spare this share of the misses.
    TooSmall(f64),
    TooLarge,
}

type Families = BTreeMap<String, FamilyReport>;

fn large(families: &Families) -> impl Iterator<Item = (&str, &FamilyReport)> {
    let memory: f64 = families.values().map(|family| family.memory).sum();
    let is_large = move |(_, family): &(&str, &FamilyReport)| family.memory > LARGE_SHARE * memory;
    families.iter().map(|(label, family)| (label.as_str(), family)).filter(is_large)
}

/// The large families that the server cannot compress.
pub fn incompressible(families: &Families) -> impl Iterator<Item = &str> {
    let gains_little = |family: &FamilyReport| family.compression_ratio().is_some_and(|ratio| ratio < 1.1);
    large(families).filter(move |(_, family)| gains_little(family)).map(|(label, _)| label)
}

pub fn on_families<'a>(families: &'a Families, trials: &Trials) -> Vec<Advice<'a>> {
    let reads: f64 = families.values().map(|family| family.traffic.hits + family.traffic.misses).sum();
    let advice = |(family, report): (&'a str, &FamilyReport)| {
        let has_had_time = report.eviction_age.is_some() || report.max_idle >= MIN_IDLE;
        let is_unread = report.traffic.hits + report.traffic.conflicts == 0.0
            && report.read_memory <= MAX_READ_SHARE * report.memory;
        if is_unread && has_had_time && reads >= MIN_READS && family != OTHERS {
            let pattern = Some(family).filter(|label| is_own_pattern(label, families));
            return Some(Advice::NeverRead { family, memory: report.memory, pattern });
        }
        let trial = trials.get(family)?;
        let [memory_factor, bandwidth_factor] =
            [trial.by_server, trial.plain].map(|len| len as f64 / trial.by_client as f64);
        (memory_factor <= 1.0 - MIN_GAIN).then_some(Advice::ClientCompresses {
            family,
            memory_factor,
            bandwidth_factor,
        })
    };
    large(families).filter_map(advice).collect()
}

fn is_own_pattern(label: &str, families: &Families) -> bool {
    let is_plain = label.bytes().all(|byte| byte.is_ascii_graphic() && !b"?\\',".contains(&byte));
    let matches_others = |pattern: KeyPatterns| {
        families.keys().any(|other| other != label && pattern.matches(other.as_bytes()))
    };
    is_plain && !KeyPatterns::new(&[label.into()]).is_ok_and(matches_others)
}

/// Then less memory would lose more of it, which no miss ratio shows.
pub fn evicts_state(families: &Families) -> bool {
    families
        .values()
        .any(|family| family.state_memory > family.memory / 2.0 && family.traffic.state_evictions > 0.0)
}

/// Each estimate is taken at the end of its range that speaks against a change. `has_filled_half` tells that a flat
/// curve is not just that of a young cache.
pub fn on_size(curve: &[Point; SIZES], has_filled_half: bool) -> Option<Advice<'static>> {
    let (today, worst) = (curve[TODAY].miss_ratio, |size: usize| curve[size].miss_ratio + curve[size].error);
    if today - worst(TWICE) >= MIN_MISS_RATIO_GAIN.max(MIN_GAIN * today) {
        Some(Advice::TooSmall(1.0 - curve[TWICE].miss_ratio / today))
    } else {
        (has_filled_half && worst(HALF) - today <= MAX_LOSS * today + MAX_MISS_RATIO_LOSS)
            .then_some(Advice::TooLarge)
    }
}
