//! Binary traces, of records with a fixed length.

use std::io::{BufReader, Read};

use anyhow::{Context, ensure};

use super::{Format, Record, Records, input};

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// libCacheSim's: time, key, size and next request.
    OracleGeneral,
    /// VMware's vscsiStats, which libCacheSim reads.
    Vscsi1,
    Vscsi2,
    /// A big-endian key alone.
    Cache2k,
}

const MAX_LEN: usize = 40;

/// A little-endian number.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl Layout {
    /// `None` for a text format. Without a `format`, `head` decides.
    pub fn of(format: Option<Format>, head: &[u8]) -> Option<Self> {
        let detected = [Self::Vscsi2, Self::Vscsi1, Self::OracleGeneral, Self::Cache2k]
            .into_iter()
            .find(|layout| layout.fits(head));
        match format {
            None => detected,
            Some(Format::OracleGeneral) => Some(Self::OracleGeneral),
            Some(Format::Vscsi) => {
                Some(if detected == Some(Self::Vscsi2) { Self::Vscsi2 } else { Self::Vscsi1 })
            }
            Some(Format::Cache2k) => Some(Self::Cache2k),
            Some(_) => None,
        }
    }

    fn len(self) -> usize {
        match self {
            Self::OracleGeneral => 24,
            Self::Vscsi1 => 32,
            Self::Vscsi2 => MAX_LEN,
            Self::Cache2k => 4,
        }
    }

    /// Whether every record is plausible. Text never is.
    fn fits(self, head: &[u8]) -> bool {
        let is_plausible = |record: &[u8]| match self {
            Self::OracleGeneral => matches!(number(&record[16..]) as i64, -1..0x100_0000_0000 | i64::MAX),
            // The version, beside a command of one byte.
            Self::Vscsi1 => record[13] == 0 && record[15] == 1,
            Self::Vscsi2 => record[1] == 0 && record[3] == 2,
            // Keys are numbered as they first occur, so the first are small.
            Self::Cache2k => record[0] == 0 && record[1] < 9,
        };
        // A few records could be anything, and UTF-32 has line feeds.
        let is_enough = head.len() >= self.len() * if self == Self::OracleGeneral { 1 } else { 2 };
        let is_utf32 = || {
            head.chunks_exact(4).filter(|word| *word == b"\0\0\0\n").count() > head.len() / 200
                && head.iter().all(|&byte| byte == 0 || byte >= 9)
        };
        is_enough
            && head.iter().any(|&byte| byte != 0)
            && head.chunks_exact(self.len()).all(is_plausible)
            && !is_utf32()
    }

    /// The time in seconds, the key and the size.
    fn read(self, record: &[u8]) -> (f64, u64, u64) {
        match self {
            Self::OracleGeneral => {
                (number(&record[..4]) as f64, number(&record[4..12]), number(&record[12..16]))
            }
            Self::Vscsi1 => {
                (number(&record[24..32]) as f64 / 1e6, number(&record[16..24]), number(&record[4..8]))
            }
            Self::Vscsi2 => {
                (number(&record[24..32]) as f64 / 1e6, number(&record[16..24]), number(&record[8..12]))
            }
            Self::Cache2k => (0.0, (number(record) as u32).swap_bytes().into(), 1),
        }
    }
}

pub struct Reader {
    bytes: BufReader<Box<dyn Read>>,
    layout: Layout,
    count: u64,
    key: itoa::Buffer,
}

impl Reader {
    pub fn new(bytes: Box<dyn Read>, layout: Layout) -> Self {
        Self { bytes: BufReader::with_capacity(1 << 16, bytes), layout, count: 0, key: itoa::Buffer::new() }
    }
}

impl Records for Reader {
    fn next(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        let (mut record, mut filled, len) = ([0; MAX_LEN], 0, self.layout.len());
        self.count += 1;
        while filled < len {
            let more = input::read_some(&mut self.bytes, &mut record[filled..len])
                .with_context(|| format!("record {}", self.count))?;
            if more == 0 {
                ensure!(filled == 0, "record {}: it is cut off after {filled} of {len} bytes", self.count);
                return Ok(None);
            }
            filled += more;
        }
        let (seconds, key, size) = self.layout.read(&record[..len]);
        Ok(Some(Record { seconds, size: size as u32, ..Record::read_of(self.key.format(key).as_bytes()) }))
    }

    fn is_sized(&self) -> bool {
        self.layout != Layout::Cache2k
    }

    fn is_timed(&self) -> bool {
        self.layout != Layout::Cache2k
    }
}
