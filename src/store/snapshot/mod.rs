//! The cache in a file, for a warm restart. docs/internals/formats.md has the format.

mod file;
mod format;
mod handover;
mod load;
mod pool;
mod ram_disk;
mod restore;
mod save;
#[cfg(test)]
mod tests;

pub use file::MemoryFile;
#[cfg(any(test, fuzzing))]
pub use format::Blocks;
pub use format::is_snapshot;
pub use handover::{Manifest, Parcel, Receiver, Sender};
pub use load::{LoadOptions, Loaded, load};
pub use save::{SaveOptions, save};

/// The policy's name, and its learner's exported model.
pub struct SavedModel {
    pub policy: String,
    pub model: Vec<u8>,
}
