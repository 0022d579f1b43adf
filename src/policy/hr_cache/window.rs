//! A window's requests, for a sample of keys that thins as the window grows.

use foldhash::fast::FixedState;

use super::Access;
use super::history::Features;

#[derive(Clone, Copy)]
pub struct Row {
    /// Part of the key's hash. The sample is the keys below a limit.
    pub key: u32,
    /// Requests since the window began.
    pub time: u32,
    pub size: u32,
    pub is_read: bool,
    pub features: Features,
}

const ALL_KEYS: u64 = 1 << 32;

#[derive(Clone)]
pub struct Window {
    pub rows: Vec<Row>,
    /// How many requests there have been, sampled or not.
    pub length: u32,
    most_rows: usize,
    key_limit: u64,
    keys: hashbrown::HashMap<u32, u32, FixedState>,
    sampled_bytes: u64,
}

impl Window {
    pub fn new(most_rows: usize) -> Self {
        Self {
            rows: Vec::new(),
            length: 0,
            most_rows,
            key_limit: ALL_KEYS,
            keys: Default::default(),
            sampled_bytes: 0,
        }
    }

    pub fn memory(&self) -> usize {
        self.rows.capacity() * size_of::<Row>() + self.keys.allocation_size()
    }

    /// The share of all keys that is sampled.
    pub fn share(&self) -> f64 {
        self.key_limit as f64 / ALL_KEYS as f64
    }

    /// An estimate, for all keys.
    pub fn unique_bytes(&self) -> f64 {
        self.sampled_bytes as f64 / self.share()
    }

    pub fn record(&mut self, access: &Access, features: &Features) {
        let (key, time) = (access.hash as u32, self.length);
        self.length = self.length.saturating_add(1);
        while self.rows.len() >= self.most_rows && u64::from(key) < self.key_limit {
            self.thin();
        }
        if u64::from(key) < self.key_limit {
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
        self.key_limit = self.key_limit.min(next.key_limit);
        self.rows.retain(|row| u64::from(row.key) < self.key_limit);
        self
    }

    fn thin(&mut self) {
        self.key_limit = self.key_limit * 3 / 4;
        self.rows.retain(|row| u64::from(row.key) < self.key_limit);
        self.keys.retain(|key, _| u64::from(*key) < self.key_limit);
        self.sampled_bytes = self.keys.values().copied().map(u64::from).sum();
    }
}
