//! The request loop common to all codecs: prefetching, requests that are blocked or span reads, and backpressure.

use super::{Body, Codec, Context, FastPath, Flow, Frame, Kept, Pause, Payload, Peek, Request, Upload};
use crate::store::warm_up::Intent;
use crate::store::{
    Blocked, Lookahead, MAX_INLINE_VALUE, MAX_KEY_LEN, Store, StoreError, StoreHandle, Value,
};

/// The most requests of one connection queued for prefetching at a time. Those delayed by a full output
/// are queued again.
const MAX_PREFETCH_REQUESTS: usize = 64;
/// The most requests searched for values to load, behind one that is blocked.
const MAX_READ_AHEAD_REQUESTS: usize = 256;
/// The most bytes that one peek scans. A wrong peek is repeated, and must not rescan a long line each time.
const MAX_PEEK_BYTES: usize = 512;

pub(super) struct Reader<D: Codec> {
    codec: D,
    /// How many input bytes were already scanned without finding a complete head.
    seen: usize,
    to_skip: usize,
    kept: Option<Box<Kept<D::Command>>>,
    /// The large value of the kept request.
    pub upload: Option<Box<Upload>>,
}

impl<D: Codec> Reader<D> {
    pub fn new(codec: D) -> Self {
        Self { codec, seen: 0, to_skip: 0, kept: None, upload: None }
    }

    /// Returns `None` after a login.
    #[inline]
    pub fn process(&mut self, input: &mut &[u8], context: &mut Context) -> Option<Pause> {
        if let Some(dump) = context.output.dump.take() {
            context.output.dump = dump.advance(&mut context.handle, &mut context.output.bytes).map(Box::new);
            return Some(Pause::OutputFull);
        }
        loop {
            self.skip(self.to_skip, input);
            let outcome = if let Some(kept) = self.kept.take() {
                self.resume(kept, input, context)
            } else if input.is_empty() || context.output.watch.is_some() {
                *input = &[];
                Err(Pause::NeedsInput)
            } else {
                self.process_next(input, context)
            };
            match outcome {
                _ if context.output.dump.is_some() => return Some(Pause::OutputFull),
                Ok(Flow::Continue) => {}
                Ok(Flow::LoggedIn) => return None,
                Ok(Flow::Close) => return Some(Pause::Close),
                Err(pause) => {
                    match pause {
                        Pause::Blocked(Blocked::Load) => self.read_ahead(input, &mut context.handle),
                        Pause::Blocked(Blocked::Source) => self.ask_ahead(input, &mut context.handle),
                        _ => {}
                    }
                    return Some(pause);
                }
            }
        }
    }

    /// Consumes `len` bytes, now or as they arrive.
    #[inline(always)]
    fn skip(&mut self, len: usize, input: &mut &[u8]) {
        let skipped = len.min(input.len());
        (*input, self.to_skip) = (&input[skipped..], len - skipped);
    }

    pub fn skipping(self, to_skip: usize) -> Self {
        Self { to_skip, ..self }
    }

    /// What it has taken from the input and not executed, and what it has yet to skip. `None` if it has dropped a part
    /// of a value.
    pub fn suspend(&self) -> Option<(Vec<u8>, usize)> {
        let mut taken = self.codec.unparse(self.kept.as_deref());
        if let Some(upload) = &self.upload {
            upload.value()?.runs_from(0).for_each(|run| taken.extend_from_slice(run));
        }
        Some((taken, self.to_skip))
    }

    pub fn has_kept_request(&self) -> bool {
        self.kept.is_some()
    }

    /// Queues the keys of the first requests in `input` for prefetching. Returns false if it left some out.
    #[inline]
    pub fn prefetch(&self, input: &[u8], lookahead: &mut Lookahead, store: &Store) -> bool {
        let mut requests = 0;
        self.peek_while(
            input,
            #[inline(always)]
            |_, peek| {
                lookahead.expect(store.key(peek.key), peek.has_value, store);
                requests += 1;
                requests < MAX_PREFETCH_REQUESTS
            },
        )
    }

    /// Asks for the values that the next requests will need, so that their loads overlap.
    #[cold]
    fn read_ahead(&self, input: &[u8], handle: &mut StoreHandle) {
        let mut requests = 0;
        self.peek_while(input, |start, peek| {
            let has_room = handle.may_read_ahead();
            if let Some(key) = D::key_to_load(start, peek.key).filter(|_| has_room) {
                handle.read_ahead(handle.store().key(&key));
            }
            requests += 1;
            has_room && requests < MAX_READ_AHEAD_REQUESTS
        });
    }

    /// Asks the sources for the keys of the next requests, in the same round trip. Moving an item here early changes
    /// no answer.
    #[cold]
    fn ask_ahead(&self, input: &[u8], handle: &mut StoreHandle) {
        let mut requests = 0;
        self.peek_while(input, |start, peek| {
            let (key, intent) = match D::key_to_load(start, peek.key) {
                Some(key) if !peek.has_value => (key, Intent::Read),
                _ => (peek.key.into(), if peek.has_value { Intent::Update } else { Intent::Read }),
            };
            if (1..=MAX_KEY_LEN).contains(&key.len()) {
                handle.ask_ahead(handle.store().key(&key), intent);
            }
            requests += 1;
            requests < MAX_PREFETCH_REQUESTS
        });
    }

    /// Visits the requests that are yet to be parsed, until `visit` returns false. Returns whether it saw all.
    #[inline(always)]
    fn peek_while(&self, mut input: &[u8], mut visit: impl FnMut(&[u8], Peek) -> bool) -> bool {
        if self.seen > 0 || self.to_skip > 0 {
            return true;
        }
        if let Some(Body::Value(len)) = self.kept.as_ref().map(|kept| kept.body()) {
            let unread = self.upload.as_ref().map_or(len, |upload| upload.remaining());
            input = input.get(unread + D::VALUE_END.len()..).unwrap_or_default();
        }
        let mut codec = self.codec;
        while !input.is_empty()
            && let Some(peek) = codec.peek(&input[..input.len().min(MAX_PEEK_BYTES)])
        {
            let start = input;
            input = input.get(peek.len..).unwrap_or_default();
            if !visit(start, peek) {
                return input.is_empty();
            }
        }
        true
    }

    #[inline(always)]
    fn process_next(&mut self, input: &mut &[u8], context: &mut Context) -> Result<Flow, Pause> {
        if context.output.is_full() {
            return Err(Pause::OutputFull);
        }
        if context.lookahead.is_exhausted() {
            context.lookahead.clear();
            self.prefetch(input, context.lookahead, context.handle.store());
        }
        if self.seen == 0 && self.run_fast_path(input, context).map_err(Pause::Blocked)? {
            return Ok(Flow::Continue);
        }
        self.parse_and_execute(input, context)
    }

    /// Executes consecutive fast-path requests. Returns whether there were any.
    #[inline(never)]
    fn run_fast_path(&mut self, input: &mut &[u8], context: &mut Context) -> Result<bool, Blocked> {
        let mut rest = *input;
        while let Some(outcome) = self.codec.try_fast_path(rest, context) {
            match outcome {
                FastPath::Done(len) => rest = &rest[len..],
                FastPath::Blocked(blocked, kept) => {
                    (*input, self.kept) = (&rest[kept.head().len()..], Some(kept));
                    return Err(blocked);
                }
            }
            if rest.is_empty() || context.output.is_full() || context.lookahead.is_exhausted() {
                break;
            }
        }
        Ok(rest.len() < std::mem::replace(input, rest).len())
    }

    #[inline(never)]
    fn parse_and_execute(&mut self, input: &mut &[u8], context: &mut Context) -> Result<Flow, Pause> {
        let Some(frame) = self.codec.parse(input, std::mem::take(&mut self.seen), context.handle.store())
        else {
            self.seen = input.len();
            return Err(Pause::NeedsInput);
        };
        let head = input.split_off(..frame.head_len).expect("it was parsed");
        context.lookahead.advance(&mut context.handle);
        self.complete(frame, input, context).inspect_err(|_| self.kept = Some(Kept::new(frame, head)))
    }

    #[inline(never)]
    fn resume(
        &mut self,
        kept: Box<Kept<D::Command>>,
        input: &mut &[u8],
        context: &mut Context,
    ) -> Result<Flow, Pause> {
        self.complete(kept.frame(context.handle.store()), input, context)
            .inspect_err(|_| self.kept = Some(kept))
    }

    /// Executes a request whose body starts `input`, and consumes that. After a pause it must be called again.
    #[inline(always)]
    fn complete(
        &mut self,
        frame: Frame<D::Command>,
        input: &mut &[u8],
        context: &mut Context,
    ) -> Result<Flow, Pause> {
        let (payload, body_len) = match frame.body {
            Body::None => (Payload::None, 0),
            Body::Skip(len) => (Payload::None, len),
            Body::Value(len) if !context.handle.store().fits(frame.request.key.bytes.len(), len) => {
                (Payload::Refused(StoreError::TooLarge), len + D::VALUE_END.len())
            }
            Body::Value(len) if len > MAX_INLINE_VALUE => {
                return self.complete_upload(frame.request, len, input, context);
            }
            Body::Value(len) => {
                let body = input.get(..len + D::VALUE_END.len()).ok_or(Pause::NeedsInput)?;
                let (value, end) = body.split_at(len);
                let payload = Payload::Value(Value::Inline(value));
                (if end == D::VALUE_END { payload } else { Payload::BadTerminator }, body.len())
            }
        };
        let flow = D::execute(frame.request, payload, context).map_err(Pause::Blocked)?;
        self.skip(body_len, input);
        Ok(flow)
    }

    #[inline(never)]
    fn complete_upload(
        &mut self,
        request: Request<D::Command>,
        len: usize,
        input: &mut &[u8],
        context: &mut Context,
    ) -> Result<Flow, Pause> {
        let upload = self.upload.get_or_insert_with(|| Box::new(Upload::new(len)));
        context.handle.unlock();
        upload.take_from(input);
        let end =
            input.get(..D::VALUE_END.len()).filter(|_| upload.remaining() == 0).ok_or(Pause::NeedsInput)?;
        // The item takes over the loan's memory.
        let had_loan = upload.loan.take().is_some();
        let outcome = upload.share(|value| {
            let payload = match value {
                _ if end != D::VALUE_END => Payload::BadTerminator,
                Some(value) => Payload::Value(value),
                None => Payload::Refused(StoreError::OutOfMemory),
            };
            D::execute(request, payload, context)
        });
        match outcome {
            Ok(_) => (self.upload, *input) = (None, &input[end.len()..]),
            Err(_) if had_loan => upload.loan = context.handle.borrow_memory(len),
            Err(_) => {}
        }
        outcome.map_err(Pause::Blocked)
    }
}
