//! Formats a meta reply: a status code, then the requested fields in flag order.

use super::{Meta, Outcome};
use crate::protocol::Output;
use crate::protocol::base64_key::encode_key;
use crate::protocol::text::errors::refusal_message;
use crate::store::{Expiry, Fetched, Seconds, StoreError};

/// A requested field is omitted if it is `None` here.
pub struct Reply<'a> {
    pub meta: &'a Meta<'a>,
    pub now: Seconds,
    pub cas: Option<u64>,
    pub len: Option<usize>,
    /// The expiry before this command's flags changed it.
    pub expiry: Option<Expiry>,
    pub created: bool,
}

impl<'a> Reply<'a> {
    #[inline(always)]
    pub fn new(meta: &'a Meta<'a>, now: Seconds) -> Self {
        Self { meta, now, cas: None, len: None, expiry: None, created: false }
    }

    #[inline(always)]
    pub fn send(&self, code: &[u8], output: &mut Output) {
        self.put_returns(None, output.put(code));
        output.put(b"\r\n");
    }

    /// The quiet flag suppresses only a success.
    #[inline]
    pub fn send_outcome(&self, outcome: Result<(), StoreError>, output: &mut Output) -> Outcome {
        match outcome {
            Ok(()) if self.meta.flags.has(b'q') => {}
            Ok(()) => self.send(b"HD", output),
            Err(StoreError::NotStored) => self.send(b"NS", output),
            Err(StoreError::Exists) => self.send(b"EX", output),
            Err(StoreError::NotFound) => self.send(b"NF", output),
            Err(refusal) => return Err(refusal_message(refusal).into()),
        }
        Ok(())
    }

    #[inline(always)]
    pub fn send_item(self, found: Fetched, with_value: bool, output: &mut Output) {
        if with_value {
            output.put(b"VA ").number(found.len);
        } else {
            output.put(b"HD");
        }
        Self { cas: Some(found.cas), len: Some(found.len), ..self }.put_returns(Some(&found), output);
        for (applies, flag) in [(found.already_won, b" Z"), (found.stale, b" X"), (found.won, b" W")] {
            if applies {
                output.put(flag);
            }
        }
        output.put(b"\r\n");
        if with_value {
            if let Some(value) = found.value {
                output.value(value);
            }
            output.put(b"\r\n");
        }
    }

    #[inline(always)]
    fn put_returns(&self, found: Option<&Fetched>, output: &mut Output) {
        let Meta { key, flags } = self.meta;
        if flags.wants_only_plain_key() && found.is_some_and(|found| !found.binary_key) {
            output.put(b" k").put(key.bytes);
        } else if flags.wants_returns() {
            self.put_each_return(found, output);
        }
    }

    fn put_each_return(&self, found: Option<&Fetched>, output: &mut Output) {
        let (Meta { key, flags }, mut expiry) = (self.meta, self.expiry);
        for token in flags.tokens.clone() {
            let number = match token[0] {
                b'c' => self.cas,
                b's' => self.len.map(|len| len as u64),
                b'f' => found.map(|found| found.flags.into()),
                b'l' => found.map(|found| found.idle.into()),
                b'h' => found.map(|found| found.fetched_before.into()),
                b't' if expiry == Some(Expiry::NEVER) => {
                    output.put(b" t-1");
                    continue;
                }
                b't' => expiry.and_then(|expiry| expiry.seconds_left(self.now)).map(u64::from),
                letter @ (b'T' | b'N') if letter == b'T' || self.created => {
                    expiry = expiry
                        .and(flags.exptime(letter))
                        .map(|exptime| Expiry::from_exptime(exptime, self.now));
                    continue;
                }
                b'O' => {
                    output.put(b" ").put(token);
                    continue;
                }
                b'k' => {
                    if found.map_or(flags.has(b'b'), |found| found.binary_key || flags.has(b'b')) {
                        output.put(b" k").put(&encode_key(key.bytes)).put(b" b");
                    } else {
                        output.put(b" k").put(key.bytes);
                    }
                    continue;
                }
                _ => None,
            };
            if let Some(number) = number {
                output.put(&[b' ', token[0]]).number(number);
            }
        }
    }
}
