//! One thread's connections. They take turns, so the server works on the others' batches meanwhile.

use std::time::Instant;

use anyhow::{Context, Result};

use super::connection::Connection;
use super::{Item, Options, Report};

/// Reading the trace pauses while a connection has this many batches queued.
const MAX_QUEUED_BATCHES: usize = 8;

pub struct Worker<'a> {
    options: &'a Options,
    connections: Vec<Connection>,
}

impl<'a> Worker<'a> {
    pub fn connect(options: &'a Options, thread: usize) -> Result<Self> {
        let numbers = (thread..options.connections).step_by(options.threads);
        Ok(Self { options, connections: numbers.map(|_| Connection::open(options)).collect::<Result<_>>()? })
    }

    /// Items are due by the time since `started`.
    pub fn run(&mut self, items: impl Iterator<Item = Result<Item>>, started: Instant) -> Result<Report> {
        let (mut items, mut report, options) = (items.fuse(), Report::new()?, self.options);
        let server = || format!("server {}", options.server);
        let mut fullest = 0;
        loop {
            let mut has_sent = false;
            for number in 0..self.connections.len() {
                self.enqueue(&mut items, number, &mut fullest)?;
                let connection = &mut self.connections[number];
                connection.receive(&mut report, options).with_context(server)?;
                has_sent |= connection.send(started.elapsed(), options).with_context(server)?;
            }
            if !has_sent {
                let due = self
                    .connections
                    .iter()
                    .filter_map(|connection| connection.queue.front())
                    .map(|next| next.due);
                let Some(due) = due.min() else { return Ok(report) };
                std::thread::sleep(due.saturating_sub(started.elapsed()));
            }
        }
    }

    /// Reads on until connection `number` has a whole batch, or the `fullest` has too many.
    fn enqueue(
        &mut self,
        items: &mut impl Iterator<Item = Result<Item>>,
        number: usize,
        fullest: &mut usize,
    ) -> Result<()> {
        let (options, connections) = (self.options, &mut self.connections);
        while connections[number].queue.len() < options.pipeline
            && connections[*fullest].queue.len() < MAX_QUEUED_BATCHES * options.pipeline
            && let Some(item) = items.next().transpose()?
        {
            let own = options.connection_of(&item) / options.threads;
            connections[own].queue.push_back(item);
            if connections[own].queue.len() > connections[*fullest].queue.len() {
                *fullest = own;
            }
        }
        Ok(())
    }
}
