//! Text traces. Each format is a table: they differ in their separator and their columns.

mod columns;
mod cost_column;
mod detect;
mod lines;
mod recent;
mod values;

use std::collections::VecDeque;
use std::io::Read;

use anyhow::{Context, ensure};
use csv::ByteRecord;

use super::{Cost, Format, Operation, Record, Records};
use detect::Layout;
use lines::Lines;
use recent::Recent;

const LINES_TO_DETECT: usize = 64;
/// The most requests that one row may expand to.
const MAX_REPEATS: u32 = 1 << 24;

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
    /// A read has no TTL, but the fill after a miss needs one.
    written_ttls: Recent,
    /// A log has a cost only where its own cache missed, and ours may miss elsewhere.
    stated_costs: Recent,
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
            written_ttls: Recent::default(),
            stated_costs: Recent::default(),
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
        self.track_cost();
        Ok(())
    }

    fn track_ttl(&mut self) {
        let (key, Record { operation, ttl, .. }) = (self.layout.columns.key(&self.row), &mut self.record);
        match operation {
            Operation::Set | Operation::Add => self.written_ttls.set(key, *ttl),
            _ if *ttl == 0 => *ttl = self.written_ttls.get(key),
            _ => {}
        }
    }

    fn track_cost(&mut self) {
        let key = self.layout.columns.key(&self.row);
        match self.record.cost {
            Some(cost) => self.stated_costs.set(key, cost.micros()),
            None => self.record.cost = Cost::from_micros(self.stated_costs.get(key)),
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

    fn has_costs(&self) -> bool {
        self.layout.columns.has_costs()
    }

    fn columns(&self) -> Option<String> {
        self.layout.header.as_ref().map(|header| self.layout.columns.describe(header))
    }

    fn is_sized(&self) -> bool {
        self.layout.columns.is_sized()
    }
}
