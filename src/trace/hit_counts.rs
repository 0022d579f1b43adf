//! Counts hits, the same way in the simulator and over the wire.

use super::{Cost, Request};

#[derive(Clone, Copy, Debug, Default)]
pub struct HitCounts {
    pub requests: u64,
    pub reads: u64,
    pub misses: u64,
    read_bytes: u64,
    missed_bytes: u64,
    read_micros: u64,
    missed_micros: u64,
}

impl HitCounts {
    /// Only a read can hit or miss.
    pub fn count(&mut self, request: &Request, hit: bool) {
        self.requests += 1;
        if request.operation.is_read() {
            self.reads += 1;
            self.read_bytes += u64::from(request.size);
            self.misses += u64::from(!hit);
            self.missed_bytes += u64::from(!hit) * u64::from(request.size);
            let micros = u64::from(request.cost.map_or(0, Cost::micros));
            self.read_micros += micros;
            self.missed_micros += u64::from(!hit) * micros;
        }
    }

    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.reads as f64
    }

    pub fn byte_miss_ratio(&self) -> f64 {
        self.missed_bytes as f64 / self.read_bytes as f64
    }

    /// The backend time that the misses cost.
    pub fn miss_cost_seconds(&self) -> f64 {
        self.missed_micros as f64 / 1e6
    }

    /// The misses' share of the backend time that all the reads would cost.
    pub fn cost_miss_ratio(&self) -> f64 {
        self.missed_micros as f64 / self.read_micros as f64
    }
}

impl std::ops::AddAssign for HitCounts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.reads += other.reads;
        self.misses += other.misses;
        self.read_bytes += other.read_bytes;
        self.missed_bytes += other.missed_bytes;
        self.read_micros += other.read_micros;
        self.missed_micros += other.missed_micros;
    }
}
