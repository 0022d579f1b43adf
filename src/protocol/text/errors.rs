//! Error replies that several commands share.

use crate::store::Refusal;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";

pub fn refusal_message(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::NotStored => "NOT_STORED",
        Refusal::Exists => "EXISTS",
        Refusal::NotFound => "NOT_FOUND",
        Refusal::NotANumber => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        Refusal::TooLarge => "SERVER_ERROR object too large for cache",
        Refusal::OutOfMemory => "SERVER_ERROR out of memory storing object",
    }
}
