//! The cache in a file, for a warm restart. docs/operations.md has the format.

mod file;
mod format;
mod load;
mod save;
#[cfg(test)]
mod tests;

pub use file::MemoryFile;
#[cfg(any(test, fuzzing))]
pub use format::Blocks;
pub use load::{Loaded, load};
pub use save::save;

/// The policy, and what its learner knows.
pub struct Learned {
    pub policy: String,
    pub knowledge: Vec<u8>,
}
