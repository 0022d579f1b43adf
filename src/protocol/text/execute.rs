//! Executes text requests.

use super::errors::refusal_message;
use super::request::{Command, Request, Retrieval};
use super::{admin, meta};
use crate::protocol::{Context, Flow, Payload};
use crate::store::{IncrDecr, Key, Put};

#[inline(always)]
pub fn execute(request: Request, payload: Payload, context: &mut Context) -> Flow {
    let Context { handle, output, .. } = context;
    let mut digits = itoa::Buffer::new();
    let reply = match (request.command, request.key) {
        (Command::Get { retrieval, is_last }, Some(key)) => {
            retrieve(key, retrieval, context);
            if is_last {
                context.output.put(b"END\r\n");
            }
            return Flow::Continue;
        }
        (Command::Store { mode, flags, exptime, if_cas }, Some(key)) => {
            let put = Put { if_cas, ..Put::new(mode, flags, handle.expiry(exptime)) };
            match payload {
                Payload::Value(value) => {
                    handle.put(key, put, value).map_or_else(refusal_message, |_| "STORED")
                }
                Payload::Refused(refusal) => refusal_message(handle.refuse(key, put, refusal)),
                Payload::BadTerminator | Payload::None => "CLIENT_ERROR bad data chunk",
            }
        }
        (Command::IncrDecr { up, by }, Some(key)) => match handle.incr_decr(key, IncrDecr::new(up, by)) {
            Ok(counter) => digits.format(counter.number),
            Err(refusal) => refusal_message(refusal),
        },
        (Command::Touch { exptime }, Some(key)) => {
            handle.touch(key, handle.expiry(exptime)).map_or("NOT_FOUND", |_| "TOUCHED")
        }
        (Command::Delete, Some(key)) => {
            handle.delete(key, None, "delete").map_or_else(refusal_message, |()| "DELETED")
        }
        (Command::Meta(verb, tokens), Some(key)) => {
            meta::execute(verb, key, tokens, payload, context);
            return Flow::Continue;
        }
        (Command::Admin(line), _) => return admin::execute(line, context),
        (Command::Reply(line), _) => line,
        (Command::Close(error), _) => {
            output.put(error.as_bytes()).is_failure = true;
            return Flow::Close;
        }
        (_, None) => "ERROR",
    };
    if !request.noreply {
        output.put(reply.as_bytes()).put(b"\r\n");
    }
    Flow::Continue
}

#[inline(always)]
fn retrieve(key: Key, retrieval: Retrieval, Context { handle, output, .. }: &mut Context) {
    let item = match retrieval.touch {
        None => handle.get(key),
        Some(exptime) => handle.touch(key, handle.expiry(exptime)),
    };
    let Some(item) = item else { return };
    output.line(
        #[inline(always)]
        |line| {
            line.put(b"VALUE ").put(key.bytes);
            match item.flags {
                0 => line.put(b" 0 "),
                flags => line.put(b" ").number(flags).put(b" "),
            }
            .number(item.len);
            if retrieval.with_cas {
                line.put(b" ").number(item.cas);
            }
            line.put(b"\r\n");
        },
    );
    output.value(item.len, item.value).put(b"\r\n");
}
