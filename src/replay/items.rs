//! Turns trace requests into keys and values that can be sent to a server.

use std::num::NonZeroU32;
use std::time::Duration;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::records::Records;
use crate::family::{Outline, has_words};
use crate::trace::{Cost, Operation, Request, SizeRange, Trace};

/// An upper bound on a command line's length, excluding the key.
const COMMAND_BYTES: usize = 48;

/// When requests are due.
#[derive(Clone, Copy)]
pub enum Pace {
    Unlimited,
    /// This many in a second, a batch at a time.
    Rate {
        per_second: u32,
        batch: u64,
    },
    /// By the trace's own times, this many times as fast. TTLs shrink alike.
    Speed(f64),
}

pub struct Item {
    /// How many came before it.
    pub number: u64,
    /// Since the start.
    pub due: Duration,
    /// From a miss to its fill, unless that follows at once.
    pub fill_delay: Option<Cost>,
    /// `request.size` is the value's size.
    pub request: Request,
    /// Always legal, and of the same family as the trace's key.
    pub key: String,
    record: Option<&'static [u8]>,
}

impl Item {
    /// The key's value. It depends only on key and size, so replies can be verified statelessly. Without a
    /// record it is random text, which does not compress.
    pub fn value<'a>(&self, size: u32, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        self.record.unwrap_or_else(|| {
            buffer.resize(size as usize, 0);
            fastrand::Rng::with_seed(self.request.hash ^ u64::from(size)).fill(buffer);
            buffer.iter_mut().for_each(|byte| *byte = b'0' + *byte % 64);
            buffer
        })
    }

    /// An upper bound.
    pub fn bytes_to_send(&self) -> usize {
        let has_value =
            matches!(self.request.operation, Operation::Set | Operation::Add | Operation::Replace);
        COMMAND_BYTES + self.key.len() + usize::from(has_value) * self.request.size as usize
    }
}

pub struct Items {
    trace: Trace,
    /// The value sizes of an unsized trace.
    sizes: Option<SizeRange>,
    copies: u32,
    records: &'static [Records],
    /// The words of each family of keys, in the order of their first requests.
    families: HashMap<Vec<u16>, usize>,
    /// The current request, and the index of its next copy.
    current: Option<(Request, u32)>,
    count: u64,
    /// The latest time that a request has been due, in seconds.
    latest: f64,
    has_warned_of_order: bool,
    has_warned_of_cost: bool,
    pub pace: Pace,
    /// Whether a fill waits for as long as its miss costs.
    pub delays_fills: bool,
}

impl Items {
    /// Interleaves `copies` of the trace, with disjoint keys.
    pub fn new(trace: Trace, value_size: SizeRange, copies: u32, records: &'static [Records]) -> Self {
        Self {
            sizes: (!trace.is_sized()).then_some(value_size),
            trace: trace.without_families(),
            copies,
            records,
            families: HashMap::default(),
            current: None,
            count: 0,
            latest: 0.0,
            has_warned_of_order: false,
            has_warned_of_cost: false,
            pace: Pace::Unlimited,
            delays_fills: false,
        }
    }

    /// One wrong time can stop a replay for years, or end its pacing.
    fn check_time(&mut self, due: f64) -> f64 {
        const MAX_GAP: f64 = 60.0;
        let (gap, number) = (due - self.latest, self.count);
        if gap > MAX_GAP {
            eprintln!(
                "forecached: warning: the replay will wait {gap:.0} seconds for request {number}: is its time right?"
            );
        } else if gap < -1.0 && !std::mem::replace(&mut self.has_warned_of_order, true) {
            eprintln!(
                "forecached: warning: the trace's times go back at request {number}: what is overdue is sent at once"
            );
        }
        self.latest = self.latest.max(due);
        due
    }

    /// A cost in the wrong unit can keep a replay waiting for an hour.
    fn check_cost(&mut self, cost: Cost) {
        const MAX_COST: Duration = Duration::from_secs(10);
        let (wait, number) = (cost.duration(), self.count);
        if wait > MAX_COST && !std::mem::replace(&mut self.has_warned_of_cost, true) {
            eprintln!(
                "forecached: warning: a miss of request {number} waits {wait:.0?} for its fill: is its cost right?"
            );
        }
    }

    /// Families get the kinds of record in turn, so that each kind is used.
    fn turn_of_family(&mut self) -> usize {
        const MAX_FAMILIES: usize = 4096;
        let (words, next): (Vec<_>, _) =
            (Outline::of(self.trace.key()).parts().collect(), self.families.len());
        if next < MAX_FAMILIES {
            *self.families.entry(words).or_insert(next)
        } else {
            self.families.get(&words).copied().unwrap_or(0)
        }
    }
}

impl Iterator for Items {
    type Item = anyhow::Result<Item>;

    fn next(&mut self) -> Option<Self::Item> {
        let (mut request, copy) = match self.current.filter(|&(_, copy)| copy < self.copies) {
            Some(current) => current,
            None => match self.trace.next()? {
                Ok(request) => (request, 0),
                Err(error) => return Some(Err(error)),
            },
        };
        self.current = Some((request, copy + 1));
        if copy > 0 {
            request.hash = xxh3_64_with_seed(&request.hash.to_le_bytes(), copy.into());
        }
        request.size = self.sizes.map_or(request.size, |sizes| sizes.of(request.hash));
        let (mut key, mut record) = (wire_key(self.trace.key(), request.hash, copy), None);
        if !self.records.is_empty() {
            let is_named = has_words(self.trace.key());
            let turn = if is_named { self.turn_of_family() } else { (request.hash >> 32) as usize };
            let kind = &self.records[turn % self.records.len()];
            let value = &kind.values[request.hash as u32 as usize % kind.values.len()];
            (record, request.size) = (Some(&value[..]), value.len() as u32);
            key = if is_named { key } else { format!("app:{}:{key}", kind.name) };
        }
        let number = self.count;
        self.count += 1;
        let seconds = match self.pace {
            Pace::Unlimited => 0.0,
            Pace::Rate { per_second, batch } => (number / batch * batch) as f64 / f64::from(per_second),
            Pace::Speed(speed) => {
                let shorten = |ttl: NonZeroU32| {
                    NonZeroU32::new((f64::from(ttl.get()) / speed).round() as u32).unwrap_or(NonZeroU32::MIN)
                };
                request.ttl = request.ttl.map(shorten);
                self.check_time(self.trace.seconds() / speed)
            }
        };
        let fill_delay = request.cost.filter(|_| self.delays_fills).inspect(|&cost| self.check_cost(cost));
        // A time before the first is due at once.
        Some(Ok(Item {
            number,
            due: Duration::try_from_secs_f64(seconds).unwrap_or_default(),
            fill_delay,
            request,
            key,
            record,
        }))
    }
}

/// A key with words is sent as it is, if it is legal. A block or row number is replaced by its hash.
fn wire_key(key: &[u8], hash: u64, copy: u32) -> String {
    /// Leaves room for a suffix.
    const MAX_LEN: usize = 230;
    if !has_words(key) {
        let digits = (0..16).rev().map(|place| b"0123456789abcdef"[(hash >> (4 * place)) as usize % 16]);
        return String::from_utf8(digits.collect()).expect("digits are ASCII");
    }
    if let Ok(text) = str::from_utf8(key)
        && copy == 0
        && key.len() <= MAX_LEN
        && key.iter().all(u8::is_ascii_graphic)
    {
        return text.into();
    }
    let legal =
        key.iter().take(MAX_LEN).map(|&byte| if byte.is_ascii_graphic() { char::from(byte) } else { '_' });
    match legal.collect::<String>() {
        legal if legal.as_bytes() != key => format!("{legal}#{hash:016x}"),
        legal => format!("{legal}#{copy}"),
    }
}
