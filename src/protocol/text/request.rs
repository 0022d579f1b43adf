//! A parsed text request.

use super::meta;
use crate::store::{Key, Mode};

#[derive(Clone, Copy, Default)]
pub struct Retrieval {
    pub with_cas: bool,
    /// The `exptime` of a get-and-touch.
    pub touch: Option<i64>,
}

pub type Request<'a> = crate::protocol::Request<'a, Command>;
pub type Frame<'a> = crate::protocol::Frame<'a, Command>;

#[derive(Clone, Copy)]
pub enum Command {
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
    /// Its arguments are the flag tokens: those after the key, or after the value's length.
    Meta(meta::Verb),
    /// Any command without a key. Its arguments are the whole line.
    Admin,
    /// A fixed reply, usually an error.
    Reply(&'static str),
    /// An error that loses framing, so the connection closes. The text includes its line end.
    Close(&'static str),
}

impl Command {
    #[inline(always)]
    pub fn on(self, key: Key) -> Request {
        Request { key, ..Request::keyless(self) }
    }
}
