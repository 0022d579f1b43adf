//! A session between two requests, in a form that does not depend on the parsers, so that another release can go on
//! with it.

use serde::{Deserialize, Serialize};

use super::Protocol;

#[derive(Deserialize, Serialize)]
pub struct Suspended {
    /// `Auto` until the first byte, unless the listener has fixed it.
    pub protocol: Protocol,
    /// It has logged in, or has sent a request to a server that has no logins.
    pub is_admitted: bool,
    /// The rest of a request's body, which is to be discarded as it arrives.
    pub skip: usize,
    /// Requests that have not been executed. The last may be incomplete.
    #[serde(skip)]
    pub input: Vec<u8>,
    /// Replies that have not been sent.
    #[serde(skip)]
    pub output: Vec<u8>,
}
