//! A parsed request, of any protocol.

use crate::store::{Key, Store, StoreError, Value};

#[derive(Clone, Copy)]
pub struct Request<'a, C> {
    pub command: C,
    /// Empty if it has none.
    pub key: Key<'a>,
    /// The part of its head that is read as it executes.
    pub arguments: &'a [u8],
    /// `noreply`, or a quiet opcode.
    pub quiet: bool,
}

impl<C> Request<'_, C> {
    #[inline(always)]
    pub fn keyless(command: C) -> Self {
        Self { command, key: Key::NONE, arguments: &[], quiet: false }
    }
}

#[derive(Clone, Copy)]
pub struct Frame<'a, C> {
    pub request: Request<'a, C>,
    pub head_len: usize,
    pub body: Body,
}

/// What follows a request's head.
#[derive(Clone, Copy)]
pub enum Body {
    None,
    /// This many bytes, and then the codec's terminator.
    Value(usize),
    /// This many bytes, to be discarded.
    Skip(usize),
}

/// A request's body, as it is executed.
#[derive(Clone, Copy)]
pub enum Payload<'a> {
    None,
    Value(Value<'a>),
    /// The value was too large, or there was no memory for it.
    Refused(StoreError),
    /// The terminator was not where the declared length put it.
    BadTerminator,
}

/// The head of a request that is blocked, or whose body has yet to arrive. The body stays in the input.
pub struct Kept<C> {
    frame: Frame<'static, C>,
    /// The key, the arguments, and the whole head.
    bytes: Vec<u8>,
    key_len: usize,
}

impl<C: Copy> Kept<C> {
    /// `input` starts with its head.
    #[cold]
    pub fn new(Frame { request, head_len, body }: Frame<C>, input: &[u8]) -> Box<Self> {
        let without_bytes = Request { quiet: request.quiet, ..Request::keyless(request.command) };
        Box::new(Self {
            frame: Frame { request: without_bytes, head_len, body },
            bytes: [request.key.bytes, request.arguments, &input[..head_len]].concat(),
            key_len: request.key.bytes.len(),
        })
    }

    pub fn frame(&self, store: &Store) -> Frame<'_, C> {
        let (key, arguments) = self.bytes[..self.bytes.len() - self.frame.head_len].split_at(self.key_len);
        Frame { request: Request { key: store.key(key), arguments, ..self.frame.request }, ..self.frame }
    }

    pub fn head(&self) -> &[u8] {
        &self.bytes[self.bytes.len() - self.frame.head_len..]
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_len]
    }

    pub fn command(&self) -> C {
        self.frame.request.command
    }

    pub fn body(&self) -> Body {
        self.frame.body
    }
}
