//! Executes text requests.

use super::errors::refusal_message;
use super::request::{Command, Request, Retrieval};
use super::{admin, meta};
use crate::protocol::{Context, Flow, Payload};
use crate::store::{Blocked, IncrDecr, Key, Put};

#[inline(always)]
pub fn execute(request: Request, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
    let (Context { handle, output, .. }, key) = (&mut *context, request.key);
    let mut digits = itoa::Buffer::new();
    let reply = match request.command {
        Command::Get { retrieval, is_last } => {
            retrieve(key, retrieval, context)?;
            if is_last {
                context.output.put(b"END\r\n");
            }
            return Ok(Flow::Continue);
        }
        Command::Store { mode, flags, exptime, if_cas } => {
            let put = Put { if_cas, ..Put::new(mode, flags, handle.expiry(exptime)) };
            match payload {
                Payload::Value(value) => {
                    handle.put(key, put, value)?.map_or_else(refusal_message, |_| "STORED")
                }
                Payload::Refused(refusal) => refusal_message(handle.refuse(key, put, refusal)),
                Payload::BadTerminator | Payload::None => "CLIENT_ERROR bad data chunk",
            }
        }
        Command::IncrDecr { up, by } => match handle.incr_decr(key, IncrDecr::new(up, by))? {
            Ok(counter) => digits.format(counter.number),
            Err(refusal) => refusal_message(refusal),
        },
        Command::Touch { exptime } => {
            handle.touch(key, handle.expiry(exptime))?.map_or("NOT_FOUND", |_| "TOUCHED")
        }
        Command::Delete => handle.delete(key, None, "delete")?.map_or_else(refusal_message, |()| "DELETED"),
        Command::Meta(verb) => {
            meta::execute(verb, key, request.arguments, payload, context)?;
            return Ok(Flow::Continue);
        }
        Command::Admin => return admin::execute(request.arguments, context),
        Command::Reply(line) => line,
        Command::Close(error) => {
            output.put(error.as_bytes()).is_failure = true;
            return Ok(Flow::Close);
        }
    };
    if !request.quiet {
        output.put(reply.as_bytes()).put(b"\r\n");
    }
    Ok(Flow::Continue)
}

#[inline(always)]
fn retrieve(
    key: Key,
    retrieval: Retrieval,
    Context { handle, output, .. }: &mut Context,
) -> Result<(), Blocked> {
    let touch = retrieval.touch.map(|exptime| handle.expiry(exptime));
    let Some(item) = handle.get(key, touch)? else { return Ok(()) };
    output.line(
        #[inline(always)]
        |line| {
            line.put(b"VALUE ").put(key.bytes);
            match item.flags {
                0 => line.put(b" 0 "),
                flags => line.put(b" ").number(flags).put(b" "),
            }
            .number(item.value.plain_len);
            if retrieval.with_cas {
                line.put(b" ").number(item.cas);
            }
            line.put(b"\r\n");
        },
    );
    output.value(item.value).put(b"\r\n");
    Ok(())
}
