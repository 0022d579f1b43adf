//! Per-connection protocol state: detects the protocol, and enforces login.

use super::binary::{self, Binary};
use super::reader::{Reader, Stop};
use super::text::{self, Text};
use super::{Context, Protocol, Upload};
use crate::store::{Lookahead, Store};

/// Why a session stopped processing requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsInput,
    OutputFull,
    /// The next request waits for a read from flash, or for a write to flash to free memory.
    Flash,
    Close,
}

pub struct Session(State);

/// Before login, the session uses a codec that cannot reach the cache commands.
enum State {
    Undecided { protocol: Protocol, must_log_in: bool },
    TextLogin(Reader<text::Login>),
    BinaryLogin(Reader<binary::Login>),
    Text(Reader<Text>),
    Binary(Reader<Binary>),
}

impl Session {
    pub fn new(protocol: Protocol, must_log_in: bool) -> Self {
        Self(State::Undecided { protocol, must_log_in })
    }

    #[inline]
    pub fn upload(&mut self) -> Option<&mut Upload> {
        let upload = match &mut self.0 {
            State::Text(reader) => &mut reader.upload,
            State::Binary(reader) => &mut reader.upload,
            State::TextLogin(reader) => &mut reader.upload,
            State::BinaryLogin(reader) => &mut reader.upload,
            State::Undecided { .. } => return None,
        };
        upload.as_deref_mut()
    }

    /// Queues the keys of the first requests in `input` for prefetching. Returns false if it left some out.
    #[inline]
    pub fn prefetch(&self, input: &[u8], lookahead: &mut Lookahead, store: &Store) -> bool {
        match &self.0 {
            State::Text(reader) => reader.prefetch(input, lookahead, store),
            State::Binary(reader) => reader.prefetch(input, lookahead, store),
            _ => false,
        }
    }

    /// Executes the complete requests at the start of `input`, and advances `input` past them.
    #[inline]
    pub fn process(&mut self, input: &mut &[u8], context: &mut Context) -> Pause {
        loop {
            let stop = match &mut self.0 {
                State::Text(reader) => reader.process(input, context),
                State::Binary(reader) => reader.process(input, context),
                State::TextLogin(reader) => reader.process(input, context),
                State::BinaryLogin(reader) => reader.process(input, context),
                &mut State::Undecided { protocol, must_log_in } => {
                    let Some(&first) = input.first() else { return Pause::NeedsInput };
                    let is_binary = first == binary::REQUEST_MAGIC && protocol != Protocol::Ascii;
                    self.0 = match (is_binary, must_log_in) {
                        (false, _) if protocol == Protocol::Binary => return Pause::Close,
                        (false, false) => State::Text(Reader::default()),
                        (false, true) => State::TextLogin(Reader::default()),
                        (true, false) => State::Binary(Reader::default()),
                        (true, true) => State::BinaryLogin(Reader::default()),
                    };
                    continue;
                }
            };
            self.0 = match (stop, &self.0) {
                (Stop::Pause(pause), _) => return pause,
                (Stop::LoggedIn, State::BinaryLogin(_)) => State::Binary(Reader::default()),
                (Stop::LoggedIn, _) => State::Text(Reader::default()),
            };
        }
    }
}
