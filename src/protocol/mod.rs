//! The memcached protocols: parses requests, executes them and formats replies. No socket I/O happens here.
//!
//! A [`Codec`] parses and executes one request. The [`reader`] is the loop common to all codecs, and the
//! [`Session`] selects the codec.

mod base64_key;
mod binary;
mod detail;
mod dump;
#[cfg(any(test, fuzzing))]
pub mod harness;
mod line;
mod output;
mod reader;
mod reply_buffer;
mod request;
mod session;
mod suspended;
#[cfg(test)]
mod tests;
mod text;
mod upload;

pub use base64_key::encode_key;
pub use output::Output;
pub use reply_buffer::ReplyBuffer;
pub use session::{Pause, Session};
pub use suspended::Suspended;
pub use upload::Upload;

use request::{Body, Frame, Kept, Payload, Request};

use std::borrow::Cow;

use crate::store::{Blocked, Lookahead, Store, StoreHandle};

/// Clients check this, so it is the memcached release whose protocol we follow.
pub const MEMCACHED_VERSION: &str = "1.6.45";

/// The limit on user and password together. A value this long fits under the smallest `-I`.
pub const MAX_CREDENTIALS_LEN: usize = 900;

/// Names and values, in order.
pub type Stats = Vec<(String, String)>;

/// The server functions that admin commands and logins need.
pub trait Host {
    /// `None` for an unknown group. The empty name selects the general statistics.
    fn stats(&self, group: &[u8]) -> Option<Stats>;
    fn reset_stats(&self);
    fn permissions(&self) -> Permissions;
    fn set_verbosity(&self, level: u32);
    /// Whether the credentials are valid.
    fn log_in(&self, user: &[u8], password: &[u8]) -> bool;
    fn refresh_certificates(&self) -> anyhow::Result<()>;
    fn shut_down(&self);
    fn discovery(&self) -> Discovery;
    /// Sets an option of memcached's `extstore` command. Returns whether it has an effect, or `None` if it is invalid.
    fn set_extstore_option(&self, name: &str, values: &[&str]) -> Option<bool>;
    /// `line` is the whole command, as the client has sent it.
    fn log_command(&self, client: u64, name: &'static str, line: &[u8], outcome: &str);
}

/// The answer to `config get cluster`.
#[derive(Clone, Default)]
pub enum Discovery {
    #[default]
    Off,
    /// A name has yet to be found in DNS.
    Unresolved,
    /// A line with the version, and one with the nodes.
    Nodes(std::sync::Arc<str>),
}

/// Which optional commands clients may use.
#[derive(Clone, Copy)]
pub struct Permissions {
    pub flush: bool,
    /// Listing keys and prefixes.
    pub dumps: bool,
    pub watch: bool,
    pub shutdown: bool,
    pub sasl: bool,
}

/// The protocol that a listener accepts. The meta commands are part of `Ascii`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// The first byte decides.
    Auto,
    Ascii,
    Binary,
}

/// Everything needed to execute a request.
pub struct Context<'a> {
    pub handle: StoreHandle<'a>,
    pub lookahead: &'a mut Lookahead,
    pub host: &'a dyn Host,
    pub output: &'a mut Output,
}

impl Context<'_> {
    /// Releases the shard lock first, since the host may lock any shard.
    fn host(&mut self) -> &dyn Host {
        self.handle.unlock();
        self.host
    }
}

/// A wire protocol. The value is the parser's state between requests.
trait Codec: Copy {
    type Command: Copy;
    /// The terminator that must follow each value.
    const VALUE_END: &'static [u8];

    /// Parses the head of the first request in `input`, or returns `None` if it is incomplete. The first
    /// `seen` bytes were already scanned by an earlier call.
    fn parse<'a>(&mut self, input: &'a [u8], seen: usize, store: &Store) -> Option<Frame<'a, Self::Command>>;

    /// Finds the key and length of the first request in `input`, without validating it.
    fn peek<'a>(&mut self, _input: &'a [u8]) -> Option<Peek<'a>> {
        None
    }

    /// The key whose value a request probably reads, given what [`Codec::peek`] found at the start of `input`.
    /// A wrong answer costs only time.
    fn key_to_load<'a>(_input: &[u8], _key: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        None
    }

    /// Executes the first request if it has a fast path. The result is the same as from [`Codec::parse`] and
    /// [`Codec::execute`].
    fn try_fast_path(&mut self, _input: &[u8], _context: &mut Context) -> Option<FastPath<Self::Command>> {
        None
    }

    /// The bytes that would bring a new parser to this state, with the `kept` request yet to be executed.
    fn unparse(&self, kept: Option<&Kept<Self::Command>>) -> Vec<u8> {
        kept.map_or(&[][..], Kept::head).into()
    }

    /// A request that is blocked has changed nothing, and has no reply yet.
    fn execute(
        request: Request<Self::Command>,
        payload: Payload,
        context: &mut Context,
    ) -> Result<Flow, Blocked>;
}

enum FastPath<C> {
    /// With the request's length.
    Done(usize),
    Blocked(Blocked, Box<Kept<C>>),
}

/// A request's key and length, used only for prefetching and reading ahead. It is unvalidated, and may be wrong.
struct Peek<'a> {
    /// Empty if the request has no key.
    key: &'a [u8],
    has_value: bool,
    /// The length of the whole request.
    len: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Continue,
    LoggedIn,
    Close,
}
