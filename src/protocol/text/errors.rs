//! Error replies that several commands share.

use crate::store::StoreError;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";

pub fn refusal_message(refusal: StoreError) -> &'static str {
    match refusal {
        StoreError::NotStored => "NOT_STORED",
        StoreError::Exists => "EXISTS",
        StoreError::NotFound => "NOT_FOUND",
        StoreError::NotANumber => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        StoreError::TooLarge => "SERVER_ERROR object too large for cache",
        StoreError::OutOfMemory => "SERVER_ERROR out of memory storing object",
    }
}
