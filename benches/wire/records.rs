//! Real records, from the folder that `--values` names.

use std::path::Path;

use anyhow::{Context, Result};

use crate::Options;
use crate::protocol::{FIRST_NAMESPACED_KEY, KINDS};

pub struct Kind {
    pub name: String,
    pub number: usize,
    pub records: Vec<Vec<u8>>,
}

impl Kind {
    fn read(path: &Path, number: usize) -> Result<Self> {
        let bytes = zstd::decode_all(std::fs::File::open(path)?)?;
        let (mut rest, mut records) = (&bytes[..], Vec::new());
        while let Some((len, after)) = rest.split_first_chunk() {
            let record;
            (record, rest) =
                after.split_at_checked(u32::from_le_bytes(*len) as usize).context("a record is cut off")?;
            records.push(record.to_vec());
        }
        fastrand::Rng::with_seed(1).shuffle(&mut records);
        let name = path.file_prefix().unwrap_or_default().to_string_lossy().into();
        Ok(Self { name, number, records })
    }

    pub fn item(&self, index: usize) -> (usize, &[u8]) {
        (FIRST_NAMESPACED_KEY + index * KINDS + self.number, &self.records[index % self.records.len()])
    }

    pub fn bytes(&self) -> usize {
        self.records.iter().map(Vec::len).sum()
    }
}

pub fn kinds(options: &Options) -> Result<Vec<Kind>> {
    let folder = options.values.as_deref().context("name a folder of records with --values")?;
    let mut paths = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    paths.iter().zip(0..KINDS).map(|(path, number)| Kind::read(path, number)).collect()
}

/// The kinds take turns.
pub fn mixed(kinds: &[Kind], index: usize) -> (usize, &[u8]) {
    kinds[index % kinds.len()].item(index / kinds.len())
}
