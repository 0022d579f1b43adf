//! One connection: a read, the answers to all it brought, and one write.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use arrayvec::ArrayVec;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::io::poll_read_buf;

use super::buffers::{self, INPUT, OUTPUT};
use super::connections::{Seat, State};
use super::gather;
use super::ledger::Holding;
use super::traffic::Traffic;
use crate::memory::Blob;
use crate::protocol::{self, Output, Pause, Session};
use crate::store::Client;

/// Reads and writes in a row, before other connections get their turn.
const TURNS: usize = 4;
/// A large value that has arrived is taken in at once, so that few are held half-read.
const UPLOAD_TURNS: usize = 20;
/// Enough for a value of 1 MiB in one write.
const MOST_SLICES: usize = 272;

struct Connection<'a, S> {
    stream: S,
    seat: &'a Seat,
    traffic: &'a Traffic,
    session: Session,
    input: Vec<u8>,
    /// How much of `input` has been answered.
    answered: usize,
    output: Output,
    pause: Pause,
    /// As the ledger has it.
    holding: Holding,
    has_moved: bool,
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    session: Session,
    seat: &Seat,
) -> io::Result<()> {
    let mut connection = Connection {
        stream,
        seat,
        traffic: seat.traffic(),
        session,
        input: Vec::new(),
        answered: 0,
        output: Output::default(),
        pause: Pause::NeedsInput,
        holding: Holding::default(),
        has_moved: false,
    };
    let timeout = seat.server.config.extended.idle_timeout;
    let mut idle = (timeout > 0).then(|| Box::pin(seat.idle_for(timeout)));
    loop {
        let is_open = poll_fn(|task| {
            ready!(connection.poll_ledger(task))?;
            let polled = connection.poll_turns(task);
            connection.give_back_buffers();
            connection.settle(task);
            seat.peer.set_state(connection.state());
            match &mut idle {
                Some(idle) if polled.is_pending() => idle.as_mut().poll(task).map(|()| Ok(false)),
                _ => polled,
            }
        });
        if !is_open.await? {
            // TLS says goodbye, if that needs no waiting.
            poll_fn(|task| Poll::Ready(Pin::new(&mut connection.stream).poll_shutdown(task).is_ready()))
                .await;
            return Ok(());
        }
        tokio::task::yield_now().await;
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    /// Gives up its buffers if it has been told to: an upload is refused, and any other holder closed.
    #[inline]
    fn poll_ledger(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        let (ledger, account) = (&self.seat.server.connections.ledger, &self.seat.peer.account);
        if !ledger.is_shedding() {
            return Poll::Ready(Ok(()));
        }
        if account.is_shed() {
            if self.session.upload().and_then(Option::take).is_none() && self.holding != Holding::default() {
                return Poll::Ready(Err(io::Error::other("closed, to keep the buffers within buffer-limit")));
            }
            self.settle(task);
            ledger.pardon(account);
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }

    #[inline]
    fn settle(&mut self, task: &Context) {
        let uploaded = self.session.upload().and_then(|value| value.as_ref().map(Blob::len)).unwrap_or(0);
        let holding = Holding::new(
            self.input.capacity() + self.output.bytes.capacity() + uploaded,
            self.output.shared(),
        );
        let (connections, has_moved) = (&self.seat.server.connections, std::mem::take(&mut self.has_moved));
        if holding != self.holding || (has_moved && holding != Holding::default()) {
            self.holding = holding;
            connections.ledger.record(&self.seat.peer.account, holding, task.waker());
        }
        connections.keep_buffers_within_limit();
    }

    /// Ready with whether the connection is still open.
    fn poll_turns(&mut self, task: &mut Context) -> Poll<io::Result<bool>> {
        for turn in 0..UPLOAD_TURNS {
            if turn >= TURNS && self.session.upload().is_none() {
                break;
            }
            ready!(self.poll_send(task))?;
            if self.pause == Pause::Close {
                return Poll::Ready(Ok(false));
            }
            if self.pause == Pause::NeedsInput {
                if ready!(self.poll_receive(task))? == 0 {
                    return Poll::Ready(Ok(false));
                }
                if self.session.lone_key(&self.input, &self.seat.server.store).is_some_and(gather::announce) {
                    // As after a full output, the next turn answers without reading.
                    self.pause = Pause::OutputFull;
                    task.waker().wake_by_ref();
                    return Poll::Pending;
                }
            }
            self.answer();
        }
        self.poll_send(task).map_ok(|()| true)
    }

    fn poll_receive(&mut self, task: &mut Context) -> Poll<io::Result<usize>> {
        self.input.drain(..std::mem::take(&mut self.answered));
        buffers::borrow(&INPUT, &mut self.input);
        let received = ready!(poll_read_buf(Pin::new(&mut self.stream), task, &mut self.input))?;
        self.traffic.bytes_read.add(received as u64);
        self.has_moved = true;
        Poll::Ready(Ok(received))
    }

    fn answer(&mut self) {
        let (server, started) = (&*self.seat.server, Instant::now());
        let now = server.store.clock.at(started);
        self.seat.note_request(now);
        buffers::borrow(&OUTPUT, &mut self.output.bytes);
        let mut client = Client::new(&server.store, &self.traffic.operations, now);
        gather::prefetch(&mut client);
        let mut unanswered = &self.input[self.answered..];
        let mut context = protocol::Context { client, host: server, output: &mut self.output };
        self.pause = self.session.answer(&mut unanswered, &mut context);
        self.answered = self.input.len() - unanswered.len();
        self.traffic.record_batch(started.elapsed());
    }

    fn poll_send(&mut self, task: &mut Context) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let stream = Pin::new(&mut self.stream);
            let sent = ready!(match self.output.contiguous() {
                Some(bytes) => stream.poll_write(task, bytes),
                None => {
                    let slices: ArrayVec<IoSlice, MOST_SLICES> =
                        self.output.slices().take(MOST_SLICES).collect();
                    stream.poll_write_vectored(task, &slices)
                }
            })?;
            if sent == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.traffic.bytes_written.add(sent as u64);
            self.output.advance(sent);
            self.has_moved = true;
        }
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn state(&self) -> State {
        match (self.output.is_empty(), self.answered == self.input.len()) {
            (false, _) => State::Writing,
            (true, false) => State::Reading,
            (true, true) => State::Waiting,
        }
    }

    fn give_back_buffers(&mut self) {
        // Moving the rest of a long line up at every pause would take quadratic time.
        if self.answered >= self.input.len() / 2 {
            self.input.drain(..std::mem::take(&mut self.answered));
        }
        buffers::give_back(&INPUT, &mut self.input);
        buffers::give_back(&OUTPUT, &mut self.output.bytes);
    }
}
