//! A trace made ready for many cases: checked, measured, and kept decoded if there is room.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{bail, ensure};
use foldhash::HashSet;
use indicatif::ProgressBar;

use super::{Amount, Plan};
use crate::family::RetentionRules;
use crate::trace::{Operation, Request, SizeRange, Source};

const CHUNK: usize = 4096;
/// How many chunks all traces together keep decoded. Each case reads a longer trace again.
pub const MAX_KEPT: usize = (512 << 20) / size_of::<[Request; CHUNK]>();

pub struct Workload {
    pub source: Source,
    pub requests: u64,
    pub is_sized: bool,
    pub has_costs: bool,
    item_size: Option<SizeRange>,
    rules: RetentionRules,
    /// Each key at its first size. Counted only if a size is a percentage.
    unique_bytes: u64,
    kept: Option<Vec<Vec<Request>>>,
}

impl Workload {
    /// `spare` is how many more chunks may be kept.
    pub fn scan(
        source: &Source,
        plan: &Plan,
        spare: &AtomicUsize,
        progress: &ProgressBar,
    ) -> anyhow::Result<Self> {
        let source = source.clone().rereadable()?;
        let start = source.open()?;
        progress.suspend(|| start.report_columns());
        let has_sizes = start.is_sized();
        let item_size = plan.item_size.filter(|_| !has_sizes);
        let is_sized = has_sizes || item_size.is_some();
        ensure!(
            is_sized || !plan.charge_metadata,
            "{source} has no sizes, so --charge-metadata needs --item-size"
        );
        let unread = Self {
            source,
            requests: 0,
            is_sized,
            has_costs: start.has_costs(),
            item_size,
            rules: plan.rules.clone(),
            unique_bytes: 0,
            kept: None,
        };

        let counts_keys = plan.sizes.iter().any(|size| matches!(size, Amount::Billionths(_)));
        let (mut seen, mut kept) = (HashSet::default(), Some(Vec::new()));
        let (mut requests, mut unique_bytes) = (0, 0);
        unread.for_each_chunk(|chunk| {
            progress.tick();
            requests += chunk.len() as u64;
            let stores =
                |request: &&Request| !matches!(request.operation, Operation::Probe | Operation::Delete);
            for request in chunk.iter().filter(stores) {
                if counts_keys && seen.insert(request.hash) {
                    unique_bytes += u64::from(request.size);
                }
            }
            let Some(chunks) = &mut kept else { return };
            if spare.try_update(Relaxed, Relaxed, |spare| spare.checked_sub(1)).is_ok() {
                chunks.push(chunk.to_vec());
            } else {
                spare.fetch_add(chunks.len(), Relaxed);
                kept = None;
            }
        })?;
        Ok(Self { requests, unique_bytes, kept, ..unread })
    }

    pub fn for_each_chunk(&self, mut visit: impl FnMut(&[Request])) -> anyhow::Result<()> {
        if let Some(chunks) = &self.kept {
            chunks.iter().for_each(|chunk| visit(chunk));
            return Ok(());
        }
        let (mut trace, mut chunk) =
            (self.source.open()?.with_rules(self.rules.clone()), Vec::with_capacity(CHUNK));
        loop {
            chunk.clear();
            for request in trace.by_ref().take(CHUNK) {
                let request = request?;
                let size = self.item_size.map_or(request.size, |sizes| sizes.of(request.hash));
                chunk.push(Request { size, ..request });
            }
            if chunk.is_empty() {
                return Ok(());
            }
            visit(&chunk);
        }
    }

    pub fn cache_size(&self, size: Amount) -> anyhow::Result<u64> {
        match size {
            Amount::Plain(0) | Amount::Bytes(0) | Amount::Billionths(0) => bail!("--size must be above 0"),
            Amount::Bytes(_) if !self.is_sized => bail!(
                "{} has no sizes, so --size counts items: write a plain number or a percentage, or add --item-size",
                self.source
            ),
            _ => Ok(size.of(self.unique_bytes).max(1)),
        }
    }

    pub fn flash_size(&self, size: Amount) -> anyhow::Result<u64> {
        ensure!(self.is_sized, "{} has no sizes, so --flash-size needs --item-size", self.source);
        let bytes = size.of(self.unique_bytes);
        ensure!(bytes >= 1 << 20, "--flash-size is {bytes} bytes, and must be at least 1 MiB");
        Ok(bytes)
    }

    pub fn warmup(&self, warmup: Amount) -> anyhow::Result<u64> {
        ensure!(
            !matches!(warmup, Amount::Bytes(_)),
            "--warmup is a plain number of requests, or a percentage"
        );
        let warmup = warmup.of(self.requests);
        ensure!(
            warmup < self.requests,
            "--warmup leaves none of the {} requests of {}",
            self.requests,
            self.source
        );
        Ok(warmup)
    }
}
