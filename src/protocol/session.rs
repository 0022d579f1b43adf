//! Per-connection protocol state: detects the protocol, and enforces login.

use super::binary::{self, Binary};
use super::reader::Reader;
use super::text::{self, Text};
use super::{Context, Output, Protocol, Suspended, Upload};
use crate::store::{Blocked, Lookahead, Store};

/// Why a session stopped processing requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsInput,
    OutputFull,
    /// The session keeps the request, and runs it first the next time.
    Blocked(Blocked),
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

    /// `input` is what it has not processed. `None` if it cannot go on in another process.
    pub fn suspend(&self, input: &[u8], output: &Output) -> Option<Suspended> {
        let (protocol, is_admitted, (mut taken, skip)) = match &self.0 {
            State::Undecided { protocol, .. } => (*protocol, false, Default::default()),
            State::TextLogin(reader) => (Protocol::Ascii, false, reader.suspend()?),
            State::BinaryLogin(reader) => (Protocol::Binary, false, reader.suspend()?),
            State::Text(reader) => (Protocol::Ascii, true, reader.suspend()?),
            State::Binary(reader) => (Protocol::Binary, true, reader.suspend()?),
        };
        taken.extend_from_slice(input);
        Some(Suspended { protocol, is_admitted, skip, input: taken, output: output.unsent()? })
    }

    pub fn resume(&Suspended { protocol, is_admitted, skip, .. }: &Suspended, has_logins: bool) -> Self {
        Self(match (protocol, has_logins && !is_admitted) {
            (_, must_log_in) if !is_admitted && skip == 0 => State::Undecided { protocol, must_log_in },
            (Protocol::Binary, true) => State::BinaryLogin(Reader::new(binary::Login).skipping(skip)),
            (Protocol::Binary, false) => State::Binary(Reader::new(Binary).skipping(skip)),
            (_, true) => State::TextLogin(Reader::new(text::Login).skipping(skip)),
            (_, false) => State::Text(Reader::new(Text::default()).skipping(skip)),
        })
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

    /// Whether it has taken a request's head from the input, and has not executed it yet.
    #[inline]
    pub fn has_kept_request(&self) -> bool {
        match &self.0 {
            State::Text(reader) => reader.has_kept_request(),
            State::Binary(reader) => reader.has_kept_request(),
            State::TextLogin(reader) => reader.has_kept_request(),
            State::BinaryLogin(reader) => reader.has_kept_request(),
            State::Undecided { .. } => false,
        }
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
            let pause = match &mut self.0 {
                State::Text(reader) => reader.process(input, context),
                State::Binary(reader) => reader.process(input, context),
                State::TextLogin(reader) => reader.process(input, context),
                State::BinaryLogin(reader) => reader.process(input, context),
                &mut State::Undecided { protocol, must_log_in } => {
                    let Some(&first) = input.first() else { return Pause::NeedsInput };
                    let is_binary = first == binary::REQUEST_MAGIC && protocol != Protocol::Ascii;
                    self.0 = match (is_binary, must_log_in) {
                        (false, _) if protocol == Protocol::Binary => return Pause::Close,
                        (false, false) => State::Text(Reader::new(Text::default())),
                        (false, true) => State::TextLogin(Reader::new(text::Login)),
                        (true, false) => State::Binary(Reader::new(Binary)),
                        (true, true) => State::BinaryLogin(Reader::new(binary::Login)),
                    };
                    continue;
                }
            };
            self.0 = match (pause, &self.0) {
                (Some(pause), _) => return pause,
                (None, State::BinaryLogin(_)) => State::Binary(Reader::new(Binary)),
                (None, _) => State::Text(Reader::new(Text::default())),
            };
        }
    }
}
