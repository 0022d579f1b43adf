//! SASL PLAIN (RFC 4616), and the binary protocol before a login.

use super::opcodes::Command;
use super::reply::{Reply, Status, send_error};
use super::{Binary, Request};
use crate::protocol::{Body, Codec, Context, Flow, Frame, MAX_CREDENTIALS_LEN, Payload};
use crate::store::{Blocked, Store, Value};

#[derive(Clone, Copy, Default)]
pub struct Login;

impl Codec for Login {
    type Command = Command;
    const VALUE_END: &'static [u8] = b"";

    fn parse<'a>(&mut self, input: &'a [u8], seen: usize, store: &Store) -> Option<Frame<'a, Command>> {
        let mut frame = Binary.parse(input, seen, store)?;
        let is_allowed = match (frame.request.command, frame.body) {
            (Command::SaslAuth, Body::Value(len)) => len <= MAX_CREDENTIALS_LEN,
            (Command::SaslMechanisms | Command::SaslStep | Command::Version | Command::Close(_), _) => true,
            _ => false,
        };
        if !is_allowed {
            (frame.request.command, frame.body) = (Command::Close(Some(Status::AuthFailure)), Body::None);
        }
        Some(frame)
    }

    #[inline(never)]
    fn execute(request: Request<'_>, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
        match request.command {
            Command::SaslAuth if authenticate(&request, payload, context) => Ok(Flow::LoggedIn),
            Command::SaslAuth => Ok(Flow::Continue),
            _ => Binary::execute(request, payload, context),
        }
    }
}

/// Replies to a SASL request, and returns whether its credentials are valid.
#[cold]
pub fn authenticate(request: &Request, payload: Payload, context: &mut Context) -> bool {
    let message = match (request.key.bytes, payload) {
        (b"PLAIN", Payload::Value(Value::Inline(message))) => message,
        (b"PLAIN", _) => &[],
        // Some clients offer it again and again, until they time out.
        (mechanism, _) => {
            let (client, line) = (context.handle.client_id(), [b"sasl ", mechanism].concat());
            context.host().log_command(
                client,
                "sasl",
                &line,
                "refused: the only mechanism is PLAIN, so set the client to that",
            );
            &[]
        }
    };
    // The first field is the authorization identity. It is ignored, since all users have the same rights.
    let (user, password) = match message.split(|&byte| byte == 0).collect::<Vec<_>>()[..] {
        [_, user, password] => (user, password),
        _ => Default::default(),
    };
    let is_valid = context.host().log_in(user, password);
    if is_valid {
        Reply::default().send(request, b"Authenticated", context.output);
    } else {
        send_error(request, Status::AuthFailure, context.output);
    }
    is_valid
}
