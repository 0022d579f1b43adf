//! Labels a window's requests by the hazard-rate rule: at any time, the cache holds the keys with
//! the highest hazard rates.

use super::hazard::{Curve, Interval};
use super::params::{Hazard, HrCacheParams};
use super::window::Row;

/// How often in a window all keys are ranked.
const RANKINGS: u32 = 64;

struct Key<'a> {
    /// In order of time.
    rows: &'a [Row],
    curve: Curve,
}

impl<'a> Key<'a> {
    fn new(rows: &'a [Row], window_length: u32, params: &HrCacheParams) -> Self {
        let curve = match params.hazard {
            Hazard::Poisson => Curve::poisson(rows.iter().filter(|row| row.is_read).count(), window_length),
            Hazard::Kernel => {
                let ends =
                    rows[1..].iter().map(|next| (next.time, next.is_read)).chain([(window_length, false)]);
                let interval = |(row, (end, ended_in_read)): (&Row, (u32, bool))| Interval {
                    length: end - row.time,
                    ended_in_read,
                };
                Curve::kernel(
                    &mut rows.iter().zip(ends).map(interval).collect::<Vec<_>>(),
                    params.bandwidth as f32,
                )
            }
        };
        Self { rows, curve }
    }

    /// Just before any request at `time`. Until its first request, a key's age is the window's.
    fn hazard_at(&self, time: u32) -> f32 {
        let earlier = &self.rows[..self.rows.partition_point(|row| row.time < time)];
        self.curve.at(time - earlier.last().map_or(0, |row| row.time))
    }
}

/// The hazard rate of the first key that does not fit, or 0 if all do.
fn cutoff(keys: &[Key], time: u32, capacity: f64) -> f32 {
    let mut ranked: Vec<_> = keys
        .iter()
        .map(|key| (key.hazard_at(time), key.rows[0].size))
        .filter(|(hazard, _)| *hazard > 0.0)
        .collect();
    ranked.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
    let mut free = capacity;
    let first_left_out = ranked.into_iter().find(|&(_, size)| {
        free -= f64::from(size);
        free < 0.0
    });
    first_left_out.map_or(0.0, |(hazard, _)| hazard)
}

/// Sorts `rows` by key, and says of each whether it is cache-friendly.
pub fn label(rows: &mut [Row], window_length: u32, capacity: f64, params: &HrCacheParams) -> Vec<bool> {
    rows.sort_unstable_by_key(|row| (row.key, row.time));
    let by_key = rows.chunk_by(|one, other| one.key == other.key);
    let keys: Vec<_> = by_key.map(|rows| Key::new(rows, window_length, params)).collect();
    let period = window_length / RANKINGS + 1;
    let cutoffs: Vec<_> =
        (0..RANKINGS).map(|index| cutoff(&keys, index * period + period / 2, capacity)).collect();
    let mut labels = Vec::with_capacity(rows.len());
    for key in &keys {
        let hits = |row: &Row| row.is_read && key.hazard_at(row.time) > cutoffs[(row.time / period) as usize];
        if params.look_back {
            // A hit is credited to the previous request, which kept the item cached.
            labels.extend(key.rows[1..].iter().map(hits).chain([false]));
        } else {
            labels.extend(key.rows.iter().map(hits));
        }
    }
    labels
}
