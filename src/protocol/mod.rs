//! memcached's protocols: bytes to commands, and outcomes to bytes. Nothing here knows a socket.
//!
//! A [`Codec`] parses one request's head, and answers it. The [`reader`] does what all share,
//! and the [`Session`] picks the dialect.

mod binary;
mod bytes;
mod detail;
#[cfg(any(test, fuzzing))]
pub mod harness;
mod line;
mod output;
mod reader;
mod session;
#[cfg(test)]
mod tests;
mod text;
mod upload;

pub use bytes::ReplyBuffer;
pub use output::Output;
pub use session::{Pause, Session};
pub use upload::Upload;

use crate::store::{Client, Key, Lookahead, Refusal, Store, Value};

/// Clients check this, so it is the memcached release whose protocol we follow.
pub const MEMCACHED_VERSION: &str = "1.6.45";

/// A user and a password together. A value this long fits under the smallest `-I`.
pub const MAX_CREDENTIALS_LEN: usize = 900;

/// Names and values, in order.
pub type Stats = Vec<(String, String)>;

/// What the protocols ask of the server around the store.
pub trait Host {
    /// `None` if there is no such group. The general statistics are the group with no name.
    fn stats(&self, group: &[u8]) -> Option<Stats>;
    fn reset_stats(&self);
    fn permissions(&self) -> Permissions;
    fn set_verbosity(&self, level: u32);
    /// Whether the password is the user's.
    fn log_in(&self, user: &[u8], password: &[u8]) -> bool;
    fn refresh_certificates(&self) -> anyhow::Result<()>;
    fn shut_down(&self);
}

/// What clients are allowed.
#[derive(Clone, Copy)]
pub struct Permissions {
    pub flush: bool,
    /// Listing keys and prefixes.
    pub dumps: bool,
    pub shutdown: bool,
    pub sasl: bool,
}

/// What a listener speaks. The meta commands are part of `Ascii`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// The first byte decides.
    Auto,
    Ascii,
    Binary,
}

/// All that a request is answered with.
pub struct Context<'a> {
    pub handle: Client<'a>,
    pub lookahead: &'a mut Lookahead,
    pub host: &'a dyn Host,
    pub output: &'a mut Output,
}

impl Context<'_> {
    /// The host may lock any shard, so ours is unlocked first.
    fn host(&mut self) -> &dyn Host {
        self.handle.unlock();
        self.host
    }
}

/// A parser's state between two requests.
trait Codec: Copy {
    type Request<'a>: Copy;
    /// What must follow each value.
    const VALUE_END: &'static [u8];

    /// Reads the head of the request that `input` starts with, or returns `None` if it needs more.
    /// The first `seen` bytes were offered before, and were not enough.
    fn parse<'a>(&mut self, input: &'a [u8], seen: usize, store: &Store) -> Option<Frame<Self::Request<'a>>>;

    /// Skims the request that `input` starts with.
    fn peek<'a>(&mut self, _input: &'a [u8]) -> Option<Peek<'a>> {
        None
    }

    /// Answers the first request as [`Codec::parse`] and [`Codec::execute`] would, if it is of a kind
    /// that has a quicker way. Returns its length.
    fn try_fast_path(&mut self, _input: &[u8], _context: &mut Context) -> Option<usize> {
        None
    }

    /// The key that the request will look up.
    fn key<'a>(request: &Self::Request<'a>) -> Option<Key<'a>>;

    fn execute(request: Self::Request<'_>, payload: Payload, context: &mut Context) -> Flow;
}

/// Only for the lookahead, so nothing in it is checked, and it may be wrong.
struct Peek<'a> {
    /// Empty if the request names none.
    key: &'a [u8],
    has_value: bool,
    /// Of the whole request.
    len: usize,
}

struct Frame<R> {
    request: R,
    head_len: usize,
    body: Body,
}

/// What follows a request's head.
#[derive(Clone, Copy)]
enum Body {
    None,
    /// This many bytes, and then [`Codec::VALUE_END`].
    Value(usize),
    /// This many bytes, of no use.
    Skip(usize),
}

/// The body, as the request gets it.
#[derive(Clone, Copy)]
enum Payload<'a> {
    None,
    Value(Value<'a>),
    /// The value could not be held.
    Refused(Refusal),
    /// The value did not end where its length said.
    BadTerminator,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Continue,
    LoggedIn,
    Close,
}
