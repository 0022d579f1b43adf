//! A parsed text request.

use super::meta;
use crate::store::{Key, Mode};

#[derive(Clone, Copy, Default)]
pub struct Retrieval {
    pub with_cas: bool,
    /// The `exptime` of a get-and-touch.
    pub touch: Option<i64>,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub key: Option<Key<'a>>,
    pub command: Command<'a>,
    pub noreply: bool,
}

#[derive(Clone, Copy)]
pub enum Command<'a> {
    Get {
        retrieval: Retrieval,
        is_last: bool,
    },
    Store {
        mode: Mode,
        flags: u32,
        exptime: i64,
        if_cas: Option<u64>,
    },
    IncrDecr {
        up: bool,
        by: u64,
    },
    Touch {
        exptime: i64,
    },
    Delete,
    /// With the flag tokens: those after the key, or after the value's length.
    Meta(meta::Verb, &'a [u8]),
    /// Any command without a key, with its whole line.
    Admin(&'a [u8]),
    /// A fixed reply, usually an error.
    Reply(&'static str),
    /// An error that loses framing, so the connection closes. The text includes its line end.
    Close(&'static str),
}
