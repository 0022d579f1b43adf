//! The columns that the user names with `--columns`.

use std::num::NonZeroUsize;
use std::str::FromStr;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::key::Key;
use super::names::{self, normalized};
use super::role::Role;
use super::values::printable;

#[derive(Clone, Debug)]
enum Column {
    Number(NonZeroUsize),
    Name(String),
}

impl Column {
    fn find(&self, header: &ByteRecord) -> anyhow::Result<usize> {
        match self {
            Self::Number(number) => {
                ensure!(number.get() <= header.len(), "--columns names column {number} of {}", header.len());
                Ok(number.get() - 1)
            }
            Self::Name(wanted) => {
                let found = columns_named(wanted, header);
                ensure!(
                    found.len() < 2,
                    "two columns are named `{wanted}`: give --columns the number of one"
                );
                found.first().copied().with_context(|| {
                    let names: Vec<_> = header.iter().map(printable).collect();
                    format!("--columns names `{wanted}`, but the columns are `{}`", names.join("`, `"))
                })
            }
        }
    }
}

/// By the closest spelling that any column has.
fn columns_named(wanted: &str, header: &ByteRecord) -> Vec<usize> {
    let spellings: [fn(&[u8]) -> String; 3] = [printable, normalized, |name| normalized(names::stem(name))];
    let mut found = spellings.into_iter().map(|spell| {
        let wanted = spell(wanted.as_bytes());
        (0..header.len()).filter(|&at| !wanted.is_empty() && spell(&header[at]) == wanted).collect::<Vec<_>>()
    });
    found.find(|found| !found.is_empty()).unwrap_or_default()
}

#[derive(Clone, Debug)]
struct Choice {
    role: Role,
    unit: String,
    /// Empty if no column is to have the role.
    columns: Vec<Column>,
}

impl FromStr for Choice {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (role, columns) = text.split_once('=').context("write ROLE=COLUMN, as in key=1+3,size=length")?;
        let (role, unit) = Role::parse(role)?;
        let column = |text: &str| match text.parse::<usize>() {
            Ok(number) => NonZeroUsize::new(number).map(Column::Number).context("columns count from 1"),
            Err(_) => Ok(Column::Name(text.into())),
        };
        let columns = columns.split('+').map(str::trim).filter(|text| !text.is_empty());
        let columns: Vec<_> = columns.map(column).collect::<anyhow::Result<_>>()?;
        ensure!(role != Role::Key || !columns.is_empty(), "the key needs a column");
        ensure!(role == Role::Key || columns.len() < 2, "only the key may have several columns");
        Ok(Self { role, unit, columns })
    }
}

/// A role that is not chosen is left to the header.
#[derive(Clone, Debug, Default)]
pub struct Choices(Vec<Choice>);

impl FromStr for Choices {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut choices = Self::default();
        for choice in text.split(',').map(str::parse::<Choice>) {
            let choice = choice?;
            ensure!(choices.of(choice.role).is_none(), "`{}` is given twice", choice.role.name());
            choices.0.push(choice);
        }
        Ok(choices)
    }
}

impl Choices {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `line` has one of the chosen names.
    pub fn are_named_in(&self, line: &ByteRecord) -> bool {
        let mut columns = self.0.iter().flat_map(|choice| &choice.columns);
        columns.any(|column| matches!(column, Column::Name(name) if !columns_named(name, line).is_empty()))
    }

    pub fn needs_header(&self) -> bool {
        self.0.iter().flat_map(|choice| &choice.columns).any(|column| matches!(column, Column::Name(_)))
    }

    pub fn has_key(&self) -> bool {
        self.of(Role::Key).is_some()
    }

    fn of(&self, role: Role) -> Option<&Choice> {
        self.0.iter().find(|choice| choice.role == role)
    }

    pub(super) fn key(&self, header: &ByteRecord) -> anyhow::Result<Option<Key>> {
        let Some(choice) = self.of(Role::Key) else { return Key::find(&self.header_for(Role::Key, header)?) };
        let mut scope: Vec<_> =
            choice.columns.iter().map(|column| column.find(header)).collect::<Result<_, _>>()?;
        Ok(scope.pop().map(|column| Key { scope, ..Key::at(column) }))
    }

    /// The header in which to look for `role`. If it is chosen, only its column has a name: the role's own.
    pub(super) fn header_for(&self, role: Role, header: &ByteRecord) -> anyhow::Result<ByteRecord> {
        let is_chosen = self.of(role).is_some();
        let mut names: Vec<_> =
            header.iter().map(|name| if is_chosen { Vec::new() } else { name.into() }).collect();
        // A part of the key may have another role as well.
        for choice in self.0.iter().filter(|choice| choice.role != Role::Key) {
            let Some(column) = choice.columns.first().map(|column| column.find(header)).transpose()? else {
                continue;
            };
            if choice.role == role {
                let units = [choice.unit.clone(), names::last_word(&header[column])];
                let unit = units.into_iter().find(|unit| role.has_unit(unit)).unwrap_or_default();
                names[column] = format!("{}_{unit}", role.name()).into();
            } else if !is_chosen {
                names[column].clear();
            }
        }
        Ok(names.into())
    }
}
