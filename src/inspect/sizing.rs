//! The least memory limit at which a warm-up would keep every item, from the store's own compressor and tables.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;

use super::Inspection;
use super::facts::Facts;
use super::groups::{Group, size_band};
use crate::client::Row;
use crate::config::Config;
use crate::learn::Runtime;
use crate::policy::{self, Setup};
use crate::server::{LIST_ENTRY_BYTES, LIST_SHARE};
use crate::store::ITEM_SIZE_OVERHEAD;
use crate::store::compress::Trial;
use crate::store::footprint::{item_memory, overhead};
use crate::store::warm_up::{Copies, WarmUp};
use crate::units::MIB;

/// Dictionaries and tables depend on the limit, so each round starts from the last one's result.
const ROUNDS: usize = 3;
/// The most that `-m` takes.
const MAX_LIMIT: f64 = (1u64 << 44) as f64;

/// Sums over items, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// As the dump gives their sizes.
    listed: f64,
    pub plain_values: f64,
    pub stored_values: f64,
    /// In forecached, without compression and with it.
    pub plain_items: f64,
    pub stored_items: f64,
}

impl Footprint {
    fn of(row: &Row, flags: u32, plain_len: usize, stored_len: usize) -> Self {
        let [plain_items, stored_items] =
            [plain_len, stored_len].map(|len| item_memory(row.key.len(), flags, len) as f64);
        // A value stays plain unless that saves a size class.
        let stored_len = if stored_items < plain_items { stored_len } else { plain_len };
        Self {
            listed: row.size.max(1) as f64,
            plain_values: plain_len as f64,
            stored_values: stored_len as f64,
            plain_items,
            stored_items,
        }
    }

    /// For an item of which only the row is known.
    fn unread(row: &Row, facts: &Facts) -> Self {
        let header = if facts.is_forecached { item_memory(0, 0, 0) } else { ITEM_SIZE_OVERHEAD };
        let len = row.size.saturating_sub(header + row.key.len());
        Self::of(row, 0, len, len)
    }

    pub fn add(&mut self, other: Self, times: f64) {
        self.listed += other.listed * times;
        self.plain_values += other.plain_values * times;
        self.stored_values += other.stored_values * times;
        self.plain_items += other.plain_items * times;
        self.stored_items += other.stored_items * times;
    }
}

/// The items of one family and size band.
#[derive(Default)]
struct Band {
    /// All of them, as if none compressed.
    all: Footprint,
    trained_on: Footprint,
    held_out: Footprint,
}

impl Band {
    /// The values that the dictionary has seen stand only for themselves, unless there are no others.
    fn estimate(&self) -> Footprint {
        let Some(sample) = [self.held_out, self.trained_on].into_iter().find(|sample| sample.listed > 0.0)
        else {
            return self.all;
        };
        let mut total = self.trained_on;
        total.add(sample, (self.all.listed - self.trained_on.listed) / sample.listed);
        total
    }
}

pub struct Sizing {
    /// In the groups' order.
    pub groups: Vec<Footprint>,
    pub items: Footprint,
    /// Index, policy and partly filled pages.
    pub tables: f64,
    /// Dictionaries and buffers, and the values that wait to be compressed.
    pub compression: f64,
    pub warm_up: f64,
}

impl Sizing {
    pub fn total(&self) -> f64 {
        self.items.stored_items + self.tables + self.compression + self.warm_up
    }

    pub fn total_without_compression(&self) -> f64 {
        self.items.plain_items + self.tables + self.warm_up
    }
}

/// The least `-m` that a server starts with.
pub fn min_limit(facts: &Facts) -> f64 {
    MIB.max(2 * facts.max_item_size) as f64
}

pub fn estimate(inspection: &Inspection, facts: &Facts, groups: &[Group], items: u64) -> Result<Sizing> {
    inspection.begin("compressing", (ROUNDS * groups.len()) as u64)?;
    let at = |limit: f64| {
        estimate_at(
            inspection,
            facts,
            groups,
            items as usize,
            limit.clamp(min_limit(facts), MAX_LIMIT) as usize,
        )
    };
    (1..ROUNDS).try_fold(at(groups.iter().map(Group::bytes).sum())?, |last, _| at(last.total()))
}

fn estimate_at(
    inspection: &Inspection,
    facts: &Facts,
    groups: &[Group],
    items: usize,
    limit: usize,
) -> Result<Sizing> {
    let (mut trial, mut sizes) = (Trial::new(limit), BTreeSet::new());
    let (mut footprints, mut sum) = (Vec::new(), Footprint::default());
    for group in groups {
        let footprint = estimate_group(group, facts, &mut trial, &mut sizes);
        sum.add(footprint, 1.0);
        footprints.push(footprint);
        inspection.progress.inc(1);
        inspection.interrupt.check()?;
    }
    let flags = [format!("-m{limit}b"), format!("-I{}", facts.max_item_size)];
    let (config, learner) = (Config::load(&flags.map(Into::into), &[])?, Runtime::inline());
    let setup = Setup { settings: &config.policy_settings(), shards: 1, runtime: &learner };
    let policy = (policy::find(&config.flags.policy)?.start)(&setup)?;
    let saved_share = 1.0 - sum.stored_items / sum.plain_items.max(1.0);
    Ok(Sizing {
        groups: footprints,
        items: sum,
        tables: (overhead(config.limits(), policy, items, sizes.into_iter()) + learner.memory()) as f64,
        compression: trial.memory() as f64 + trial.backlog() as f64 * saved_share,
        warm_up: (Copies::memory_for(items)
            + WarmUp::new(vec![String::new()], false, Duration::ZERO, limit).memory())
            as f64
            + list_memory(groups, limit),
    })
}

/// A single list of keys shrinks as the items come. Several hold their whole share until the last, so the peak has
/// from none of it to all, as that one is long or short.
fn list_memory(groups: &[Group], limit: usize) -> f64 {
    let rows = groups.iter().flat_map(|group| &group.rows);
    let all: f64 = rows.map(|row| row.count * (LIST_ENTRY_BYTES + row.item.key.len()) as f64).sum();
    let share = (limit / LIST_SHARE) as f64;
    if all > share { share / 2.0 } else { 0.0 }
}

/// Adds the sizes that its items would have to `sizes`.
fn estimate_group(group: &Group, facts: &Facts, trial: &mut Trial, sizes: &mut BTreeSet<usize>) -> Footprint {
    let values: Vec<_> = group.values.iter().map(|value| &value.bytes[..]).collect();
    let is_whole = values.len() == group.rows.len() && group.rows.iter().all(|row| row.count == 1.0);
    // Some must be held out, to stand for those that were not read.
    let outcome = trial.compress(&values, if is_whole { values.len() } else { values.len() * 3 / 4 });
    let mut bands = BTreeMap::<_, Band>::new();
    for row in &group.rows {
        bands
            .entry(size_band(&row.item))
            .or_default()
            .all
            .add(Footprint::unread(&row.item, facts), row.count);
    }
    for (number, (value, stored_len)) in group.values.iter().zip(outcome.stored_lens).enumerate() {
        let row = &group.rows[value.row].item;
        let (footprint, band) = (
            Footprint::of(row, value.flags, value.bytes.len(), stored_len),
            bands.entry(size_band(row)).or_default(),
        );
        if number < outcome.trained_on { &mut band.trained_on } else { &mut band.held_out }
            .add(footprint, 1.0);
        sizes.insert(footprint.stored_items as usize);
    }
    let mut total = Footprint::default();
    bands.values().for_each(|band| total.add(band.estimate(), 1.0));
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    fn footprint(listed: f64, stored_items: f64) -> Footprint {
        Footprint { listed, stored_items, ..Footprint::default() }
    }

    #[test]
    fn values_that_the_dictionary_has_seen_do_not_flatter_the_rest() {
        let band = Band {
            all: footprint(1000.0, 900.0),
            trained_on: footprint(100.0, 5.0),
            held_out: footprint(10.0, 4.0),
        };
        assert_eq!(band.estimate().stored_items, 5.0 + 900.0 * 0.4);
        assert_eq!(Band { all: band.all, ..Band::default() }.estimate().stored_items, 900.0);
    }
}
