//! One connection's part in a round: a read, the answers to all it brought, and one write.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::task::Waker;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::buffers::{Input, Intake, Spares};
use super::connections::{Incident, Seat, State};
use super::ledger::Holding;
use super::stream::Stream;
use crate::memory::Blob;
use crate::protocol::{Context, Output, Pause, Session};
use crate::store::{Client, Lookahead, Seconds};

const HANDSHAKE_LIMIT: Seconds = 10;
/// A large value that has arrived is taken in at once, up to this much, so that few are held half-read.
const MOST_UPLOADED: usize = 1280 << 10;
const BULKY: usize = 16 << 10;
/// Enough for a value of 1 MiB in one write.
const MOST_SLICES: usize = 272;

/// An error from any method closes the connection. `UnexpectedEof` is its orderly end.
pub struct Connection {
    pub stream: Stream,
    pub seat: Seat,
    session: Session,
    input: Input,
    output: Output,
    pause: Pause,
    /// The socket would not take all of the output.
    is_blocked: bool,
    /// As the ledger has it.
    holding: Holding,
    has_moved: bool,
}

impl Connection {
    pub fn new(stream: Stream, session: Session, seat: Seat) -> Self {
        Self {
            stream,
            seat,
            session,
            input: Input::default(),
            output: Output::default(),
            pause: Pause::NeedsInput,
            is_blocked: false,
            holding: Holding::default(),
            has_moved: false,
        }
    }

    /// Sends what is left of earlier replies, and then reads. Returns whether there is more to answer.
    #[inline(always)]
    pub fn receive(&mut self, intake: &mut Intake) -> io::Result<bool> {
        if self.is_blocked {
            self.send()?;
        }
        if self.is_blocked || self.pause != Pause::NeedsInput {
            Ok(!self.is_blocked)
        } else if self.is_uploading() {
            self.receive_upload()
        } else if self.stream.is_readable() {
            let received = self.input.fill(
                intake,
                #[inline(always)]
                |room| self.stream.receive(&mut [IoSliceMut::new(room)]),
            )?;
            Ok(self.note_received(received))
        } else {
            Ok(false)
        }
    }

    /// Whether more of a large value can be read now. Replies go first, since a read may close the connection.
    #[inline]
    pub fn is_uploading(&mut self) -> bool {
        self.stream.is_readable()
            && self.session.upload().is_some_and(|upload| upload.wants_bytes())
            && self.output.is_empty()
    }

    /// Reads straight into the value's pages. Returns whether anything came.
    pub fn receive_upload(&mut self) -> io::Result<bool> {
        let (mut received, mut beyond) = (0, [0; 512]);
        while received < MOST_UPLOADED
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
        Ok(self.note_received(received))
    }

    #[inline]
    fn note_received(&mut self, bytes: usize) -> bool {
        self.seat.traffic().bytes_read.add(bytes as u64);
        self.has_moved |= bytes > 0;
        bytes > 0
    }

    /// Announces the requests that wait. Returns whether the lookahead took them all.
    #[inline]
    pub fn expect(&self, intake: &Intake, lookahead: &mut Lookahead) -> bool {
        self.session.expect(self.input.bytes(intake), lookahead, &self.seat.server.store)
    }

    /// `clock` is the time now, before and after.
    #[inline]
    pub fn answer(
        &mut self,
        intake: &Intake,
        spares: &mut Spares,
        lookahead: &mut Lookahead,
        clock: &mut Instant,
    ) {
        let (server, traffic, started) = (&*self.seat.server, self.seat.traffic(), *clock);
        let now = server.store.clock.at(started);
        self.seat.note_request(now);
        if self.output.bytes.capacity() == 0 {
            self.output.bytes = spares.take();
        }
        let (client, mut unanswered) =
            (Client::new(&server.store, &traffic.operations, now), self.input.bytes(intake));
        self.pause = self.session.answer(
            &mut unanswered,
            &mut Context { client, lookahead, host: server, output: &mut self.output },
        );
        self.input.keep_last(unanswered.len());
        self.input.give_back(intake);
        *clock = Instant::now();
        traffic.record_batch(*clock - started);
    }

    /// Whether it should be served to the end at once, so that a round holds few large buffers.
    #[inline]
    pub fn is_bulky(&mut self) -> bool {
        self.output.bytes.len() + self.output.shared() > BULKY || self.session.upload().is_some()
    }

    #[inline(always)]
    pub fn send(&mut self) -> io::Result<()> {
        let sent = self.send_all();
        self.is_blocked = sent.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        match self.pause {
            _ if self.is_blocked => Ok(()),
            Pause::Close => Err(ErrorKind::UnexpectedEof.into()),
            _ => sent,
        }
    }

    #[inline(always)]
    fn send_all(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            let sent = match self.output.contiguous() {
                Some(bytes) => self.stream.send(&[IoSlice::new(bytes)]),
                None => self.send_slices(),
            }?;
            if sent == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            self.note_sent(sent);
        }
        self.stream.flush()
    }

    /// Its replies, if they can go to the socket as they are.
    #[inline]
    pub fn plain_replies(&self) -> Option<(BorrowedFd<'_>, &[u8])> {
        self.stream.plain().zip(self.output.contiguous().filter(|bytes| !bytes.is_empty()))
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: usize) {
        self.seat.traffic().bytes_written.add(bytes as u64);
        self.output.advance(bytes);
        self.has_moved |= bytes > 0;
    }

    #[inline(never)]
    fn send_slices(&mut self) -> io::Result<usize> {
        self.stream.send(&self.output.slices().take(MOST_SLICES).collect::<ArrayVec<_, MOST_SLICES>>())
    }

    /// Ends its turn. Returns whether it can go on without news from the socket.
    #[inline]
    pub fn rest(&mut self, spares: &mut Spares, waker: &Waker) -> bool {
        spares.give_back(&mut self.output.bytes);
        self.settle(waker);
        self.seat.peer.set_state(match (self.output.is_empty(), self.input.is_empty()) {
            (false, _) => State::Writing,
            (true, false) => State::Reading,
            (true, true) => State::Waiting,
        });
        !self.is_blocked && (self.pause == Pause::OutputFull || self.stream.is_readable())
    }

    #[inline]
    fn settle(&mut self, waker: &Waker) {
        let uploaded = self.session.upload().and_then(|upload| upload.value.as_ref()).map_or(0, Blob::len);
        let holding =
            Holding::new(self.input.memory() + self.output.bytes.capacity() + uploaded, self.output.shared());
        let (connections, has_moved) = (&self.seat.server.connections, std::mem::take(&mut self.has_moved));
        if holding != self.holding || (has_moved && holding != Holding::default()) {
            self.holding = holding;
            connections.ledger.record(&self.seat.peer.account, holding, waker);
        }
        connections.keep_buffers_within_limit();
    }

    /// Gives up its buffers, as the ledger has told it to: an upload is refused, and any other holder closed.
    pub fn shed(&mut self, waker: &Waker) -> io::Result<()> {
        if self.session.upload().and_then(|upload| upload.value.take()).is_none()
            && self.holding != Holding::default()
        {
            return Err(io::Error::other("closed, to keep the buffers within buffer-limit"));
        }
        self.settle(waker);
        self.seat.server.connections.ledger.pardon(&self.seat.peer.account);
        Ok(())
    }

    /// When to ask again. If the answer is then no later, its time is up.
    pub fn deadline(&self) -> Option<Seconds> {
        let idle_limit = Some(self.seat.server.config.extended.idle_timeout).filter(|&limit| limit > 0);
        let last_request = self.seat.peer.last_request();
        if self.stream.is_handshaking() {
            // It may end at any time, and the idle limit then applies.
            let look_again = idle_limit.map(|limit| self.seat.server.store.clock.now().saturating_add(limit));
            return look_again.into_iter().chain([last_request.saturating_add(HANDSHAKE_LIMIT)]).min();
        }
        Some(last_request.saturating_add(idle_limit?).saturating_add(1))
    }

    pub fn close(mut self, cause: &io::Error) {
        let (connections, address) = (&self.seat.server.connections, &self.seat.peer.address);
        if self.stream.is_handshaking() {
            connections.count(Incident::FailedHandshake);
        } else if cause.kind() == ErrorKind::TimedOut && cause.raw_os_error().is_none() {
            connections.count(Incident::IdleTooLong);
        }
        match cause.kind() {
            ErrorKind::UnexpectedEof => tracing::trace!("{address} left"),
            _ => tracing::debug!("{address}: {cause}"),
        }
        self.stream.close();
        // Whoever sees the socket close must find the seat free.
        drop(self.seat);
    }
}
