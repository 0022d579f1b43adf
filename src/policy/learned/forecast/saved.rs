//! What a snapshot holds of `forecast`: each item's state, and the model. Earlier formats are converted.

use serde::{Deserialize, Serialize};

use super::class::{Class, History, LastAccess, Rate, Table};
use super::clock::{AGES, Ticks, age};
use super::groups::{Evidence, Group, GroupKey, Groups, LearnedGroup};
use super::hazards::Hazards;
use super::origin::Origin;
use super::record::Record;

/// In the top byte of an item's state. Before version 5 it was zero, and the state had a family for the group.
const HAS_GROUP: u64 = 1 << 56;
/// Before version 5, a size class with this much credit was a cache.
const CACHE_CREDIT: i16 = 24;

pub struct SavedItem {
    pub access: LastAccess,
    pub history: History,
    pub origin: Origin,
    pub group: Option<Group>,
}

impl SavedItem {
    pub fn encode(record: Record, now: Ticks) -> u64 {
        let tag = record.group().index() as u64
            | u64::from(record.history().0) << 10
            | u64::from(record.origin().0) << 13;
        u64::from(age(record.accessed, now)) | tag << 32 | u64::from(record.rate.0) << 48 | HAS_GROUP
    }

    /// Version 1 has zeros in place of the origin, so its items are state.
    pub fn decode(saved: u64, now: Ticks) -> Self {
        let access =
            LastAccess { accessed: now.wrapping_sub(saved as Ticks), rate: Rate((saved >> 48) as u8) };
        let tag = usize::from((saved >> 32) as u16);
        let (history, origin, group) = match saved & HAS_GROUP {
            0 => (tag >> 3, tag >> 12, None),
            _ => (tag >> 10, tag >> 13, Some(Group::at(tag))),
        };
        Self { access, history: History::at(history), origin: Origin(origin as u8 % 8), group }
    }
}

/// As JSON.
#[derive(Deserialize, Serialize)]
pub struct SavedModel {
    /// Since version 5.
    groups: Option<Vec<LearnedGroup>>,
    /// Versions 2 to 4: each family's signature, and its credit in each size class.
    #[serde(default, skip_serializing)]
    family_table: Vec<(u32, [i16; 16])>,
    /// By table and class. Before version 5 every family had a table, and the pooled one came last.
    counts: Vec<(usize, [[f32; 3]; AGES])>,
}

impl SavedModel {
    pub fn of(groups: &Groups, hazards: &Hazards) -> Self {
        Self { groups: Some(groups.export()), family_table: Vec::new(), counts: hazards.counts() }
    }

    pub fn restore(mut self, groups: &mut Groups) -> Hazards {
        if let Some(saved) = self.groups {
            groups.import(saved);
            return Hazards::from_counts(&self.counts);
        }
        for (table, (signature, credits)) in Table::own().zip(self.family_table) {
            // A family with no cache gets one group, to hold its table.
            let caches =
                (0..).zip(credits).filter(|&(size_class, credit)| credit >= CACHE_CREDIT || size_class == 0);
            for (size_class, credit) in caches.filter(|_| signature % 2 == 1) {
                let evidence =
                    if credit >= CACHE_CREDIT { Evidence::of_a_cache() } else { Evidence::default() };
                groups.import_by_key(GroupKey::from_parts(signature, size_class), table, evidence);
            }
        }
        self.counts.iter_mut().for_each(|(row, _)| *row = row.wrapping_add(Class::COUNT));
        Hazards::from_counts(&self.counts)
    }
}
