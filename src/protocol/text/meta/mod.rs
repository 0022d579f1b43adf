//! The meta commands: a key, and then flags that say what to do and what to return.

mod flags;
mod reply;

use super::errors::refusal_message;
use super::tokens::Tokens;
use crate::protocol::base64_key::{decode_key, encode_key};
use crate::protocol::{Context, Payload};
use crate::store::{Blocked, Expiry, Fetch, IncrDecr, Invalidate, Key, Mode, Put};
use flags::Flags;
use reply::Reply;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

/// One meta command, with its flags parsed.
struct Meta<'a> {
    key: Key<'a>,
    flags: &'a Flags<'a>,
}

/// Why a command has no ordinary reply.
pub enum Failure {
    Error(&'static str),
    Blocked(Blocked),
}

impl From<&'static str> for Failure {
    fn from(error: &'static str) -> Self {
        Self::Error(error)
    }
}

impl From<Blocked> for Failure {
    fn from(blocked: Blocked) -> Self {
        Self::Blocked(blocked)
    }
}

type Outcome = Result<(), Failure>;

#[inline]
pub fn execute(
    verb: Verb,
    key: Key,
    tokens: &[u8],
    payload: Payload,
    context: &mut Context,
) -> Result<(), Blocked> {
    match run(verb, key, Tokens::resume(tokens), payload, context) {
        Ok(()) => {}
        Err(Failure::Error(error)) => _ = context.output.put(error.as_bytes()).put(b"\r\n"),
        Err(Failure::Blocked(blocked)) => return Err(blocked),
    }
    Ok(())
}

#[inline(always)]
fn run(verb: Verb, key: Key, tokens: Tokens, payload: Payload, context: &mut Context) -> Outcome {
    let map_error =
        |error| if verb == Verb::Arithmetic { "CLIENT_ERROR invalid or duplicate flag" } else { error };
    let mut flags = Flags::new(tokens);
    flags.parse().map_err(map_error)?;
    let decoded;
    let mut key = key;
    if flags.has(b'b') {
        decoded = decode_key(key.bytes).ok_or(map_error("CLIENT_ERROR error decoding key"))?;
        key = context.handle.store().key(&decoded);
    }
    let meta = Meta { key, flags: &flags };
    match verb {
        Verb::Get => meta.get(context),
        Verb::Set => meta.set(payload, context),
        Verb::Delete => meta.delete(context),
        Verb::Arithmetic => meta.arithmetic(context),
        Verb::Debug => meta.debug(context),
    }
}

impl Meta<'_> {
    #[inline(always)]
    fn get(&self, Context { handle, output, .. }: &mut Context) -> Outcome {
        let (flags, now) = (self.flags, handle.now());
        let expiry = |flag| flags.exptime(flag).map(|exptime| handle.expiry(exptime));
        let (touch, vivify, recache) = (expiry(b'T'), expiry(b'N'), expiry(b'R'));
        let fetch = Fetch {
            with_value: flags.has(b'v'),
            is_use: !flags.has(b'u'),
            touch,
            vivify: vivify.map(|vivify| touch.filter(|_| flags.precedes(b'N', b'T')).unwrap_or(vivify)),
            recache,
            recache_after_touch: recache.is_some() && flags.precedes(b'T', b'R'),
            new_cas: flags.new_cas(),
        };
        let Some(found) = handle.fetch(self.key, &fetch)? else {
            if !flags.has(b'q') {
                Reply::new(self, now).send(b"EN", output);
            }
            return Ok(());
        };
        // The value is omitted if the client's CAS number shows that it already has it.
        let with_value = flags.has(b'v') && flags.if_cas() != Some(found.cas);
        let reply =
            Reply { expiry: Some(found.expiry_before), created: found.created, ..Reply::new(self, now) };
        reply.send_item(found, with_value, output);
        Ok(())
    }

    #[inline]
    fn set(&self, payload: Payload, Context { handle, output, .. }: &mut Context) -> Outcome {
        let flags = self.flags;
        let mode = match flags.mode {
            None | Some(b'S') => Mode::Set,
            Some(b'E') => Mode::Add,
            Some(b'A') => Mode::Append,
            Some(b'P') => Mode::Prepend,
            Some(b'R') => Mode::Replace,
            Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token".into()),
        };
        let vivify = flags.exptime(b'N').filter(|_| mode.concatenates());
        let put = Put {
            if_cas: flags.if_cas().filter(|&cas| cas != 0 || !mode.concatenates()),
            new_cas: flags.new_cas(),
            vivify: vivify.is_some(),
            accept_stale: flags.has(b'I'),
            binary_key: flags.has(b'b'),
            ..Put::new(mode, flags.client_flags, handle.expiry(vivify.or(flags.exptime(b'T')).unwrap_or(0)))
        };
        let value = match payload {
            Payload::Value(value) => value,
            // memcached drops the old value whatever the mode.
            Payload::Refused(refusal) => {
                return Err(refusal_message(handle.refuse(
                    self.key,
                    Put::new(Mode::Set, 0, put.expiry),
                    refusal,
                ))
                .into());
            }
            Payload::BadTerminator | Payload::None => return Err("CLIENT_ERROR bad data chunk".into()),
        };
        let stored = handle.put(self.key, put, value)?;
        let (cas, len) = stored.map_or((0, value.len()), |stored| (stored.cas, stored.len));
        Reply { cas: Some(cas), len: Some(len), ..Reply::new(self, 0) }.send_outcome(stored.map(drop), output)
    }

    fn delete(&self, Context { handle, output, .. }: &mut Context) -> Outcome {
        let flags = self.flags;
        let expiry = flags.exptime(b'T').map(|exptime| handle.expiry(exptime));
        let outcome = if flags.has(b'I') || flags.has(b'x') {
            let empty = flags.has(b'x').then_some(flags.client_flags);
            let invalidate = Invalidate {
                if_cas: flags.if_cas(),
                new_cas: flags.new_cas(),
                expiry,
                empty,
                mark_stale: flags.has(b'I'),
            };
            handle.invalidate(self.key, invalidate)?
        } else {
            handle.delete(self.key, flags.if_cas(), "md")?
        };
        Reply::new(self, 0).send_outcome(outcome, output)
    }

    fn arithmetic(&self, Context { handle, output, .. }: &mut Context) -> Outcome {
        let (flags, now) = (self.flags, handle.now());
        let up = match flags.mode {
            None | Some(b'I' | b'+') => true,
            Some(b'D' | b'-') => false,
            Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token".into()),
        };
        let expiry = |flag| flags.exptime(flag).map(|exptime| handle.expiry(exptime));
        let touch = expiry(b'T');
        let first_expiry = |vivify| touch.filter(|_| flags.precedes(b'N', b'T')).unwrap_or(vivify);
        let incr_decr = IncrDecr {
            if_cas: flags.if_cas().filter(|&cas| cas != 0),
            initial: expiry(b'N').map(|vivify| (flags.initial, first_expiry(vivify))),
            touch,
            new_cas: flags.new_cas(),
            ..IncrDecr::new(up, flags.delta)
        };
        let counter = match handle.incr_decr(self.key, incr_decr)? {
            Ok(counter) => counter,
            Err(refusal) => return Reply::new(self, now).send_outcome(Err(refusal), output),
        };
        let expiry = Some(counter.expiry_before.unwrap_or(Expiry::NEVER));
        let reply = Reply {
            cas: Some(counter.cas),
            expiry,
            created: counter.expiry_before.is_none(),
            ..Reply::new(self, now)
        };
        if flags.has(b'q') || !flags.has(b'v') {
            return reply.send_outcome(Ok(()), output);
        }
        let digits = counter.number.to_string();
        reply.send(format!("VA {}", digits.len()).as_bytes(), output);
        output.put(digits.as_bytes()).put(b"\r\n");
        Ok(())
    }

    #[cold]
    fn debug(&self, Context { handle, output, .. }: &mut Context) -> Outcome {
        let now = handle.now();
        let Some(item) = handle.inspect(self.key)? else { return Err("EN".into()) };
        let (ttl, fetched) =
            (item.expiry.seconds_left(now).map_or(-1, i64::from), if item.fetched { "yes" } else { "no" });
        output.put(b"ME ").put(&if item.binary_key || self.flags.has(b'b') {
            encode_key(&item.key)
        } else {
            item.key
        });
        let fields = format!(
            " exp={ttl} la={} cas={} fetch={fetched} cls={} size={}\r\n",
            item.idle, item.cas, item.slab, item.size
        );
        output.put(fields.as_bytes());
        Ok(())
    }
}
