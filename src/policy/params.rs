//! Policy parameters. Each policy defines its own, as one section of config.toml.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, anyhow, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A parameter's key, its value, and the values allowed.
pub enum Range {
    Integer(&'static str, usize, RangeInclusive<usize>),
    #[cfg_attr(not(any(feature = "gbdt", feature = "train")), expect(dead_code))]
    Real(&'static str, f64, RangeInclusive<f64>),
}

pub trait Params: Default + DeserializeOwned + Serialize {
    const SECTION: &str;

    /// Runs when the policy starts, so a bad value for another policy does not stop the server.
    fn check(&self) -> anyhow::Result<()>;

    fn check_ranges(ranges: impl IntoIterator<Item = Range>) -> anyhow::Result<()> {
        for range in ranges {
            match range {
                Range::Integer(key, value, allowed) => check_range::<Self, _>(key, value, allowed, "choose")?,
                Range::Real(key, value, allowed) => {
                    check_range::<Self, _>(key, value, allowed, "it must be")?
                }
            }
        }
        Ok(())
    }
}

fn check_range<P: Params, T: PartialOrd + std::fmt::Display>(
    key: &str,
    value: T,
    allowed: RangeInclusive<T>,
    advice: &str,
) -> anyhow::Result<()> {
    let (min, max) = (allowed.start(), allowed.end());
    ensure!(allowed.contains(&value), "{}.{key} is {value}: {advice} from {min} to {max}", P::SECTION);
    Ok(())
}

/// The parameters of all policies, by section. A missing section or key has its default.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Tuning(toml::Table);

impl Tuning {
    /// A config file's sections, with `POLICY.KEY=VALUE` assignments applied over them.
    pub(super) fn merge(mut sections: toml::Table, assignments: &[String]) -> anyhow::Result<Self> {
        for assignment in assignments {
            let (policy, key, value) = (assignment.split_once('='))
                .and_then(|(path, value)| path.split_once('.').map(|(policy, key)| (policy, key, value)))
                .with_context(|| format!("--tune `{assignment}`: write POLICY.KEY=VALUE"))?;
            let section = sections.entry(policy.trim()).or_insert_with(|| toml::Table::new().into());
            if let Some(section) = section.as_table_mut() {
                section.insert(key.trim().to_owned(), value.into());
            }
        }
        // Quotes and letter case do not matter.
        for (_, value) in sections.iter_mut().filter_map(|(_, section)| section.as_table_mut()).flatten() {
            if let Some(text) = value.as_str().map(|text| text.trim().to_ascii_lowercase()) {
                *value = text.parse().unwrap_or_else(|_| text.into());
            }
        }
        Ok(Self(sections))
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// One policy's parameters, checked.
    pub fn get<P: Params>(&self) -> anyhow::Result<P> {
        let params: P = self.parse()?;
        params.check()?;
        Ok(params)
    }

    pub fn set<P: Params>(&mut self, params: &P) {
        let section = toml::Value::try_from(params).expect("parameters are plain TOML values");
        self.0.insert(P::SECTION.to_owned(), section);
    }

    /// Rejects unknown keys and wrong types, and fills in defaults so that equal settings compare equal.
    pub(super) fn normalize<P: Params>(&mut self) -> anyhow::Result<()> {
        self.parse::<P>().map(|params| self.set(&params))
    }

    fn parse<P: Params>(&self) -> anyhow::Result<P> {
        // Parsed under its section's name, so that an error gives the key's full path.
        let mut table = self.0.clone();
        table.retain(|section, _| section == P::SECTION);
        let parsed: BTreeMap<String, P> = table.try_into().map_err(|error: toml::de::Error| {
            anyhow!("policy parameters: {}", error.to_string().trim_end().replace('\n', " "))
        })?;
        Ok(parsed.into_values().next().unwrap_or_default())
    }
}
