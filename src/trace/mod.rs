//! Traces: streams of requests, read from a file or generated.
//!
//! A [`Source`] names a trace, and opens it as a [`Trace`]. Every format and generator yields the
//! same [`Record`]s, so a key has the same hash wherever it comes from.

mod binary;
mod costs;
mod generate;
mod hit_counts;
pub mod input;
mod sizes;
mod source;
#[cfg(test)]
mod tests;
mod text;

use std::num::NonZeroU32;

use anyhow::anyhow;

use crate::family::{Classifier, Families, FamilyId, RetentionRules};
use crate::policy::{SimCache, SimValue, stable_hash};

pub use costs::Cost;
pub use hit_counts::HitCounts;
pub use sizes::SizeRange;
pub use source::{Format, Reading, Source};

/// A trace's keys may be of any length. A server's are at most this long.
const MAX_CLASSIFIED_LEN: usize = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A look-aside read: after a miss, the client stores the item.
    Read,
    /// A read that stores nothing after a miss, because there is nothing to store.
    Probe,
    Set,
    /// Stores only if the key is absent.
    Add,
    /// Stores only if the key is present.
    Replace,
    Delete,
}

impl Operation {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::Probe)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Uniform in all its bits, and the same in every run.
    pub hash: u64,
    /// At least 1, and always 1 in an unsized trace.
    pub size: u32,
    pub operation: Operation,
    /// Since the trace's first request.
    pub seconds: u32,
    /// Seconds to live, if this request stores the item.
    pub ttl: Option<NonZeroU32>,
    /// What the backend takes to refill the key, if this request misses.
    pub cost: Option<Cost>,
    /// By the templates learned from the earlier requests.
    pub family: FamilyId,
}

// The simulator keeps millions of them decoded.
const _: () = assert!(size_of::<Request>() <= 32);

impl Request {
    /// Applies the request to `cache`, as a client would. Returns whether it was a read that hit.
    #[inline]
    pub fn play(&self, cache: &mut SimCache) -> bool {
        let &Self { hash, size, family, .. } = self;
        let value = SimValue {
            size,
            family,
            ttl: self.ttl.map(NonZeroU32::get),
            fill_time: self.cost.map(Cost::micros),
        };
        cache.advance_to(self.seconds);
        match self.operation {
            Operation::Read => return cache.look_aside(hash, value),
            Operation::Probe => return cache.get(hash),
            Operation::Add => cache.add(hash, value),
            Operation::Replace if !cache.contains(hash) => {}
            Operation::Set | Operation::Replace => cache.set(hash, value),
            Operation::Delete => cache.delete(hash),
        }
        false
    }
}

/// A request as it appears in the trace, before hashing.
struct Record<'a> {
    key: &'a [u8],
    size: u32,
    operation: Operation,
    seconds: f64,
    /// 0 if the item does not expire.
    ttl: u32,
    cost: Option<Cost>,
}

impl<'a> Record<'a> {
    fn read_of(key: &'a [u8]) -> Self {
        Self { key, size: 1, operation: Operation::Read, seconds: 0.0, ttl: 0, cost: None }
    }
}

trait Records {
    fn next(&mut self) -> anyhow::Result<Option<Record<'_>>>;
    fn is_sized(&self) -> bool;

    fn is_timed(&self) -> bool {
        true
    }

    fn has_costs(&self) -> bool {
        false
    }

    /// What its columns are read as.
    fn columns(&self) -> Option<String> {
        None
    }
}

/// One pass over a trace. It ends after its first error.
pub struct Trace {
    name: String,
    records: Box<dyn Records>,
    origin: Option<f64>,
    seconds: f64,
    classifier: Option<Classifier>,
    key: Vec<u8>,
    ended: bool,
}

impl Trace {
    fn new(name: String, records: Box<dyn Records>) -> Self {
        Self {
            name,
            records,
            origin: None,
            seconds: 0.0,
            classifier: Some(Families::inline(RetentionRules::default()).classifier()),
            key: Vec::new(),
            ended: false,
        }
    }

    /// Marks the keys that match, as `--keep` and `--refillable` do in the server.
    pub fn with_rules(self, rules: RetentionRules) -> Self {
        Self { classifier: Some(Families::inline(rules).classifier()), ..self }
    }

    /// For a server, which finds the families itself.
    pub fn without_families(self) -> Self {
        Self { classifier: None, ..self }
    }

    /// A column that is silently ignored may hold the sizes, or a part of the key.
    pub fn report_columns(&self) {
        if let Some(columns) = self.records.columns() {
            eprintln!("forecached: {}: {columns}", self.name);
        }
    }

    pub fn is_timed(&self) -> bool {
        self.records.is_timed()
    }

    pub fn has_costs(&self) -> bool {
        self.records.has_costs()
    }

    /// From the first request to the latest, with its fraction.
    pub fn seconds(&self) -> f64 {
        self.seconds
    }

    /// Of the latest request.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Whether sizes are bytes. Otherwise every item has size 1.
    pub fn is_sized(&self) -> bool {
        self.records.is_sized()
    }

    fn read(&mut self) -> anyhow::Result<Option<Request>> {
        let Some(record) = self.records.next()? else {
            return self.origin.map(|_| None).ok_or_else(|| anyhow!("it holds no requests"));
        };
        self.key.clear();
        self.key.extend_from_slice(record.key);
        self.seconds = record.seconds - *self.origin.get_or_insert(record.seconds);
        let classified = &record.key[..record.key.len().min(MAX_CLASSIFIED_LEN)];
        Ok(Some(Request {
            hash: stable_hash(record.key),
            size: record.size.max(1),
            operation: record.operation,
            seconds: self.seconds as u32,
            ttl: NonZeroU32::new(record.ttl),
            cost: record.cost,
            family: self
                .classifier
                .as_mut()
                .map_or(0, |classifier| classifier.classify_and_sample(classified)),
        }))
    }
}

impl Iterator for Trace {
    type Item = anyhow::Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.read().map_err(|error| error.context(self.name.clone())).transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}
