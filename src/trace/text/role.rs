//! What a column may be read as, and in which units.

use anyhow::Context;

use super::names::normalized;
use crate::units::{KIB, MIB, time_unit};

/// In bytes.
#[rustfmt::skip]
pub const SIZE_UNITS: &[(&str, u64)] = &[
    ("", 1), ("b", 1), ("byte", 1), ("bytes", 1), ("sectors", 512), ("kb", KIB), ("kib", KIB), ("mb", MIB), ("mib", MIB),
];
/// How many make a second, if the name tells.
pub const TIME_UNITS: &[(&str, Option<f64>)] = &[
    ("", None),
    ("utc", None),
    ("s", Some(1.0)),
    ("sec", Some(1.0)),
    ("seconds", Some(1.0)),
    ("milliseconds", Some(1e3)),
    ("microseconds", Some(1e6)),
    ("nanoseconds", Some(1e9)),
    ("ms", Some(1e3)),
    ("us", Some(1e6)),
    ("ns", Some(1e9)),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Key,
    Size,
    KeySize,
    Time,
    Operation,
    Ttl,
    Cost,
    Repeats,
}

impl Role {
    const ALL: [Self; 8] = [
        Self::Key,
        Self::Size,
        Self::KeySize,
        Self::Time,
        Self::Operation,
        Self::Ttl,
        Self::Cost,
        Self::Repeats,
    ];

    /// In a header, and in `--columns`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Size => "size",
            Self::KeySize => "key_size",
            Self::Time => "time",
            Self::Operation => "op",
            Self::Ttl => "ttl",
            Self::Cost => "cost",
            Self::Repeats => "op_count",
        }
    }

    pub fn has_unit(self, unit: &str) -> bool {
        !unit.is_empty()
            && match self {
                Self::Size => SIZE_UNITS.iter().any(|&(name, _)| name == unit),
                Self::Time => TIME_UNITS.iter().any(|&(name, _)| name == unit),
                Self::Cost => time_unit(unit).is_some(),
                _ => false,
            }
    }

    /// Reads `size` or `size_kb`, and returns the unit too.
    pub fn parse(text: &str) -> anyhow::Result<(Self, String)> {
        let name = normalized(text.as_bytes());
        let found = Self::ALL.into_iter().find_map(|role| {
            let unit = name.strip_prefix(&normalized(role.name().as_bytes()))?;
            (unit.is_empty() || role.has_unit(unit)).then(|| (role, unit.into()))
        });
        found.with_context(|| {
            let roles = Self::ALL.map(Self::name).join(", ");
            format!("`{text}` is not one of {roles}, nor one with a unit, such as size_kb or time_ms")
        })
    }
}
