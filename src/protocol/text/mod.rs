//! The text protocol: the classic commands, and the meta commands.

mod admin;
mod errors;
mod execute;
mod fast_path;
mod login;
mod meta;
mod parse;
mod request;
mod tokens;

pub use login::Login;

use super::{Codec, Context, Flow, Frame, Payload, Peek};
use crate::store::flash::Needs;
use crate::store::{Key, Store, Value};
use request::{Command, Request, Retrieval};

/// The text codec. A multi-get is parsed as one request per key, so that it can pause between keys.
#[derive(Clone, Copy, Default)]
pub struct Text {
    /// The unparsed bytes of the current retrieval's line.
    line_left: u32,
    retrieval: Retrieval,
}

impl Text {
    #[inline(never)]
    fn execute_plain_set(&self, input: &[u8], context: &mut Context) -> Option<usize> {
        let (request, value, len) = self.plain_set(input, context.handle.store())?;
        context.lookahead.advance(&mut context.handle);
        execute::execute(request, Payload::Value(Value::Inline(value)), context);
        Some(len)
    }

    #[inline(never)]
    fn execute_meta_get(&self, input: &[u8], context: &mut Context) -> Option<usize> {
        let (request, len) = self.meta_get(input, context.handle.store())?;
        context.lookahead.advance(&mut context.handle);
        execute::execute(request, Payload::None, context);
        Some(len)
    }
}

impl Codec for Text {
    type Request<'a> = Request<'a>;
    const VALUE_END: &'static [u8] = b"\r\n";

    #[inline(always)]
    fn parse<'a>(&mut self, input: &'a [u8], seen: usize, store: &Store) -> Option<Frame<Request<'a>>> {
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

    #[inline(always)]
    fn try_fast_path(&mut self, input: &[u8], context: &mut Context) -> Option<usize> {
        // `execute` is inlined, so each call is specialized to the one command that it can receive.
        let store = context.handle.store();
        if let Some((request, len)) = self.plain_get(input, store) {
            context.lookahead.advance(&mut context.handle);
            execute::execute(request, Payload::None, context);
            return Some(len);
        }
        if input.first() == Some(&b's') {
            self.execute_plain_set(input, context)
        } else {
            self.execute_meta_get(input, context)
        }
    }

    #[inline(always)]
    fn key<'a>(request: &Self::Request<'a>) -> Option<Key<'a>> {
        request.key
    }

    fn needs<'a>(request: &Self::Request<'a>) -> Option<Needs<'a>> {
        let key = request.key?.bytes;
        let (value, room) = match request.command {
            Command::Get { .. } => (true, false),
            Command::Store { mode, .. } => (mode.concatenates(), true),
            Command::IncrDecr { .. } => (true, true),
            Command::Meta(verb, tokens) => return meta::needs(verb, key, tokens),
            _ => return None,
        };
        Some(Needs { key: key.into(), value, room })
    }

    #[inline(always)]
    fn execute(request: Request<'_>, payload: Payload, context: &mut Context) -> Flow {
        execute::execute(request, payload, context)
    }
}
