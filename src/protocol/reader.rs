//! What every dialect shares: batches, values that arrive in pieces, and stopping when the client
//! does not read.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::{Body, Context, Dialect, Flow, Pause, Payload};
use crate::memory::Blob;
use crate::store::{Client, Key, KeyHash, LARGEST_INLINE_VALUE, Refusal, Store, Value};

/// Why a reader stopped.
pub enum Stop {
    Pause(Pause),
    LoggedIn,
}

impl Flow {
    #[inline(always)]
    fn stop(self) -> Option<Stop> {
        match self {
            Self::Continue => None,
            Self::LoggedIn => Some(Stop::LoggedIn),
            Self::Close => Some(Stop::Pause(Pause::Close)),
        }
    }
}

#[derive(Default)]
pub(super) struct Reader<D> {
    dialect: D,
    /// How much of the input is known to hold no whole head.
    seen: usize,
    to_skip: usize,
    pub upload: Option<Box<Upload>>,
}

/// A large value, taken into pages as it arrives.
pub(super) struct Upload {
    head: Vec<u8>,
    missing: usize,
    /// `None` once it is given up.
    pub value: Option<Blob>,
}

/// A request that is ready to be answered, and where the reader stands after it.
struct Ready<'a, D: Dialect> {
    request: D::Request<'a>,
    payload: Payload<'a>,
    rest: &'a [u8],
    dialect: D,
    to_skip: usize,
}

/// What the next request still lacks.
enum Awaited {
    Head,
    Value,
    LargeValue { head_len: usize, len: usize },
}

impl<D: Dialect> Reader<D> {
    #[inline]
    pub fn answer(&mut self, input: &mut &[u8], context: &mut Context) -> Stop {
        if let Some(dump) = context.output.dump.take() {
            context.output.dump = dump.advance(context).map(Box::new);
            return Stop::Pause(Pause::OutputFull);
        }
        loop {
            let skipped = self.to_skip.min(input.len());
            (*input, self.to_skip) = (&input[skipped..], self.to_skip - skipped);
            let stop = match () {
                _ if input.is_empty() && self.upload.is_none() => Some(Stop::Pause(Pause::NeedsInput)),
                _ if self.upload.is_some() => self.continue_upload(input, context),
                _ => self.answer_batch(input, context),
            };
            if context.output.dump.is_some() {
                return Stop::Pause(Pause::OutputFull);
            }
            if let Some(stop) = stop {
                return stop;
            }
        }
    }

    /// The key of the request that `input` holds, if it holds exactly one, and a short one.
    #[inline]
    pub fn lone_key(&self, input: &[u8], store: &Store) -> Option<KeyHash> {
        if input.len() > 2048 || self.to_skip > 0 || self.upload.is_some() {
            return None;
        }
        let ready = next_request(self.dialect, input, 0, store).ok().filter(|ready| ready.rest.is_empty())?;
        D::key(&ready.request).map(Key::hashed)
    }

    /// Parses a batch before it answers the first, so that the store can prefetch for all of it.
    #[inline]
    fn answer_batch(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Stop> {
        let mut batch = ArrayVec::<Ready<D>, { Client::BATCH }>::new();
        let (mut dialect, mut rest, mut seen) = (self.dialect, *input, std::mem::take(&mut self.seen));
        let wait = loop {
            match next_request(dialect, rest, std::mem::take(&mut seen), context.client.store()) {
                Ok(ready) => {
                    let is_last =
                        ready.to_skip > 0 || ready.rest.is_empty() || batch.remaining_capacity() == 1;
                    (dialect, rest) = (ready.dialect, ready.rest);
                    batch.push(ready);
                    if is_last {
                        break None;
                    }
                }
                Err(wait) => break Some(wait),
            }
        };
        if batch.len() > 1 {
            context.client.prefetch(batch.iter().filter_map(|ready| D::key(&ready.request)).map(Key::hashed));
        }
        for ready in &batch {
            if context.output.is_full() {
                return Some(Stop::Pause(Pause::OutputFull));
            }
            (*input, self.dialect, self.to_skip) = (ready.rest, ready.dialect, ready.to_skip);
            if let Some(stop) = D::answer(ready.request, ready.payload, context).stop() {
                return Some(stop);
            }
        }
        match wait? {
            Awaited::Head => self.seen = input.len(),
            Awaited::Value => {}
            Awaited::LargeValue { head_len, len } => {
                self.upload = Some(Box::new(Upload {
                    head: input[..head_len].to_vec(),
                    missing: len,
                    value: Some(Blob::default()),
                }));
                *input = &input[head_len..];
                return None;
            }
        }
        Some(Stop::Pause(Pause::NeedsInput))
    }

    fn continue_upload(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Stop> {
        let upload = self.upload.as_mut()?;
        context.client.unlock();
        let (piece, rest) = input.split_at(input.len().min(upload.missing));
        upload.value.iter_mut().for_each(|value| value.extend(piece));
        upload.missing -= piece.len();
        *input = rest;
        let Some((end, rest)) = rest.split_at_checked(D::VALUE_END.len()).filter(|_| upload.missing == 0)
        else {
            return Some(Stop::Pause(Pause::NeedsInput));
        };
        *input = rest;
        let Upload { head, value, .. } = *self.upload.take()?;
        let (frame, value) = (self.dialect.parse(&head, 0, context.client.store())?, value.map(Arc::new));
        let payload = match &value {
            _ if end != D::VALUE_END => Payload::BadEnd,
            Some(value) => Payload::Value(Value::Large(value)),
            None => Payload::Refused(Refusal::OutOfMemory),
        };
        D::answer(frame.request, payload, context).stop()
    }
}

#[inline(always)]
fn next_request<'a, D: Dialect>(
    mut dialect: D,
    input: &'a [u8],
    seen: usize,
    store: &Store,
) -> Result<Ready<'a, D>, Awaited> {
    let frame = dialect.parse(input, seen, store).ok_or(Awaited::Head)?;
    let mut rest = &input[frame.head_len..];
    let key_len = || D::key(&frame.request).map_or(0, |key| key.bytes.len());
    let (payload, to_skip) = match frame.body {
        Body::None => (Payload::None, 0),
        Body::Skip(len) => (Payload::None, len),
        Body::Value(len) if !store.fits(key_len(), len) => {
            (Payload::Refused(Refusal::TooLarge), len + D::VALUE_END.len())
        }
        Body::Value(len) if len > LARGEST_INLINE_VALUE => {
            return Err(Awaited::LargeValue { head_len: frame.head_len, len });
        }
        Body::Value(len) => {
            let (value, end) =
                rest.split_off(..len + D::VALUE_END.len()).ok_or(Awaited::Value)?.split_at(len);
            (if end == D::VALUE_END { Payload::Value(Value::Inline(value)) } else { Payload::BadEnd }, 0)
        }
    };
    Ok(Ready { request: frame.request, payload, rest, dialect, to_skip })
}
