//! A window's requests, for a key sample that shrinks as the window grows.

use foldhash::fast::FixedState;

use super::Access;
use super::history::Features;
use crate::sketch::KeySample;

#[derive(Clone, Copy)]
pub struct Row {
    /// The low bits of the key's hash.
    pub key: u32,
    /// Requests since the window began.
    pub time: u32,
    pub size: u32,
    pub is_read: bool,
    pub features: Features,
}

#[derive(Clone)]
pub struct Window {
    pub rows: Vec<Row>,
    /// How many requests there have been, sampled or not.
    pub length: u32,
    max_rows: usize,
    sample: KeySample,
    keys: hashbrown::HashMap<u32, u32, FixedState>,
    sampled_bytes: u64,
}

impl Window {
    pub fn new(max_rows: usize) -> Self {
        Self {
            rows: Vec::new(),
            length: 0,
            max_rows,
            sample: KeySample::ALL,
            keys: Default::default(),
            sampled_bytes: 0,
        }
    }

    pub fn memory(&self) -> usize {
        self.rows.capacity() * size_of::<Row>() + self.keys.allocation_size()
    }

    /// The share of all keys that is sampled.
    pub fn share(&self) -> f64 {
        self.sample.rate()
    }

    /// An estimate, for all keys.
    pub fn unique_bytes(&self) -> f64 {
        self.sampled_bytes as f64 / self.share()
    }

    pub fn record(&mut self, access: &Access, features: &Features) {
        let (key, time) = (access.hash as u32, self.length);
        self.length = self.length.saturating_add(1);
        while self.rows.len() >= self.max_rows && self.sample.contains(key.into()) {
            self.thin();
        }
        if self.sample.contains(key.into()) {
            self.rows.push(Row {
                key,
                time,
                size: access.size,
                is_read: access.is_read,
                features: *features,
            });
            if self.keys.try_insert(key, access.size).is_ok() {
                self.sampled_bytes += u64::from(access.size);
            }
        }
    }

    /// Both windows as one, for the keys that both have sampled.
    pub fn followed_by(mut self, next: &Self) -> Self {
        self.rows.extend(next.rows.iter().map(|row| Row { time: self.length + row.time, ..*row }));
        self.length += next.length;
        self.sample = self.sample.min(next.sample);
        self.rows.retain(|row| self.sample.contains(row.key.into()));
        self
    }

    fn thin(&mut self) {
        self.sample = self.sample.scaled(0.75);
        self.rows.retain(|row| self.sample.contains(row.key.into()));
        self.keys.retain(|key, _| self.sample.contains((*key).into()));
        self.sampled_bytes = self.keys.values().copied().map(u64::from).sum();
    }
}
