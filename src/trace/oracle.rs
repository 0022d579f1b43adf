//! libCacheSim's oracleGeneral: little-endian records of time, key, size and next request.

use std::io::{BufReader, Read};

use anyhow::{Context, ensure};
use bytemuck::pod_read_unaligned as read;

use super::{Record, Records, input};

const LENGTH: usize = 24;

/// Whether each record's last field is a plausible next-request index, or "never". Text never matches.
pub fn recognises(head: &[u8]) -> bool {
    let next_request = |record: &[u8]| i64::from_le_bytes(read(&record[16..]));
    head.len() >= LENGTH
        && head.iter().any(|byte| *byte != 0)
        && head
            .chunks_exact(LENGTH)
            .all(|record| matches!(next_request(record), -1..0x100_0000_0000 | i64::MAX))
}

pub struct Reader {
    bytes: BufReader<Box<dyn Read>>,
    count: u64,
    key: itoa::Buffer,
}

impl Reader {
    pub fn new(bytes: Box<dyn Read>) -> Self {
        Self { bytes: BufReader::with_capacity(1 << 16, bytes), count: 0, key: itoa::Buffer::new() }
    }
}

impl Records for Reader {
    fn next(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        let (mut record, mut filled) = ([0; LENGTH], 0);
        self.count += 1;
        while filled < LENGTH {
            let more = input::read_some(&mut self.bytes, &mut record[filled..])
                .with_context(|| format!("record {}", self.count))?;
            if more == 0 {
                ensure!(filled == 0, "record {}: it is cut off after {filled} of {LENGTH} bytes", self.count);
                return Ok(None);
            }
            filled += more;
        }
        Ok(Some(Record {
            seconds: u32::from_le_bytes(read(&record[..4])).into(),
            size: u32::from_le_bytes(read(&record[12..16])),
            ..Record::read_of(self.key.format(u64::from_le_bytes(read(&record[4..12]))).as_bytes())
        }))
    }

    fn is_sized(&self) -> bool {
        true
    }
}
