//! One shard's side: each group's bytes, its new evidence, and the terms on which its items are ranked.

use std::sync::Arc;

use super::cost::LogCost;
use super::reserve::{self, Holding, Stay};
use super::{Event, Evidence, FillCommands, Group, GroupKey, Profile, Registry};
use crate::family::FamilyId;
use crate::policy::learned::forecast::class::Table;
use crate::policy::learned::forecast::clock::{Ticks, age_or_zero};
use crate::policy::{Objective, Residents, Write};

/// All that the scan for victims reads of a group.
#[derive(Clone, Copy)]
pub struct Terms {
    /// Its items are in the reserve up to this age.
    pub reserved_until: Ticks,
    pub table: Table,
    /// What a hit is worth, on the log scale of density.
    pub hit_value: i8,
    pub is_cache: bool,
}

impl Terms {
    /// A new group is small, and may be state.
    const NEW: Self =
        Self { reserved_until: Ticks::MAX, table: Table::POOLED, hit_value: 0, is_cache: false };
}

#[derive(Clone, Copy, Default)]
struct Account {
    family: FamilyId,
    bytes: u64,
    /// Written bytes, which fade over LRU's age.
    inflow: f32,
    stay: Stay,
    cost: Option<LogCost>,
    fill_commands: FillCommands,
    /// Not yet submitted.
    evidence: Evidence,
}

pub struct Ledger {
    registry: Arc<Registry>,
    /// The last group that was found for each hash of a key.
    hints: Box<[Group; 256]>,
    terms: Vec<Terms>,
    accounts: Vec<Account>,
    refreshed: Ticks,
}

impl Ledger {
    pub fn new(registry: Arc<Registry>, now: Ticks) -> Self {
        let hints = Box::new([Group::OVERFLOW; _]);
        Self { registry, hints, terms: Vec::new(), accounts: Vec::new(), refreshed: now }
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.hints) + self.terms.len() * (size_of::<Terms>() + size_of::<Account>())
    }

    #[inline]
    pub fn group_of(&mut self, key: GroupKey) -> Group {
        let hint = &mut self.hints[usize::from(key.spread())];
        if self.registry.key(*hint) != Some(key) {
            *hint = self.registry.number(key);
        }
        *hint
    }

    /// By group, for every group that an item is in.
    #[inline(always)]
    pub fn terms(&self) -> &[Terms] {
        &self.terms
    }

    #[inline]
    fn account(&mut self, group: Group) -> &mut Account {
        if group.index() >= self.accounts.len() {
            self.open_up_to(group);
        }
        &mut self.accounts[group.index()]
    }

    #[cold]
    fn open_up_to(&mut self, group: Group) {
        self.accounts.resize(group.index() + 1, Account::default());
        self.terms.resize(group.index() + 1, Terms::NEW);
    }

    #[inline]
    pub fn fill_commands(&mut self, group: Group) -> FillCommands {
        self.account(group).fill_commands
    }

    #[inline]
    fn add(&mut self, group: Group, write: &Write) -> &mut Account {
        let account = self.account(group);
        account.family = write.family;
        account.bytes += u64::from(write.size);
        account
    }

    #[inline]
    pub fn add_written(&mut self, group: Group, write: &Write) {
        let Account { cost, evidence, inflow, .. } = self.add(group, write);
        *inflow += write.size as f32;
        evidence.writes += 1.0;
        evidence.written_bytes += write.size as f32;
        if let Some(time) = write.fill_time {
            evidence.fill_times.record(time, *cost);
        }
    }

    /// Adds an item that was written `age` ago.
    pub fn add_older(&mut self, group: Group, write: &Write, age: Ticks) {
        self.add(group, write).stay.cover(age);
    }

    pub fn resize(&mut self, group: Group, old_size: u32, size: u32) {
        self.account(group).bytes += u64::from(size);
        self.subtract(group, old_size);
    }

    #[inline]
    pub fn subtract(&mut self, group: Group, size: u32) {
        self.account(group).bytes -= u64::from(size);
    }

    #[inline]
    pub fn record(&mut self, group: Group, event: Event) {
        self.account(group).evidence.record(event);
    }

    /// Submits the evidence, and derives the terms from the latest profiles and the groups' sizes.
    pub fn refresh(
        &mut self,
        profiles: &[Profile],
        objective: Objective,
        now: Ticks,
        lru_age: Ticks,
        residents: &dyn Residents,
    ) {
        self.registry.submit(self.accounts.iter_mut().map(|account| &mut account.evidence));
        let profile = |index: usize| profiles.get(index).copied().unwrap_or_default();
        let holding = |(index, account): (usize, &Account)| Holding {
            group: Group::at(index),
            family: account.family,
            is_cache: profile(index).is_cache,
            bytes: account.bytes,
            inflow: account.inflow,
        };
        let claims = reserve::divide(self.accounts.iter().enumerate().map(holding).collect(), residents);

        let elapsed = age_or_zero(std::mem::replace(&mut self.refreshed, now), now);
        let inflow_kept = (-(elapsed as f32) / lru_age as f32).exp();
        for (index, (account, terms)) in self.accounts.iter_mut().zip(&mut self.terms).enumerate() {
            let Profile { table, is_cache, fill_commands, relative_cost, cost } = profile(index);
            let reserved_until = account.stay.adjust(claims[index], elapsed, lru_age);
            account.inflow *= inflow_kept;
            let hit_value = if objective == Objective::Time { relative_cost } else { 0 };
            (account.cost, account.fill_commands) = (cost, fill_commands);
            *terms = Terms { reserved_until, table, hit_value, is_cache };
        }
    }
}
