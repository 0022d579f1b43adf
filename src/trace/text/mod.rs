//! Text traces. Each format is a table: they differ in their separator and their columns.

mod columns;
mod detect;
mod lines;
mod values;

use std::collections::VecDeque;
use std::io::Read;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::{Format, Operation, Record, Records};
use detect::Layout;
use lines::Lines;

const LINES_TO_DETECT: usize = 64;
/// The most requests that one row may expand to.
const MAX_REPEATS: u32 = 1 << 24;
const TTL_TABLE_SIZE: usize = 1 << 20;

#[derive(Default)]
struct Line {
    number: u64,
    text: Vec<u8>,
}

pub struct Reader {
    lines: Lines,
    /// The lines that detection has read ahead.
    ahead: VecDeque<Line>,
    layout: Layout,
    line: Line,
    row: ByteRecord,
    /// The row's request, and its remaining repeats.
    record: Record<'static>,
    remaining: u32,
    next_block: u64,
    block_key: itoa::Buffer,
    volume_key: Vec<u8>,
    /// A direct-mapped table of (fingerprint, TTL) for written keys. A read has no TTL, but the fill
    /// after a miss needs one.
    written_ttls: Vec<(u32, u32)>,
}

impl Reader {
    pub fn new(text: Box<dyn Read>, format: Option<Format>, named_lis: bool) -> anyhow::Result<Self> {
        let (mut lines, mut ahead, mut text) = (Lines::new(text), Vec::new(), Vec::new());
        while ahead.len() < LINES_TO_DETECT
            && let Some(number) = lines.read(&mut text)?
        {
            ahead.push(Line { number, text: text.clone() });
        }
        let layout = detect::layout(&ahead, format, named_lis)?;
        Ok(Self {
            lines,
            ahead: ahead.split_off(layout.preamble).into(),
            layout,
            line: Line::default(),
            row: ByteRecord::new(),
            record: Record::read_of(b""),
            remaining: 0,
            next_block: 0,
            block_key: itoa::Buffer::new(),
            volume_key: Vec::new(),
            written_ttls: Vec::new(),
        })
    }

    fn read_row(&mut self) -> anyhow::Result<()> {
        let Layout { separator, columns, header, .. } = &self.layout;
        separator.split(&self.line.text, &mut self.row)?;
        if lines::width(&self.row) == 0 || (columns.width > 1 && header.as_ref() == Some(&self.row)) {
            return Ok(());
        }
        (self.record, self.remaining) = columns.read(&self.row)?;
        ensure!(self.remaining <= MAX_REPEATS, "it stands for more than {MAX_REPEATS} requests");
        if columns.counts_blocks {
            let key = columns.key(&self.row);
            self.next_block = values::parse_u64(key)
                .with_context(|| format!("`{}` is no block number", values::printable(key)))?;
        }
        self.track_ttl();
        Ok(())
    }

    fn track_ttl(&mut self) {
        let Record { operation, ttl, .. } = &mut self.record;
        if self.written_ttls.is_empty() {
            if *ttl == 0 || operation.is_read() {
                return;
            }
            self.written_ttls = vec![(0, 0); TTL_TABLE_SIZE];
        }
        let hash = xxhash_rust::xxh3::xxh3_64(self.layout.columns.key(&self.row));
        let (entry, fingerprint) =
            (&mut self.written_ttls[hash as usize % TTL_TABLE_SIZE], (hash >> 32) as u32);
        match operation {
            Operation::Set | Operation::Add => *entry = (fingerprint, *ttl),
            _ if *ttl == 0 && entry.0 == fingerprint => *ttl = entry.1,
            _ => {}
        }
    }
}

impl Records for Reader {
    fn next(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        while self.remaining == 0 {
            if let Some(line) = self.ahead.pop_front() {
                self.line = line;
            } else {
                let Some(number) = self.lines.read(&mut self.line.text)? else { return Ok(None) };
                self.line.number = number;
            }
            self.read_row().with_context(|| format!("line {}", self.line.number))?;
        }
        self.remaining -= 1;
        let key = if self.layout.columns.counts_blocks {
            let block = self.next_block;
            self.next_block = block.wrapping_add(1);
            self.block_key.format(block).as_bytes()
        } else if self.layout.columns.volume.is_empty() {
            self.layout.columns.key(&self.row)
        } else {
            self.volume_key.clear();
            for &column in &self.layout.columns.volume {
                self.volume_key.extend(self.row[column].iter().chain(b":"));
            }
            self.volume_key.extend(self.layout.columns.key(&self.row));
            &self.volume_key
        };
        Ok(Some(Record { key, ..self.record }))
    }

    fn is_timed(&self) -> bool {
        self.layout.columns.is_timed()
    }

    fn columns(&self) -> Option<String> {
        self.layout.header.as_ref().map(|header| self.layout.columns.describe(header))
    }

    fn is_sized(&self) -> bool {
        self.layout.columns.is_sized()
    }
}
