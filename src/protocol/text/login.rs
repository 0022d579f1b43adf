//! The text protocol before a login. Its one command is a `set` whose value is `user password`.

use super::tokens::{Tokens, unsigned};
use crate::protocol::{Body, Codec, Context, Flow, Frame, MAX_CREDENTIALS_LEN, Payload};
use crate::store::{Key, Store, Value};

const MAX_LINE_LEN: usize = 2048;

#[derive(Clone, Copy, Default)]
pub struct Login;

#[derive(Clone, Copy)]
pub enum Request {
    Credentials,
    Refuse(&'static str),
    Close,
}

impl Codec for Login {
    type Request<'a> = Request;
    const VALUE_END: &'static [u8] = b"\r\n";

    fn parse(&mut self, input: &[u8], _: usize, _: &Store) -> Option<Frame<Request>> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            let close = Frame { request: Request::Close, head_len: input.len(), body: Body::None };
            return (input.len() > MAX_LINE_LEN).then_some(close);
        };
        let mut tokens = Tokens::new(&input[..=end]);
        let (request, body) = match (tokens.next(), tokens.nth(3).and_then(unsigned)) {
            (Some(b"set"), Some(len @ ..=MAX_CREDENTIALS_LEN)) => (Request::Credentials, Body::Value(len)),
            (Some(b"set"), Some(_)) => (Request::Refuse("CLIENT_ERROR auth token too long"), Body::None),
            _ => (Request::Refuse("CLIENT_ERROR unauthenticated"), Body::None),
        };
        Some(Frame { request, head_len: end + 1, body })
    }

    fn key<'a>(_: &Self::Request<'a>) -> Option<Key<'a>> {
        None
    }

    fn execute(request: Request, payload: Payload, context: &mut Context) -> Flow {
        let refusal = match (request, payload) {
            (Request::Close, _) => return Flow::Close,
            (Request::Refuse(refusal), _) => refusal,
            (_, Payload::Value(Value::Inline(value))) => match memchr::memchr(b' ', value) {
                Some(space) if context.host().log_in(&value[..space], &value[space + 1..]) => {
                    context.output.put(b"STORED\r\n");
                    return Flow::LoggedIn;
                }
                Some(_) => "CLIENT_ERROR authentication failure",
                None => "CLIENT_ERROR bad authentication token format",
            },
            _ => "CLIENT_ERROR bad command line termination",
        };
        context.output.put(refusal.as_bytes()).put(b"\r\n");
        Flow::Continue
    }
}
