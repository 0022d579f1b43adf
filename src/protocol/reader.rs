//! The request loop common to all codecs: prefetching, values that span reads, and backpressure.

use std::sync::Arc;

use super::{Body, Codec, Context, Flow, Pause, Payload, Peek, Upload};
use crate::store::{Lookahead, MAX_INLINE_VALUE, Readiness, Store, StoreError, Value};

/// The most requests of one connection queued for prefetching at a time. Those delayed by a full output
/// are queued again.
const MAX_PREFETCH_REQUESTS: usize = 64;
/// The most bytes that one peek scans. A wrong peek is repeated, and must not rescan a long line each time.
const MAX_PEEK_BYTES: usize = 512;

/// The most requests searched for values on flash, behind one that waits.
const MAX_READ_AHEAD_REQUESTS: usize = 256;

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
    codec: D,
    /// How many input bytes were already scanned without finding a complete head.
    seen: usize,
    to_skip: usize,
    pub upload: Option<Box<Upload>>,
}

impl<D: Codec> Reader<D> {
    #[inline]
    pub fn process(&mut self, input: &mut &[u8], context: &mut Context) -> Stop {
        if let Some(dump) = context.output.dump.take() {
            context.output.dump = dump.advance(&mut context.handle, &mut context.output.bytes).map(Box::new);
            return Stop::Pause(Pause::OutputFull);
        }
        loop {
            let skipped = self.to_skip.min(input.len());
            (*input, self.to_skip) = (&input[skipped..], self.to_skip - skipped);
            let stop = if self.upload.is_some() {
                self.continue_upload(input, context)
            } else if input.is_empty() || context.output.watch.is_some() {
                *input = &[];
                Some(Stop::Pause(Pause::NeedsInput))
            } else {
                self.process_next(input, context)
            };
            if context.output.dump.is_some() {
                return Stop::Pause(Pause::OutputFull);
            }
            if let Some(stop) = stop {
                return stop;
            }
        }
    }

    /// Queues the keys of the first requests in `input` for prefetching. Returns false if it left some out.
    #[inline]
    pub fn prefetch(&self, mut input: &[u8], lookahead: &mut Lookahead, store: &Store) -> bool {
        if self.seen > 0 || self.to_skip > 0 || self.upload.is_some() {
            return true;
        }
        let mut codec = self.codec;
        for _ in 0..MAX_PREFETCH_REQUESTS {
            let Some(Peek { key, has_value, len }) = codec.peek(&input[..input.len().min(MAX_PEEK_BYTES)])
            else {
                return true;
            };
            lookahead.expect(store.key(key), has_value, store);
            input = input.get(len..).unwrap_or_default();
            if input.is_empty() {
                return true;
            }
        }
        false
    }

    #[inline(always)]
    fn process_next(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Stop> {
        if context.output.is_full() {
            return Some(Stop::Pause(Pause::OutputFull));
        }
        let store = context.handle.store();
        if context.lookahead.is_exhausted() {
            context.lookahead.clear();
            self.prefetch(input, context.lookahead, store);
        }
        if self.seen == 0 && store.flash.is_none() && self.run_fast_path(input, context) {
            return None;
        }
        self.parse_and_execute(input, context)
    }

    /// Executes consecutive fast-path requests. Returns whether there were any.
    #[inline(never)]
    fn run_fast_path(&mut self, input: &mut &[u8], context: &mut Context) -> bool {
        let mut rest = *input;
        while let Some(len) = self.codec.try_fast_path(rest, context) {
            rest = &rest[len..];
            if rest.is_empty() || context.output.is_full() || context.lookahead.is_exhausted() {
                break;
            }
        }
        let made_progress = rest.len() < input.len();
        *input = rest;
        made_progress
    }

    #[inline(never)]
    fn parse_and_execute(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Stop> {
        let (store, mut codec) = (context.handle.store(), self.codec);
        let Some(frame) = codec.parse(input, std::mem::take(&mut self.seen), store) else {
            self.seen = input.len();
            return Some(Stop::Pause(Pause::NeedsInput));
        };
        let (head, mut rest) = input.split_at(frame.head_len);
        let key_len = || D::key(&frame.request).map_or(0, |key| key.bytes.len());
        let (payload, to_skip) = match frame.body {
            Body::None => (Payload::None, 0),
            Body::Skip(len) => (Payload::None, len),
            Body::Value(len) if !store.fits(key_len(), len) => {
                (Payload::Refused(StoreError::TooLarge), len + D::VALUE_END.len())
            }
            Body::Value(len) if len > MAX_INLINE_VALUE => {
                (self.upload, *input) = (Some(Box::new(Upload::new(head, len))), rest);
                return None;
            }
            Body::Value(len) => {
                match rest.split_off(..len + D::VALUE_END.len()).map(|body| body.split_at(len)) {
                    Some((value, end)) if end == D::VALUE_END => (Payload::Value(Value::Inline(value)), 0),
                    Some(_) => (Payload::BadTerminator, 0),
                    None => return Some(Stop::Pause(Pause::NeedsInput)),
                }
            }
        };
        context.lookahead.advance(&mut context.handle);
        let flow = if store.flash.is_none() {
            Some(D::execute(frame.request, payload, context))
        } else {
            Self::execute_when_ready(frame.request, context, |context| {
                D::execute(frame.request, payload, context)
            })
        };
        let Some(flow) = flow else {
            Self::read_ahead(codec, rest.get(to_skip..).unwrap_or_default(), context);
            return Some(Stop::Pause(Pause::Flash));
        };
        (*input, self.codec, self.to_skip) = (rest, codec, to_skip);
        flow.stop()
    }

    /// Returns `None` if the request must wait for flash. It has then changed nothing, and is parsed again later.
    #[inline(never)]
    fn execute_when_ready(
        request: D::Request<'_>,
        context: &mut Context,
        execute: impl FnOnce(&mut Context) -> Flow,
    ) -> Option<Flow> {
        let Some(needs) = D::needs(&request) else { return Some(execute(context)) };
        let readiness = context.handle.prepare(&needs, context.loads);
        let flow = (readiness != Readiness::Waiting).then(|| execute(context));
        if readiness == Readiness::Loaded {
            context.handle.release_loaded(&needs);
        }
        flow
    }

    /// Asks for the values that the next requests will need, so that their reads overlap.
    fn read_ahead(mut codec: D, mut input: &[u8], context: &mut Context) {
        for _ in 0..MAX_READ_AHEAD_REQUESTS {
            let has_more = !input.is_empty() && context.loads.wants_more();
            let Some(frame) = has_more.then(|| codec.parse(input, 0, context.handle.store())).flatten()
            else {
                return;
            };
            if let Some(needs) = D::needs(&frame.request) {
                context.handle.read_ahead(&needs, context.loads);
            }
            let body_len = match frame.body {
                Body::None => 0,
                Body::Value(len) => len.saturating_add(D::VALUE_END.len()),
                Body::Skip(len) => len,
            };
            input = input.get(frame.head_len.saturating_add(body_len)..).unwrap_or_default();
        }
    }

    fn continue_upload(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Stop> {
        let upload = self.upload.as_mut()?;
        context.handle.unlock();
        upload.take_from(input);
        let Some((end, rest)) = input.split_at_checked(D::VALUE_END.len()).filter(|_| upload.remaining == 0)
        else {
            return Some(Stop::Pause(Pause::NeedsInput));
        };
        let (head, mut codec) = (upload.head.clone(), self.codec);
        let Some(frame) = codec.parse(&head, 0, context.handle.store()) else {
            return Some(Stop::Pause(Pause::Close));
        };
        let flow = Self::execute_when_ready(frame.request, context, |context| {
            // The item takes over the loan's memory.
            let value = self.upload.take().and_then(|upload| upload.value).map(Arc::new);
            let payload = match &value {
                _ if end != D::VALUE_END => Payload::BadTerminator,
                Some(value) => Payload::Value(Value::Large(value)),
                None => Payload::Refused(StoreError::OutOfMemory),
            };
            (*input, self.codec) = (rest, codec);
            D::execute(frame.request, payload, context)
        });
        flow.map_or(Some(Stop::Pause(Pause::Flash)), Flow::stop)
    }
}
