//! The text protocol: the classic commands, and the meta commands.

mod admin;
pub mod audit;
mod errors;
mod execute;
mod fast_path;
mod login;
mod matching;
mod meta;
mod parse;
mod request;
mod tokens;

pub use login::Login;

use std::borrow::Cow;

use super::base64_key::decode_key;
use super::{Codec, Context, FastPath, Flow, Kept, Payload, Peek};
use crate::store::{Blocked, Store, Value};
use request::{Command, Frame, Request, Retrieval};
use tokens::{Tokens, find_line_feed};

/// The text codec. A multi-get is parsed as one request per key, so that it can pause between keys.
#[derive(Clone, Copy, Default)]
pub struct Text {
    /// The unparsed bytes of the current retrieval's line.
    line_left: u32,
    retrieval: Retrieval,
}

/// `execute` is inlined, so each call is specialized to the one command that it can receive.
#[inline(always)]
fn execute_fast(
    input: &[u8],
    frame: Frame,
    value: Option<&[u8]>,
    context: &mut Context,
) -> FastPath<Command> {
    context.lookahead.advance(&mut context.handle);
    let payload = value.map_or(Payload::None, |value| Payload::Value(Value::Inline(value)));
    match execute::execute(frame.request, payload, context) {
        Ok(_) => {
            FastPath::Done(frame.head_len + value.map_or(0, |value| value.len() + Text::VALUE_END.len()))
        }
        Err(blocked) => FastPath::Blocked(blocked, Kept::new(frame, input)),
    }
}

impl Text {
    #[inline(never)]
    fn execute_plain_set(&self, input: &[u8], context: &mut Context) -> Option<FastPath<Command>> {
        let (frame, value) = self.plain_set(input, context.handle.store())?;
        Some(execute_fast(input, frame, Some(value), context))
    }

    #[inline(never)]
    fn execute_meta_get(&self, input: &[u8], context: &mut Context) -> Option<FastPath<Command>> {
        Some(execute_fast(input, self.meta_get(input, context.handle.store())?, None, context))
    }
}

impl Codec for Text {
    type Command = Command;
    const VALUE_END: &'static [u8] = b"\r\n";

    #[inline(always)]
    fn parse<'a>(&mut self, input: &'a [u8], seen: usize, store: &Store) -> Option<Frame<'a>> {
        if self.line_left > 0 {
            Some(self.next_key(input, 0, store))
        } else {
            self.parse_line(input, seen, store)
        }
    }

    #[inline(always)]
    fn peek<'a>(&mut self, input: &'a [u8]) -> Option<Peek<'a>> {
        self.peek_key(input)
    }

    fn key_to_load<'a>(input: &[u8], key: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let has = |flag: &[u8]| {
            Tokens::new(&input[..=find_line_feed(input).min(input.len() - 1)])
                .skip(2)
                .any(|token| token == flag)
        };
        match &input[..key.as_ptr().addr().checked_sub(input.as_ptr().addr()).filter(|_| !key.is_empty())?] {
            b"" | [b'g', ..] | b"append " | b"prepend " => Some(key.into()),
            b"mg " if has(b"v") && has(b"b") => decode_key(key).map(Cow::from),
            b"mg " if has(b"v") => Some(key.into()),
            _ => None,
        }
    }

    #[inline(always)]
    fn try_fast_path(&mut self, input: &[u8], context: &mut Context) -> Option<FastPath<Command>> {
        if let Some(frame) = self.plain_get(input, context.handle.store()) {
            return Some(execute_fast(input, frame, None, context));
        }
        if input.first() == Some(&b's') {
            self.execute_plain_set(input, context)
        } else {
            self.execute_meta_get(input, context)
        }
    }

    /// The rest of a retrieval becomes one of its own.
    fn unparse(&self, kept: Option<&Kept<Command>>) -> Vec<u8> {
        let (Retrieval { with_cas, touch }, key, end): (_, _, &[u8]) =
            match kept.map(|kept| (kept, kept.command())) {
                Some((kept, Command::Get { retrieval, is_last })) => {
                    (retrieval, kept.key(), if is_last { b"\r\n" } else { b" " })
                }
                Some((kept, _)) => return kept.head().into(),
                None if self.line_left > 0 => (self.retrieval, &[][..], b""),
                None => return Vec::new(),
            };
        let plural = if with_cas { "s" } else { "" };
        let name = touch.map_or_else(|| format!("get{plural} "), |exptime| format!("gat{plural} {exptime} "));
        [name.as_bytes(), key, end].concat()
    }

    #[inline(always)]
    fn execute(request: Request<'_>, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
        execute::execute(request, payload, context)
    }
}
