//! A load generator: many connections on one thread, each with one batch in flight.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::protocol::Protocol;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Load {
    pub protocol: Protocol,
    pub connections: usize,
    /// Requests in a batch.
    pub depth: usize,
    pub keys_per_get: usize,
    pub set_share: f32,
    /// Keys are drawn uniformly from this many.
    pub keys: usize,
    /// Or else they are these keys, drawn with Zipf's law if the flag is set.
    pub listed_keys: Option<(&'static [usize], bool)>,
    pub value_len: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Completed {
    /// Each key of a get counts as one.
    pub operations: u64,
    pub hits: u64,
}

struct Connection {
    stream: TcpStream,
    unsent: Vec<u8>,
    sent: usize,
    unparsed: Vec<u8>,
    /// Bytes of a value that are still to come.
    to_skip: usize,
    replies_due: usize,
}

pub struct Generator {
    load: Load,
    poll: Poll,
    connections: Vec<Connection>,
    random: fastrand::Rng,
    value: Vec<u8>,
    buffer: Vec<u8>,
    done: Completed,
}

impl Generator {
    pub fn connect(address: SocketAddr, load: Load) -> Result<Self> {
        let poll = Poll::new()?;
        let connect = |number| {
            let stream = std::net::TcpStream::connect(address)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            poll.registry().register(&mut stream, Token(number), Interest::READABLE | Interest::WRITABLE)?;
            Ok(Connection {
                stream,
                unsent: Vec::new(),
                sent: 0,
                unparsed: Vec::new(),
                to_skip: 0,
                replies_due: 0,
            })
        };
        let connections = (0..load.connections).map(connect).collect::<Result<_>>()?;
        let (value, buffer) = (vec![0; load.value_len], vec![0; 1 << 18]);
        Ok(Self {
            load,
            poll,
            connections,
            random: fastrand::Rng::with_seed(1),
            value,
            buffer,
            done: Completed::default(),
        })
    }

    /// Closed loop: each connection sends its next batch as soon as the last is answered.
    pub fn run_closed_loop(&mut self, time: Duration) -> Result<Completed> {
        (0..self.connections.len()).try_for_each(|number| self.send_batch(number))?;
        self.drain(Instant::now() + time)
    }

    /// Keeps every connection busy until `deadline`, and then waits for the last replies.
    fn drain(&mut self, deadline: Instant) -> Result<Completed> {
        let (mut busy, mut events) = (self.connections.len(), Events::with_capacity(1024));
        while busy > 0 {
            ensure!(Instant::now() < deadline + TIMEOUT, "the server stopped answering");
            busy -= self.poll_once(&mut events, Instant::now() <= deadline)?;
        }
        Ok(std::mem::take(&mut self.done))
    }

    /// Returns how many connections have become idle.
    fn poll_once(&mut self, events: &mut Events, sends_more: bool) -> Result<usize> {
        // Busy-poll, so that the server never pays to wake this thread.
        self.poll.poll(events, Some(Duration::ZERO))?;
        let mut idle = 0;
        for Token(number) in events.iter().map(|event| event.token()) {
            match self.advance(number)? {
                true if sends_more => self.send_batch(number)?,
                true => idle += 1,
                false => {}
            }
        }
        Ok(idle)
    }

    /// Open loop: sends `rate` batches a second regardless of replies. Returns each batch's latency from
    /// its scheduled time.
    pub fn run_open_loop(&mut self, rate: f64, time: Duration) -> Result<Vec<Duration>> {
        self.run_open_loop_with(rate, time, || Ok(()))
    }

    /// As [`Self::run_open_loop`], while `other` runs a closed loop on the same thread.
    pub fn run_open_loop_beside(
        &mut self,
        rate: f64,
        time: Duration,
        other: &mut Self,
    ) -> Result<Vec<Duration>> {
        let mut events = Events::with_capacity(1);
        (0..other.connections.len()).try_for_each(|number| other.send_batch(number))?;
        let latencies =
            self.run_open_loop_with(rate, time, || other.poll_once(&mut events, true).map(drop))?;
        other.drain(Instant::now())?;
        Ok(latencies)
    }

    fn run_open_loop_with(
        &mut self,
        rate: f64,
        time: Duration,
        mut between_polls: impl FnMut() -> Result<()>,
    ) -> Result<Vec<Duration>> {
        let (start, mut events) = (Instant::now(), Events::with_capacity(1024));
        let (total, mut sent) = ((rate * time.as_secs_f64()) as usize, 0);
        let (mut due, mut latencies) =
            (vec![VecDeque::new(); self.connections.len()], Vec::with_capacity(total));
        while latencies.len() < total {
            ensure!(start.elapsed() < time + TIMEOUT, "the server stopped answering");
            between_polls()?;
            let next = start + Duration::from_secs_f64(sent as f64 / rate);
            if sent < total && next <= Instant::now() {
                let number = sent % self.connections.len();
                due[number].push_back(next);
                self.send_batch(number)?;
                sent += 1;
            }
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            for Token(number) in events.iter().map(|event| event.token()) {
                self.advance(number)?;
                let answered =
                    due[number].len() - self.connections[number].replies_due.div_ceil(self.load.depth);
                latencies.extend(due[number].drain(..answered).map(|due| due.elapsed()));
            }
        }
        self.done = Completed::default();
        Ok(latencies)
    }

    fn send_batch(&mut self, number: usize) -> Result<()> {
        let (load, connection) = (&self.load, &mut self.connections[number]);
        let mut keys = [0; 64];
        for _ in 0..load.depth {
            let is_set = self.random.f32() < load.set_share;
            let keys = &mut keys[..if is_set { 1 } else { load.keys_per_get }];
            keys.fill_with(|| match load.listed_keys {
                None => self.random.usize(..load.keys),
                Some((keys, false)) => keys[self.random.usize(..keys.len())],
                Some((keys, true)) => keys[(keys.len() as f32).powf(self.random.f32()) as usize - 1],
            });
            if is_set {
                self.random.fill(&mut self.value);
                load.protocol.set(keys[0], &self.value, &mut connection.unsent);
            } else {
                load.protocol.get(keys, &mut connection.unsent);
            }
            self.done.operations += keys.len() as u64;
        }
        connection.replies_due += load.depth;
        connection.send()
    }

    /// Sends and receives without blocking. Returns whether the connection's batch is now complete.
    fn advance(&mut self, number: usize) -> Result<bool> {
        let connection = &mut self.connections[number];
        connection.send()?;
        while connection.replies_due > 0 {
            let kept = connection.unparsed.len();
            self.buffer[..kept].copy_from_slice(&connection.unparsed);
            let received = match connection.stream.read(&mut self.buffer[kept..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                received => received?,
            };
            ensure!(received > 0, "the server closed a connection");
            self.done.hits += connection.take_replies(&self.buffer[..kept + received], self.load.protocol)?;
            if connection.replies_due == 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Connection {
    fn send(&mut self) -> Result<()> {
        while self.sent < self.unsent.len() {
            match self.stream.write(&self.unsent[self.sent..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                sent => self.sent += sent?,
            }
        }
        self.unsent.clear();
        self.sent = 0;
        Ok(())
    }

    /// Parses replies, and returns the number of hits.
    fn take_replies(&mut self, mut replies: &[u8], protocol: Protocol) -> Result<u64> {
        let mut hits = 0;
        loop {
            let skipped = self.to_skip.min(replies.len());
            (replies, self.to_skip) = (&replies[skipped..], self.to_skip - skipped);
            let Some(part) = protocol.next_message(replies)? else { break };
            self.to_skip = part.len;
            self.replies_due -= usize::from(part.ends_reply);
            hits += u64::from(part.is_hit);
        }
        self.unparsed.clear();
        self.unparsed.extend(replies);
        Ok(hits)
    }
}
