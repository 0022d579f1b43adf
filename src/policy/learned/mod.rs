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
