//! Text traces. Each format is a table: they differ in their separator and their columns.

mod choices;
mod columns;
mod cost_column;
mod detect;
mod key;
mod lines;
mod names;
mod recent;
mod role;
mod values;

use std::collections::VecDeque;
use std::io::Read;

use anyhow::{Context, anyhow, ensure};
use csv::ByteRecord;

use super::{Cost, Operation, Reading, Record, Records};
pub use choices::Choices;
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
    key: Vec<u8>,
    /// A read has no TTL, but the fill after a miss needs one.
    written_ttls: Recent,
    /// A log has a cost only where its own cache missed, and ours may miss elsewhere.
    stated_costs: Recent,
}

impl Reader {
    pub fn new(text: Box<dyn Read>, reading: &Reading, named_lis: bool) -> anyhow::Result<Self> {
        let (mut lines, mut ahead, mut text) = (Lines::new(text), Vec::new(), Vec::new());
        while ahead.len() < LINES_TO_DETECT
            && let Some(number) = lines.read(&mut text)?
        {
            ahead.push(Line { number, text: text.clone() });
        }
        let layout = detect::layout(&ahead, reading, named_lis)?;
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
            key: Vec::new(),
            written_ttls: Recent::default(),
            stated_costs: Recent::default(),
        })
    }

    fn read_row(&mut self) -> anyhow::Result<()> {
        let Layout { separator, columns, header, .. } = &self.layout;
        separator.split(&self.line.text, &mut self.row)?;
        if lines::width(&self.row) == 0
            || (columns.width > 1 && header.as_ref().is_some_and(|header| header.fields == self.row))
        {
            return Ok(());
        }
        columns.rejoin_key(&mut self.row, *separator);
        (self.record, self.remaining) = columns.read(&self.row)?;
        columns.key.check(&self.row)?;
        columns.key.join(&self.row, &mut self.key);
        ensure!(self.remaining <= MAX_REPEATS, "it stands for more than {MAX_REPEATS} requests");
        if columns.counts_blocks {
            let key = &self.key;
            self.next_block = values::parse_u64(key)
                .with_context(|| format!("`{}` is no block number", values::printable(key)))?;
        }
        self.track_ttl();
        self.track_cost();
        Ok(())
    }

    fn track_ttl(&mut self) {
        let (key, Record { operation, ttl, .. }) = (&self.key, &mut self.record);
        match operation {
            Operation::Set | Operation::Add => self.written_ttls.set(key, *ttl),
            _ if *ttl == 0 => *ttl = self.written_ttls.get(key),
            _ => {}
        }
    }

    fn track_cost(&mut self) {
        let key = &self.key;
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
            self.read_row().with_context(|| format!("line {}", self.line.number)).map_err(|error| {
                // A first row that does not fit is more often misread than damaged.
                let is_guess = self.key.is_empty() && self.layout.columns.width > 1;
                if is_guess {
                    anyhow!("{error:#} (if a column is mistaken, name the right one with --columns)")
                } else {
                    error
                }
            })?;
        }
        self.remaining -= 1;
        let key = if self.layout.columns.counts_blocks {
            let block = self.next_block;
            self.next_block = block.wrapping_add(1);
            self.block_key.format(block).as_bytes()
        } else {
            &self.key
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
        let Layout { columns, header, .. } = &self.layout;
        (columns.width > 1 || header.is_some())
            .then(|| columns.describe(header.as_ref().map(|header| &header.names)))
    }

    fn is_sized(&self) -> bool {
        self.layout.columns.is_sized()
    }
}
