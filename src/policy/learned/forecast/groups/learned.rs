//! The learner's side: it sums the shards' evidence, and gives each group a profile.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cost::LogCost;
use super::{Evidence, FillCommands, Group, GroupKey, MAX_GROUPS, Registry};
use crate::policy::learned::forecast::class::Table;

const TRAFFIC_HALF_LIFE_IN_PERIODS: f32 = 8.0;
/// When numbers are short, a group that has not been written for this long loses its own.
const MAX_IDLE_PERIODS: f32 = 8.0;
/// A family gets a hazard table of its own at the first share of the writes, or of their bytes, and keeps it down
/// to the second. Smaller families have too few samples, and would each cost as much memory.
const SHARE_TO_GAIN_A_TABLE: f32 = 1.0 / 48.0;
const SHARE_TO_KEEP_A_TABLE: f32 = 1.0 / 128.0;
const MIN_WRITES_FOR_A_TABLE: f32 = 32.0;

/// What the shards need to know of a group.
#[derive(Clone, Copy, Default)]
pub struct Profile {
    pub table: Table,
    /// Clients refill its items, so a fill may be evicted early.
    pub is_cache: bool,
    pub fill_commands: FillCommands,
    /// Of a miss, relative to the mean, on the log scale of density.
    pub relative_cost: i8,
    pub cost: Option<LogCost>,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct LearnedGroup {
    pub key: Option<GroupKey>,
    pub table: Table,
    pub evidence: Evidence,
    #[serde(skip)]
    pub idle_periods: f32,
}

pub struct Groups {
    registry: Arc<Registry>,
    by_number: Vec<LearnedGroup>,
}

impl Groups {
    pub fn new(registry: Arc<Registry>) -> Self {
        Self { registry, by_number: Vec::new() }
    }

    pub fn memory(&self) -> usize {
        let each = size_of::<LearnedGroup>() + size_of::<Evidence>() + size_of::<Profile>();
        size_of::<Registry>() + self.by_number.len() * each
    }

    #[inline]
    pub fn table(&self, group: Group) -> Table {
        self.by_number.get(group.index()).map_or(Table::POOLED, |group| group.table)
    }

    /// Takes in the evidence of the last `periods`. Returns the tables that no family uses any longer.
    pub fn update(&mut self, periods: f32) -> Vec<Table> {
        let mut new = self.registry.collect();
        let count = new.len().max(self.by_number.len());
        new.resize(count, Evidence::default());
        self.by_number.resize(count, LearnedGroup::default());
        let before = self.tables_in_use();
        let is_short = self.by_number.iter().filter(|group| group.key.is_some()).count() > MAX_GROUPS * 3 / 4;
        for (index, (group, new)) in self.by_number.iter_mut().zip(&new).enumerate() {
            group.evidence.add(*new);
            group.evidence.decay((-periods / TRAFFIC_HALF_LIFE_IN_PERIODS).exp2());
            group.idle_periods = if new.writes > 0.0 { 0.0 } else { group.idle_periods + periods };
            if is_short && group.idle_periods > MAX_IDLE_PERIODS {
                *group = LearnedGroup::default();
                self.registry.assign(Group::at(index), None);
            }
            group.key = self.registry.key(Group::at(index));
        }
        self.assign_tables(&before);
        let after = self.tables_in_use();
        before.into_iter().filter(|table| *table != Table::POOLED && !after.contains(table)).collect()
    }

    fn tables_in_use(&self) -> Vec<Table> {
        let mut tables: Vec<Table> = self.by_number.iter().map(|group| group.table).collect();
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    fn assign_tables(&mut self, in_use: &[Table]) {
        let (all, mut free) =
            (self.sum(0..self.by_number.len()), Table::own().filter(|table| !in_use.contains(table)));
        for members in self.families() {
            let family = self.sum(members.iter().copied());
            let share = (family.writes / all.writes).max(family.written_bytes / all.written_bytes);
            let table = match members.iter().map(|&index| self.by_number[index].table).max() {
                _ if share < SHARE_TO_KEEP_A_TABLE => None,
                Some(Table::POOLED)
                    if share >= SHARE_TO_GAIN_A_TABLE && family.writes >= MIN_WRITES_FOR_A_TABLE =>
                {
                    free.next()
                }
                current => current,
            };
            members.iter().for_each(|&index| self.by_number[index].table = table.unwrap_or(Table::POOLED));
        }
    }

    /// A group with few timings of its own takes its family's cost, and a family with few takes the mean.
    pub fn profiles(&self) -> Vec<Profile> {
        let mut profiles = vec![Profile::default(); self.by_number.len()];
        let mean_cost = self.sum(0..self.by_number.len()).fill_times.mean();
        for members in self.families() {
            let family_cost = self.sum(members.iter().copied()).fill_times.mean_or(mean_cost);
            for index in members {
                let LearnedGroup { table, evidence, .. } = self.by_number[index];
                profiles[index] = Profile {
                    table,
                    is_cache: evidence.is_cache(),
                    fill_commands: evidence.fill_commands(),
                    relative_cost: (evidence.fill_times.mean_or(family_cost) - mean_cost).round() as i8,
                    cost: evidence.fill_times.estimate(),
                };
            }
        }
        profiles
    }

    /// The numbers of each family's groups. A group without a key is a family by itself.
    fn families(&self) -> Vec<Vec<usize>> {
        let mut families = BTreeMap::<_, Vec<usize>>::new();
        for (index, group) in self.by_number.iter().enumerate() {
            families.entry(group.key.map(GroupKey::family).ok_or(index)).or_default().push(index);
        }
        families.into_values().collect()
    }

    fn sum(&self, members: impl Iterator<Item = usize>) -> Evidence {
        let mut sum = Evidence::default();
        members.for_each(|index| sum.add(self.by_number[index].evidence));
        sum
    }

    /// By number. Items may already carry numbers that no evidence has come in for.
    pub fn export(&self) -> Vec<LearnedGroup> {
        let saved = |index: usize| LearnedGroup {
            key: self.registry.key(Group::at(index)),
            ..self.by_number.get(index).copied().unwrap_or_default()
        };
        let numbered = (0..MAX_GROUPS).rposition(|index| saved(index).key.is_some());
        (0..numbered.map_or(0, |last| last + 1).max(self.by_number.len())).map(saved).collect()
    }

    /// Each group gets the number that it had.
    pub fn import(&mut self, mut saved: Vec<LearnedGroup>) {
        saved.truncate(MAX_GROUPS);
        saved.iter().enumerate().for_each(|(index, group)| self.registry.assign(Group::at(index), group.key));
        self.by_number = saved;
    }

    /// Adds a group under whatever number its key has, or gets.
    pub fn import_by_key(&mut self, key: GroupKey, table: Table, evidence: Evidence) {
        let index = self.registry.number(key).index();
        if index != Group::OVERFLOW.index() {
            self.by_number.resize(self.by_number.len().max(index + 1), LearnedGroup::default());
            self.by_number[index] = LearnedGroup { key: Some(key), table, evidence, idle_periods: 0.0 };
        }
    }
}
