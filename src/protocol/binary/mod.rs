//! The binary protocol.

mod audit;
mod execute;
mod login;
mod opcodes;
mod reply;

pub use login::Login;

use std::borrow::Cow;

use super::{Body, Codec, Context, Flow, Frame, Payload, Peek};
use crate::store::{Blocked, MAX_KEY_LEN, Store};
use opcodes::Command;
use reply::Status;

pub const REQUEST_MAGIC: u8 = 0x80;
const HEADER_LEN: usize = 24;
/// The largest `-I`. A longer body closes the connection instead of being skipped.
const MAX_BODY_LEN: usize = 1 << 30;

#[derive(Clone, Copy, Default)]
pub struct Binary;

/// Its arguments are the header and the extras.
type Request<'a> = super::Request<'a, Command>;

impl Request<'_> {
    #[inline(always)]
    fn field<const N: usize>(&self, offset: usize) -> [u8; N] {
        self.arguments.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }

    #[inline(always)]
    fn if_cas(&self) -> Option<u64> {
        Some(u64::from_be_bytes(self.field(16))).filter(|&cas| cas != 0)
    }

    /// Zero if the request has no extras there.
    #[inline(always)]
    fn extra_u32(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.field(HEADER_LEN + offset))
    }

    fn extra_u64(&self, offset: usize) -> u64 {
        u64::from_be_bytes(self.field(HEADER_LEN + offset))
    }
}

/// The lengths of the extras, the key and the whole body.
#[inline(always)]
fn lengths(header: &[u8; HEADER_LEN]) -> (usize, usize, usize) {
    let body_len = u32::from_be_bytes([header[8], header[9], header[10], header[11]]);
    (header[4].into(), u16::from_be_bytes([header[2], header[3]]).into(), body_len as usize)
}

impl Codec for Binary {
    type Command = Command;
    const VALUE_END: &'static [u8] = b"";

    #[inline(always)]
    fn parse<'a>(&mut self, input: &'a [u8], _: usize, store: &Store) -> Option<Frame<'a, Command>> {
        let header = input.first_chunk::<HEADER_LEN>()?;
        let (extras_len, key_len, body_len) = lengths(header);
        let without_key = |command, body| {
            let request = Request { arguments: header, ..Request::keyless(command) };
            Some(Frame { request, head_len: HEADER_LEN, body })
        };
        let refuse = |status| without_key(Command::Close(status), Body::None);

        if header[0] != REQUEST_MAGIC {
            return refuse(None);
        }
        let Some(value_len) = body_len.checked_sub(key_len + extras_len) else {
            return refuse(Some(Status::UnknownCommand));
        };
        if key_len > MAX_KEY_LEN || body_len > MAX_BODY_LEN {
            return refuse(Some(Status::InvalidArguments));
        }
        let (command, quiet) = opcodes::decode(header[1]);
        if matches!(command, Command::Unknown) {
            return without_key(command, Body::Skip(body_len));
        }
        if !command.accepts(extras_len, key_len, value_len) {
            return refuse(Some(Status::InvalidArguments));
        }
        let (head, key) = input.get(..HEADER_LEN + extras_len + key_len)?.split_at(HEADER_LEN + extras_len);
        let body = match command {
            Command::Store(_) | Command::SaslAuth => Body::Value(value_len),
            _ => Body::Skip(value_len),
        };
        let request = Request { arguments: head, key: store.key(key), command, quiet };
        Some(Frame { request, head_len: head.len() + key_len, body })
    }

    #[inline(always)]
    fn peek<'a>(&mut self, input: &'a [u8]) -> Option<Peek<'a>> {
        let (header, body) = input.split_first_chunk()?;
        let (extras_len, key_len, body_len) = lengths(header);
        let key = body.get(extras_len..extras_len + key_len)?;
        Some(Peek {
            key,
            has_value: body_len > extras_len + key_len,
            len: HEADER_LEN.saturating_add(body_len),
        })
    }

    fn key_to_load<'a>(input: &[u8], key: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match opcodes::decode(*input.get(1)?).0 {
            Command::Get { .. } => Some(key.into()),
            Command::Store(mode) if mode.concatenates() => Some(key.into()),
            _ => None,
        }
    }

    #[inline(always)]
    fn execute(request: Request<'_>, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
        execute::execute(&request, payload, context)
    }
}
