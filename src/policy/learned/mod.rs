//! Policies that learn, and the parts that several of them share.

#[cfg(any(feature = "gbdt", feature = "train"))]
mod admission;
#[cfg(feature = "onnx")]
pub mod alps;
pub mod cacheus;
#[cfg(feature = "train")]
pub mod caris;
pub mod forecast;
#[cfg(feature = "train")]
mod history;
#[cfg(feature = "gbdt")]
pub mod hr_cache;
#[cfg(feature = "train")]
pub mod raven;

/// How many keys' histories a cache can afford, at one for each `bytes_per_key` of its capacity.
#[cfg(any(feature = "gbdt", feature = "train"))]
fn affordable_histories(bytes_per_key: u64, items_when_full: usize, capacity: u64) -> u64 {
    // No real item is this small, so the capacity counts items.
    let is_unsized = capacity < 16 * items_when_full as u64;
    if is_unsized { u64::MAX } else { capacity / bytes_per_key }
}
