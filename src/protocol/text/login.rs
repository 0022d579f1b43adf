//! The text protocol before a login. Its one command is a `set` whose value is `user password`.

use super::audit;
use super::tokens::{Tokens, unsigned};
use crate::protocol::{Body, Codec, Context, Flow, Frame, MAX_CREDENTIALS_LEN, Payload, Request};
use crate::store::{Blocked, Store, Value};

const MAX_LINE_LEN: usize = 2048;

#[derive(Clone, Copy, Default)]
pub struct Login;

#[derive(Clone, Copy)]
pub enum Command {
    Credentials,
    Refuse(&'static str),
    Close,
}

impl Codec for Login {
    type Command = Command;
    const VALUE_END: &'static [u8] = b"\r\n";

    fn parse<'a>(&mut self, input: &'a [u8], _: usize, _: &Store) -> Option<Frame<'a, Command>> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            let close =
                Frame { request: Request::keyless(Command::Close), head_len: input.len(), body: Body::None };
            return (input.len() > MAX_LINE_LEN).then_some(close);
        };
        let mut tokens = Tokens::new(&input[..=end]);
        let (command, body) = match (tokens.next(), tokens.nth(3).and_then(unsigned)) {
            (Some(b"set"), Some(len @ ..=MAX_CREDENTIALS_LEN)) => (Command::Credentials, Body::Value(len)),
            (Some(b"set"), Some(_)) => (Command::Refuse("CLIENT_ERROR auth token too long"), Body::None),
            _ => (Command::Refuse("CLIENT_ERROR unauthenticated"), Body::None),
        };
        let request = Request { arguments: &input[..=end], ..Request::keyless(command) };
        Some(Frame { request, head_len: end + 1, body })
    }

    fn execute(request: Request<Command>, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
        let refusal = match (request.command, payload) {
            (Command::Close, _) => return Ok(Flow::Close),
            (Command::Refuse(refusal), _) => refusal,
            (_, Payload::Value(Value::Inline(value))) => match memchr::memchr(b' ', value) {
                Some(space) if context.host().log_in(&value[..space], &value[space + 1..]) => {
                    context.output.put(b"STORED\r\n");
                    return Ok(Flow::LoggedIn);
                }
                Some(_) => "CLIENT_ERROR authentication failure",
                None => "CLIENT_ERROR bad authentication token format",
            },
            _ => "CLIENT_ERROR bad command line termination",
        };
        audit::log_line(request.arguments, refusal, context);
        context.output.put(refusal.as_bytes()).put(b"\r\n");
        Ok(Flow::Continue)
    }
}
