//! Reads some values of each family, at a bounded rate, and leaves their items as they were.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::Inspection;
use super::groups::{Group, Value};
use crate::client::{Client, meta_key};
use crate::time;

/// A batch of requests fits a socket's buffer, and its answers hold up no other client for long.
const MAX_BATCH: usize = 32;
const MAX_BATCH_BYTES: u64 = 256 << 10;
/// So that a low rate is not one burst and a long pause.
const MIN_BATCHES_PER_SECOND: u64 = 8;
/// For the sample's size and its rate, an item counts as at least this large.
const MIN_COST: u64 = 256;
const MAX_SLEEP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub leases_returned: u64,
}

struct Reader<'a> {
    inspection: &'a Inspection<'a>,
    client: Client,
    spent: u64,
    next_batch: Instant,
    reads: Reads,
}

/// The line before a value.
#[derive(Debug, PartialEq)]
struct Head {
    len: usize,
    flags: u32,
    cas: u64,
    took_lease: bool,
}

fn cost(len: usize) -> u64 {
    MIN_COST.max(len as u64)
}

/// A family's share goes by the square root of its memory, so that a small one gets enough for a dictionary. What it
/// does not use goes to the larger ones.
pub fn read(inspection: &Inspection, groups: &mut [Group]) -> Result<Reads> {
    let all = groups.iter().flat_map(|group| &group.rows).map(|row| cost(row.item.size)).sum();
    inspection.begin("reading values", inspection.options.sample_bytes.min(all))?;
    let client = inspection.connect()?;
    let mut reader =
        Reader { inspection, client, spent: 0, next_batch: time::now(), reads: Reads::default() };
    let claims: Vec<_> = groups.iter().map(|group| group.bytes().sqrt()).collect();
    for (number, group) in groups.iter_mut().enumerate().rev() {
        let share = claims[number] / claims[..=number].iter().sum::<f64>();
        reader.read_group(group, (reader.left() as f64 * share) as u64)?;
    }
    Ok(reader.reads)
}

impl Reader<'_> {
    fn left(&self) -> u64 {
        self.inspection.options.sample_bytes.saturating_sub(self.spent)
    }

    fn read_group(&mut self, group: &mut Group, allowance: u64) -> Result<()> {
        let (end, mut rows) = (self.spent + allowance, group.rows.iter().enumerate());
        let max_bytes = MAX_BATCH_BYTES.min(self.inspection.options.rate / MIN_BATCHES_PER_SECOND);
        while self.spent < end && rows.len() > 0 {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while batch.len() < MAX_BATCH
                && bytes < max_bytes.min(end - self.spent)
                && let Some((number, row)) = rows.next()
            {
                if let Some(key) =
                    meta_key(&row.item.key).filter(|_| bytes + cost(row.item.size) <= self.left())
                {
                    bytes += cost(row.item.size);
                    batch.push((number, key));
                }
            }
            self.await_turn()?;
            let (started, before) = (time::now(), self.spent);
            self.read_batch(&batch, &mut group.values)?;
            let rate = self.inspection.options.rate as f64;
            self.next_batch = started + Duration::from_secs_f64((self.spent - before) as f64 / rate);
            self.inspection.progress.set_position(self.spent);
        }
        Ok(())
    }

    fn await_turn(&self) -> Result<()> {
        loop {
            self.inspection.interrupt.check()?;
            let Some(wait) = self.next_batch.checked_duration_since(time::now()) else { return Ok(()) };
            std::thread::sleep(wait.min(MAX_SLEEP));
        }
    }

    fn read_batch(&mut self, batch: &[(usize, Vec<u8>)], values: &mut Vec<Value>) -> Result<()> {
        // `u` leaves the item's place in the LRU, its last access and its fetched bit.
        let requests: Vec<_> =
            batch.iter().flat_map(|(_, key)| [b"mg ", &key[..], b" v f c u\r\n"]).collect();
        self.client.send(&requests.concat())?;
        let mut leases = Vec::new();
        for (row, key) in batch {
            let Some(Head { len, flags, cas, took_lease }) = Head::parse(&self.client.line()?)? else {
                self.spent += MIN_COST;
                continue;
            };
            let (mut bytes, is_kept) = (Vec::new(), len as u64 <= self.left());
            self.client.value(len, |part| bytes.extend_from_slice(if is_kept { part } else { &[] }))?;
            self.spent += cost(len);
            values.extend(is_kept.then_some(Value { row: *row, flags, bytes }));
            leases.extend(took_lease.then_some((key, cas)));
        }
        leases.into_iter().try_for_each(|(key, cas)| self.return_lease(key, cas))
    }

    /// Nothing shows that an item is stale before `mg` has taken its lease, and then no client would refill it. Marking
    /// it stale again frees the lease. `C` spares an item that has changed since, and `E` keeps the CAS number.
    fn return_lease(&mut self, key: &[u8], cas: u64) -> Result<()> {
        // memcached before 1.6.27 refuses `E`.
        for flags in [format!(" I C{cas} E{cas}\r\n"), format!(" I C{cas}\r\n")] {
            let answer = self.client.ask(&[b"md ", key, flags.as_bytes()].concat())?;
            if let Some(b"HD" | b"OK" | b"EX" | b"NF") = answer.get(..2) {
                self.reads.leases_returned += 1;
                return Ok(());
            }
        }
        bail!("it would not take back the lease of a stale item; --sample 0 reads no values")
    }
}

impl Head {
    /// `None` if there is no value to read. No error quotes the line, which could be part of a value.
    fn parse(line: &[u8]) -> Result<Option<Self>> {
        let words: Vec<_> = str::from_utf8(line).unwrap_or_default().split(' ').collect();
        let field = |letter| words.iter().find_map(|word| word.strip_prefix(letter));
        let head = |len: &str| {
            Some(Self {
                len: len.parse::<u32>().ok()? as usize,
                flags: field('f')?.parse().unwrap_or(u32::MAX),
                cas: field('c')?.parse().ok()?,
                took_lease: words.contains(&"W"),
            })
        };
        match words[..] {
            ["EN" | "SERVER_ERROR", ..] => Some(None),
            ["VA", len, ..] => head(len).map(Some),
            _ => None,
        }
        .context("its answer to `mg` is not one of the meta protocol")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_w_is_a_lease_and_an_error_quotes_nothing() {
        let head = |took_lease| Some(Head { len: 5, flags: 7, cas: 9, took_lease });
        assert_eq!(Head::parse(b"VA 5 f7 c9 X W").unwrap(), head(true));
        assert_eq!(Head::parse(b"VA 5 f7 c9 Z X").unwrap(), head(false));
        assert_eq!(Head::parse(b"SERVER_ERROR out of memory").unwrap(), None);
        for line in ["secret", "VA secret", "VA 5 f7 secret", "VA -1 f7 c9 secret", "VA", ""] {
            assert!(!format!("{:#}", Head::parse(line.as_bytes()).unwrap_err()).contains("secret"));
        }
    }
}
