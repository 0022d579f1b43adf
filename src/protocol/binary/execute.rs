//! Executes binary requests.

use super::opcodes::Command;
use super::reply::{Reply, Status, send_error};
use super::{Request, audit, login};
use crate::protocol::{Context, Discovery, Flow, MEMCACHED_VERSION, Payload, detail};
use crate::store::{Blocked, IncrDecr, Mode, Put, StoreError};

/// As the expiry of an incr or decr, this means "do not create the counter".
const NO_INITIAL_VALUE: u32 = u32::MAX;

#[inline(always)]
pub fn execute(request: &Request, payload: Payload, context: &mut Context) -> Result<Flow, Blocked> {
    let (handle, key, if_cas) = (&mut context.handle, request.key, request.if_cas());
    let counter;
    // A success has a CAS number and a value.
    let outcome: Result<(u64, &[u8]), Status> = match request.command {
        Command::Get { with_key, touch } => return retrieve(request, with_key, touch, context),
        Command::Touch => match handle.touch(key, handle.expiry(request.extra_u32(0).into()))? {
            Some((flags, cas)) => {
                Reply { cas, extras: &flags.to_be_bytes(), ..Reply::default() }.send(
                    request,
                    &[],
                    context.output,
                );
                return Ok(Flow::Continue);
            }
            None => Err(Status::NotFound),
        },
        Command::Store(mode) => {
            // With a CAS number, `add` acts as a compare-and-swap, as `set` and `replace` do.
            let mode = if mode == Mode::Add && if_cas.is_some() { Mode::Replace } else { mode };
            let expiry = handle.expiry(request.extra_u32(4).into());
            let put = Put { if_cas, ..Put::new(mode, request.extra_u32(0), expiry) };
            let stored = match payload {
                Payload::Value(value) => handle.put(key, put, value)?,
                Payload::Refused(refusal) => Err(handle.refuse(key, put, refusal)),
                _ => Err(handle.refuse(key, put, StoreError::TooLarge)),
            };
            stored.map(|stored| (stored.cas, &[][..])).map_err(|refusal| match (refusal, mode) {
                (StoreError::NotStored, Mode::Add) => Status::Exists,
                (StoreError::NotStored, Mode::Replace) => Status::NotFound,
                _ => refusal.into(),
            })
        }
        Command::IncrDecr { up } => {
            let exptime = Some(request.extra_u32(16)).filter(|&exptime| exptime != NO_INITIAL_VALUE);
            let initial = exptime.map(|exptime| (request.extra_u64(8), handle.expiry(exptime.into())));
            match handle
                .incr_decr(key, IncrDecr { if_cas, initial, ..IncrDecr::new(up, request.extra_u64(0)) })?
            {
                Ok(adjusted) => {
                    counter = adjusted.number.to_be_bytes();
                    Ok((adjusted.cas, &counter))
                }
                Err(refusal) => Err(refusal.into()),
            }
        }
        Command::Delete => handle.delete(key, if_cas, "delete")?.map(|()| (0, &[][..])).map_err(Status::from),
        Command::Flush => flush(request, context)?.map(|()| (0, &[][..])),
        Command::Noop | Command::Quit => Ok((0, &[])),
        Command::Version => Ok((0, MEMCACHED_VERSION.as_bytes())),
        Command::Stat => {
            let outcome = stats(request, context);
            audit::log(request, if outcome.is_ok() { "OK" } else { "refused" }, context);
            outcome.map(|()| (0, &[][..]))
        }
        Command::SaslMechanisms | Command::SaslAuth | Command::SaslStep
            if !context.host.permissions().sasl =>
        {
            Err(Status::UnknownCommand)
        }
        Command::SaslMechanisms => Ok((0, b"PLAIN")),
        // Re-authentication: a failure must not leave the earlier login valid.
        Command::SaslAuth if login::authenticate(request, payload, context) => return Ok(Flow::Continue),
        Command::SaslAuth => return Ok(Flow::Close),
        // PLAIN has no second step.
        Command::SaslStep => Err(Status::AuthFailure),
        Command::GetConfig => match context.host.discovery() {
            Discovery::Off => Err(Status::UnknownCommand),
            Discovery::Nodes(nodes) if key.bytes == b"cluster" => {
                Reply { extras: &[0; 4], ..Reply::default() }.send(request, nodes.as_bytes(), context.output);
                return Ok(Flow::Continue);
            }
            Discovery::Nodes(_) | Discovery::Unresolved => Err(Status::NotFound),
        },
        Command::Unknown => Err(Status::UnknownCommand),
        Command::Close(Some(status)) => {
            let cause = if matches!(status, Status::AuthFailure) { "unauthenticated" } else { "malformed" };
            audit::log(request, cause, context);
            Err(status)
        }
        Command::Close(None) => return Ok(Flow::Close),
    };
    match outcome {
        Ok(_) if request.quiet => {}
        Ok((cas, value)) => Reply { cas, ..Reply::default() }.send(request, value, context.output),
        Err(status) => send_error(request, status, context.output),
    }
    Ok(if matches!(request.command, Command::Quit | Command::Close(_)) {
        Flow::Close
    } else {
        Flow::Continue
    })
}

#[inline(always)]
fn retrieve(
    request: &Request,
    with_key: bool,
    touch: bool,
    Context { handle, output, .. }: &mut Context,
) -> Result<Flow, Blocked> {
    let item = handle.get(request.key, touch.then(|| handle.expiry(request.extra_u32(0).into())))?;
    let key = if with_key { request.key.bytes } else { &[] };
    match item {
        Some(item) => {
            let reply =
                Reply { status: Status::Success, cas: item.cas, extras: &item.flags.to_be_bytes(), key };
            reply.start(request, item.value.plain_len, output).value(item.value);
        }
        None if request.quiet => {}
        None if with_key => {
            Reply { status: Status::NotFound, key, ..Reply::default() }.send(request, &[], output)
        }
        None => send_error(request, Status::NotFound, output),
    }
    Ok(Flow::Continue)
}

#[cold]
fn flush(request: &Request, context: &mut Context) -> Result<Result<(), Status>, Blocked> {
    if !context.host.permissions().flush {
        audit::log(request, "not allowed", context);
        return Ok(Err(Status::AuthFailure));
    }
    context.handle.flush(request.extra_u32(0).into())?;
    audit::log(request, "OK", context);
    Ok(Ok(()))
}

/// Sends one packet per statistic. The caller sends the empty packet that ends the list.
#[cold]
fn stats(request: &Request, context: &mut Context) -> Result<(), Status> {
    let stats = match request.key.bytes {
        b"reset" => {
            context.host().reset_stats();
            Vec::new()
        }
        [b'd', b'e', b't', b'a', b'i', b'l', b' ', action @ ..] if context.host.permissions().dumps => {
            let dump = detail::run(action, context.handle.store()).ok_or(Status::NotFound)?;
            if !dump.is_empty() {
                Reply { key: b"detailed", ..Reply::default() }.send(request, &dump, context.output);
            }
            Vec::new()
        }
        group => context.host().stats(group).ok_or(Status::NotFound)?,
    };
    for (name, value) in stats {
        Reply { key: name.as_bytes(), ..Reply::default() }.send(request, value.as_bytes(), context.output);
    }
    Ok(())
}
