//! How well a model chooses, beside each expert alone.

use std::fmt;

use super::Example;
use crate::policy::learned::alps::experts::{COUNT, NAMES};
use crate::policy::learned::alps::model::Model;

/// Means over the frames, by weight.
#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    pub regret: f32,
    best: f32,
}

impl Record {
    fn add(&mut self, regret: f32, weight: f32) {
        self.regret += weight * regret;
        self.best += if regret == 0.0 { weight } else { 0.0 };
    }
}

#[derive(Debug, Default)]
pub struct Report {
    pub model: Record,
    pub experts: [Record; COUNT],
    chosen: [f32; COUNT],
}

impl Report {
    pub(super) fn new(model: &Model, examples: &[Example]) -> anyhow::Result<Self> {
        let total: f32 = examples.iter().map(|example| example.weight).sum();
        let mut report = Self::default();
        for example in examples {
            let (choice, weight) = (model.choose(&example.features)?, example.weight / total);
            report.chosen[choice] += weight;
            report.model.add(example.regrets[choice], weight);
            for (record, regret) in report.experts.iter_mut().zip(example.regrets) {
                record.add(regret, weight);
            }
        }
        Ok(report)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:>12.2}% {:>9.1}%", 100.0 * self.regret, 100.0 * self.best)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{:<10} {:>13} {:>10} {:>8}", "policy", "extra misses", "was best", "chosen")?;
        for ((name, record), chosen) in NAMES.iter().zip(self.experts).zip(self.chosen) {
            writeln!(out, "{name:<10} {record} {:>7.1}%", 100.0 * chosen)?;
        }
        write!(out, "{:<10} {}", "the model", self.model)
    }
}
