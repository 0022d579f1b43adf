//! One connection's steps in a round: read once, process every complete request, write once.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::task::Waker;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::budget::{BufferUsage, UNTRACKED_BYTES, Untracked, UploadState};
use super::buffers::{Input, ReadBuffer, WriteBufferPool};
use super::permit::ConnectionPermit;
use super::registry::State;
use crate::memory::PAGE_SIZE;
use crate::protocol::{Context, Output, Pause, Session, Suspended, Upload};
use crate::server::counters::ConnectionEvent;
use crate::server::net::Transport;
use crate::store::watch::Watch;
use crate::store::{Blocked, Client, Lookahead, Seconds, StoreHandle};
use crate::time;

const HANDSHAKE_TIMEOUT: Seconds = 10;
/// The most bytes of a large value read in one go. Draining the socket keeps few values half-read.
const MAX_UPLOAD_READ: usize = 1280 << 10;
/// Well under a socket's receive window, so that what is left there never stops its client from sending.
const MAX_PEEK: usize = 16 << 10;
/// See [`Connection::has_large_buffers`].
const LARGE_OUTPUT: usize = 8 << 10;
/// Enough for a value of 1 MiB in one write.
const MAX_IO_SLICES: usize = 272;

/// What a connection needs before its next turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Nothing,
    /// An event: more input, or room for its replies.
    Socket,
    Load,
    /// Memory for a write.
    Room,
    /// Memory for the rest of a large value.
    Upload,
    /// The answers of the servers that this one warms up from.
    Source,
    /// Its turn to scan all keys, or the sources' part of that.
    Scan,
    /// A line for its `watch`.
    Log,
}

/// An error from any method closes the connection. `UnexpectedEof` means a clean close.
pub struct Connection<S> {
    pub stream: S,
    pub permit: ConnectionPermit,
    session: Session,
    input: Input,
    /// This many bytes of the input are still in the socket too, until they have been processed.
    peeked: usize,
    output: Output,
    pub client: Client,
    pause: Pause,
    /// The last write returned `WouldBlock`.
    is_socket_full: bool,
    /// More of a large value has arrived, and there is no memory for it yet.
    lacks_upload_memory: bool,
    /// As last recorded in the buffer budget.
    usage: BufferUsage,
    untracked: Untracked,
    /// Whether any bytes were read or written since the budget was last updated.
    made_progress: bool,
    uploaded_pages: usize,
}

impl<S: Transport> Connection<S> {
    pub fn new(stream: S, session: Session, permit: ConnectionPermit) -> Self {
        Self {
            client: Client::new(permit.id),
            stream,
            permit,
            session,
            input: Input::default(),
            peeked: 0,
            output: Output::default(),
            pause: Pause::NeedsInput,
            is_socket_full: false,
            lacks_upload_memory: false,
            usage: BufferUsage::default(),
            untracked: Untracked::default(),
            made_progress: false,
            uploaded_pages: 0,
        }
    }

    /// Goes on with another process's connection.
    pub fn resume(stream: S, suspended: Suspended, permit: ConnectionPermit) -> Self {
        let session = Session::resume(&suspended, permit.server.config.password_file.is_some());
        let mut connection = Self { pause: Pause::OutputFull, ..Self::new(stream, session, permit) };
        connection.input.extend(&suspended.input);
        connection.output.bytes.put(&suspended.output);
        connection
    }

    /// Between rounds. It changes nothing, so the connection can go on here too.
    pub fn suspend(&self) -> Option<Suspended> {
        self.session.suspend(self.input.own_bytes(), &self.output).filter(|_| self.pause != Pause::Close)
    }

    pub fn is_idle(&self) -> bool {
        self.is_between_requests()
            && self.output.is_empty()
            && !self.is_socket_full
            && !self.stream.is_readable()
    }

    /// Flushes pending replies, then reads. Returns whether there are requests to process.
    #[inline(always)]
    pub fn receive(&mut self, read_buffer: &mut ReadBuffer) -> io::Result<bool> {
        if self.is_socket_full {
            self.send()?;
            // Reading a long reply is activity.
            self.permit.peer.record_request(self.permit.server.store.clock.now());
        }
        if self.is_socket_full || self.output.needs_decoding() || self.client.loads.is_waiting() {
            Ok(false)
        } else if self.pause != Pause::NeedsInput {
            Ok(true)
        } else if self.is_uploading() {
            self.receive_upload()
        } else if self.stream.is_readable() {
            let budget = &self.permit.server.connections.budget;
            // A large value starts with an ordinary read, and many that wait must not fill the budget.
            let limit = if budget.has_waiters() { UNTRACKED_BYTES / 2 } else { usize::MAX };
            if budget.is_crowded() && self.is_between_requests() && self.stream.can_peek() {
                return self.peek(read_buffer, limit.min(MAX_PEEK));
            }
            let received = self.input.fill(
                read_buffer,
                #[inline(always)]
                |buffer| {
                    let len = buffer.len().min(limit);
                    self.stream.receive(&mut [IoSliceMut::new(&mut buffer[..len])])
                },
            )?;
            Ok(self.record_received(received))
        } else {
            Ok(false)
        }
    }

    #[inline]
    fn is_between_requests(&self) -> bool {
        self.input.is_empty() && !self.session.has_kept_request()
    }

    #[cold]
    fn peek(&mut self, read_buffer: &mut ReadBuffer, limit: usize) -> io::Result<bool> {
        self.peeked = self.input.fill(read_buffer, |buffer| self.stream.peek(&mut buffer[..limit]))?;
        Ok(self.peeked > 0)
    }

    /// Takes the peeked bytes from the socket, except for a value whose rest has yet to arrive. Its start is read again with
    /// its next part, and takes no buffer until then. Returns how many of the `unprocessed` bytes to keep.
    #[cold]
    fn consume_peeked(&mut self, unprocessed: usize) -> io::Result<usize> {
        let awaits_value =
            self.pause == Pause::NeedsInput && self.session.has_kept_request() && !self.stream.is_readable();
        let left =
            if awaits_value { unprocessed + self.session.upload().map_or(0, Upload::rewind) } else { 0 };
        let consumed = std::mem::take(&mut self.peeked) - left;
        self.stream.discard(consumed)?;
        self.record_received(consumed);
        Ok(if awaits_value { 0 } else { unprocessed })
    }

    /// Whether more of a large value can be read now. Pending replies are sent first, since a read may
    /// close the connection.
    #[inline]
    pub fn is_uploading(&mut self) -> bool {
        self.stream.is_readable()
            && self.session.upload().is_some_and(|upload| upload.wants_bytes())
            && self.output.is_empty()
    }

    /// Finds memory for the rest of the upload, or else waits. Returns whether it may be read.
    fn admit_upload(&mut self) -> bool {
        let server = &*self.permit.server;
        let upload = self.session.upload().filter(|upload| upload.wants_bytes() && upload.loan.is_none());
        self.lacks_upload_memory = match upload {
            Some(upload)
                if !server.connections.budget.has_room_for_upload(upload.remaining(), upload.started) =>
            {
                let mut handle = StoreHandle::new(
                    &server.store,
                    &self.permit.counters().operations,
                    &mut self.client,
                    server.store.clock.now(),
                );
                upload.loan = handle.borrow_memory(upload.received() + upload.remaining());
                upload.loan.is_none()
            }
            _ => false,
        };
        !self.lacks_upload_memory
    }

    /// Whether what it waits for has come, in the cases where no event tells that.
    pub fn can_resume(&mut self, wait: Wait) -> bool {
        match wait {
            Wait::Room => self.client.writes.may_retry(&self.permit.server.store),
            Wait::Source => !self.client.awaited.must_wait(&self.permit.server.store.warm_up),
            Wait::Scan => !self.client.writes.scan_must_wait(&self.permit.server.store),
            Wait::Upload => self.admit_upload(),
            Wait::Log => self.take_log_lines(),
            Wait::Nothing | Wait::Socket | Wait::Load => false,
        }
    }

    /// Queues a watcher's new lines, once the last are sent. Returns whether there are any.
    fn take_log_lines(&mut self) -> bool {
        let watch = self.output.watch.as_ref().filter(|watch| self.output.is_empty() && watch.has_lines());
        let Some(lines) = watch.map(Watch::take_lines) else { return false };
        self.output.bytes.put(&lines);
        true
    }

    /// Reads directly into the value's pages. Returns whether any bytes arrived.
    pub fn receive_upload(&mut self) -> io::Result<bool> {
        if !self.admit_upload() {
            return Ok(false);
        }
        let (mut received, mut beyond) = (0, [0; 512]);
        while received < MAX_UPLOAD_READ
            && self.stream.is_readable()
            && let Some(upload) = self.session.upload().filter(|upload| upload.wants_bytes())
        {
            let (within, past) = upload.receive(&mut beyond, |buffers| self.stream.receive(buffers))?;
            self.input.extend(&beyond[..past]);
            received += within + past;
            if within == 0 {
                break;
            }
        }
        Ok(self.record_received(received))
    }

    #[inline]
    fn record_received(&mut self, bytes: usize) -> bool {
        self.permit.counters().bytes_read.add(bytes as u64);
        self.permit.peer.bytes.add(bytes as u64);
        self.made_progress |= bytes > 0;
        bytes > 0
    }

    /// Queues the keys of buffered requests for prefetching. Returns whether all were queued.
    #[inline]
    pub fn prefetch(&self, read_buffer: &ReadBuffer, lookahead: &mut Lookahead) -> bool {
        self.session.prefetch(self.input.bytes(read_buffer), lookahead, &self.permit.server.store)
    }

    /// Executes the buffered requests. `clock` must hold the current time, and is updated on return, so
    /// each batch costs one clock read.
    #[inline]
    pub fn process(
        &mut self,
        read_buffer: &ReadBuffer,
        write_pool: &mut WriteBufferPool,
        lookahead: &mut Lookahead,
        clock: &mut Instant,
    ) -> io::Result<()> {
        let (server, counters, started) = (&*self.permit.server, self.permit.counters(), *clock);
        let now = server.store.clock.at(started);
        self.permit.peer.record_request(now);
        if self.output.bytes.capacity() == 0 {
            self.output.bytes = write_pool.take();
        }
        self.client.loads.reads_ahead =
            server.store.flash.is_some() && server.connections.budget.has_room_to_read_ahead();
        self.client.writes.spare_buffer = server.connections.budget.spare_for_copy();
        let handle = StoreHandle::new(&server.store, &counters.operations, &mut self.client, now)
            .at_micros(server.store.clock.micros_at(started));
        let mut unprocessed = self.input.bytes(read_buffer);
        self.pause = self.session.process(
            &mut unprocessed,
            &mut Context { handle, lookahead, host: server, output: &mut self.output },
        );
        match self.pause {
            // Later requests have changed these items.
            Pause::NeedsInput => {
                self.client.loads.clear();
                self.client.awaited.clear();
            }
            Pause::Blocked(Blocked::Load | Blocked::Source | Blocked::Scan | Blocked::Yield) => {
                self.made_progress = true
            }
            Pause::Blocked(Blocked::Room) | Pause::OutputFull | Pause::Close => {}
        }
        let unprocessed = unprocessed.len();
        let kept = if self.peeked > 0 { self.consume_peeked(unprocessed)? } else { unprocessed };
        self.input.keep_last(kept);
        self.input.release(read_buffer);
        *clock = time::now();
        self.permit.counters().record_batch(*clock - started);
        Ok(())
    }

    /// If so, the worker flushes it at once, so that a round holds few large buffers.
    #[inline]
    pub fn has_large_buffers(&mut self) -> bool {
        self.output.bytes.len() + self.output.shared() > LARGE_OUTPUT || self.session.upload().is_some()
    }

    #[inline(always)]
    pub fn send(&mut self) -> io::Result<()> {
        let sent = self.send_all();
        self.is_socket_full = sent.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if self.is_socket_full {
            self.output.drop_decoded();
            self.client.writes.suspend();
            Ok(())
        } else if sent.is_ok() && !self.output.is_empty() {
            Ok(())
        } else if self.pause == Pause::Close {
            Err(ErrorKind::UnexpectedEof.into())
        } else {
            sent
        }
    }

    #[inline(always)]
    fn send_all(&mut self) -> io::Result<()> {
        let mut has_decoded = false;
        while !self.output.is_empty() {
            if self.output.needs_decoding() {
                if std::mem::replace(&mut has_decoded, true) {
                    break;
                }
                self.output.decode_next();
            }
            let sent = match self.output.contiguous() {
                Some(bytes) => self.stream.send(&[IoSlice::new(bytes)]),
                None => self.send_slices(),
            }?;
            if sent == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            self.record_sent(sent);
        }
        self.stream.flush()
    }

    /// The socket and the pending replies, if they can be sent as one plaintext write.
    #[inline]
    pub fn plain_replies(&self) -> Option<(BorrowedFd<'_>, &[u8])> {
        self.stream.plain().zip(self.output.contiguous().filter(|bytes| !bytes.is_empty()))
    }

    #[inline]
    pub fn record_sent(&mut self, bytes: usize) {
        self.permit.counters().bytes_written.add(bytes as u64);
        self.permit.peer.bytes.add(bytes as u64);
        self.output.advance(bytes);
        self.made_progress |= bytes > 0;
    }

    #[inline(never)]
    fn send_slices(&mut self) -> io::Result<usize> {
        self.stream.send(&self.output.slices().take(MAX_IO_SLICES).collect::<ArrayVec<_, MAX_IO_SLICES>>())
    }

    /// Releases buffers after a round.
    #[inline]
    pub fn end_round(&mut self, write_pool: &mut WriteBufferPool, waker: &Waker) {
        write_pool.release(&mut self.output.bytes);
        self.update_budget(waker);
        self.permit.peer.set_state(match self.output.is_empty() {
            false => State::Writing,
            true if self.is_between_requests() => State::Waiting,
            true => State::Reading,
        });
    }

    /// A client that does not read its replies waits for its socket, whatever else it lacks.
    #[inline]
    pub fn wait(&self) -> Wait {
        match self.pause {
            _ if self.is_socket_full => Wait::Socket,
            _ if self.output.needs_decoding() => Wait::Nothing,
            Pause::Blocked(Blocked::Load) if self.client.loads.is_waiting() => Wait::Load,
            Pause::Blocked(Blocked::Room) => Wait::Room,
            Pause::Blocked(Blocked::Source) => Wait::Source,
            Pause::Blocked(Blocked::Scan) => Wait::Scan,
            Pause::Blocked(Blocked::Load | Blocked::Yield) | Pause::OutputFull | Pause::Close => {
                Wait::Nothing
            }
            Pause::NeedsInput if self.lacks_upload_memory => Wait::Upload,
            Pause::NeedsInput if self.stream.is_readable() => Wait::Nothing,
            Pause::NeedsInput if self.output.watch.is_some() => Wait::Log,
            Pause::NeedsInput => Wait::Socket,
        }
    }

    #[inline]
    fn update_budget(&mut self, waker: &Waker) {
        let (received, has_loan) =
            self.session.upload().map_or((0, false), |upload| (upload.received(), upload.loan.is_some()));
        let (pages, unlent) = (received / PAGE_SIZE, if has_loan { 0 } else { received });
        let (copied, whole_pages) = (self.client.writes.memory(), unlent / PAGE_SIZE * PAGE_SIZE);
        let upload = match (has_loan, self.lacks_upload_memory) {
            (true, _) => UploadState::OnLoan,
            (false, true) => UploadState::Waiting(copied + whole_pages),
            (false, false) if copied + unlent > 0 => UploadState::Buffered(copied + whole_pages),
            (false, false) => UploadState::None,
        };
        let buffers = self.input.memory() + self.output.bytes.capacity() + self.client.loads.memory();
        let own = buffers + copied + unlent.next_multiple_of(PAGE_SIZE);
        let usage = BufferUsage::new(own, self.output.shared(), upload, &mut self.untracked);
        // An upload's progress counts in whole pages, so that a trickle cannot keep others waiting.
        let is_same_page = std::mem::replace(&mut self.uploaded_pages, pages) == pages && pages > 0;
        let is_trickle = is_same_page && self.pause == Pause::NeedsInput;
        let made_progress = std::mem::take(&mut self.made_progress) && !is_trickle;
        let connections = &self.permit.server.connections;
        if usage != self.usage || (made_progress && usage != BufferUsage::default()) {
            self.usage = usage;
            connections.budget.record(&self.permit.peer.account, usage, waker);
        }
        connections.enforce_buffer_budget();
    }

    /// Frees its buffers at the budget's request: an upload is refused, and any other holder is closed.
    pub fn shed(&mut self, waker: &Waker) -> io::Result<()> {
        if !self.session.upload().is_some_and(Upload::discard) && self.usage.own + self.usage.shared > 0 {
            return Err(io::Error::other("closed, to keep the buffers within buffer-limit"));
        }
        self.lacks_upload_memory = false;
        self.update_budget(waker);
        self.permit.server.connections.budget.clear_shed(&self.permit.peer.account);
        Ok(())
    }

    /// When to check next for a timeout. The connection has timed out if the deadline, recomputed then,
    /// has still passed.
    pub fn deadline(&self) -> Option<Seconds> {
        let idle_limit = Some(self.permit.server.config.extended.idle_timeout).filter(|&limit| limit > 0);
        let last_request = self.permit.peer.last_request();
        if self.stream.is_handshaking() {
            // The handshake may finish at any time, and the idle limit then applies.
            let recheck = idle_limit.map(|limit| self.permit.server.store.clock.now().saturating_add(limit));
            return recheck.into_iter().chain([last_request.saturating_add(HANDSHAKE_TIMEOUT)]).min();
        }
        // As in memcached, a connection is not idle while it is sent a reply, or watches.
        let is_busy = self.is_socket_full || !matches!(self.wait(), Wait::Socket | Wait::Nothing);
        let since = if is_busy { self.permit.server.store.clock.now() } else { last_request };
        Some(since.saturating_add(idle_limit?).saturating_add(1))
    }

    pub fn close(mut self, cause: &io::Error) {
        let (connections, address) = (&self.permit.server.connections, &self.permit.peer.address);
        let reason = if self.stream.is_handshaking() {
            connections.count(ConnectionEvent::FailedHandshake);
            "error"
        } else if cause.kind() == ErrorKind::TimedOut && cause.raw_os_error().is_none() {
            connections.count(ConnectionEvent::IdleTimeout);
            "idle_timeout"
        } else if cause.kind() == ErrorKind::UnexpectedEof && !self.output.is_failure {
            "normal"
        } else {
            "error"
        };
        self.permit.log_event("conn_close", format_args!("reason={reason} "));
        match cause.kind() {
            ErrorKind::UnexpectedEof => tracing::trace!("{address} left"),
            _ => tracing::debug!("{address}: {cause}"),
        }
        self.stream.close();
        // Release the permit before the socket, so a client that sees the close can reconnect.
        drop(self.permit);
    }
}
