//! One thread's connections. They take turns, so the server works on the others' batches meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::connection::Connection;
use super::{Item, Options, Report};

/// Reading the trace pauses while a connection has this many batches queued.
const MAX_QUEUED_BATCHES: usize = 8;

/// Reading the trace for longer than this is waiting for it, as on a pipe.
const MAX_READING_TIME: Duration = Duration::from_millis(5);
/// How soon a waiting thread sees that another has failed.
const MAX_SLEEP: Duration = Duration::from_millis(100);

pub struct Worker<'a> {
    options: &'a Options,
    connections: Vec<Connection>,
}

impl<'a> Worker<'a> {
    pub fn connect(options: &'a Options, thread: usize) -> Result<Self> {
        let numbers = (thread..options.connections).step_by(options.threads);
        Ok(Self { options, connections: numbers.map(|_| Connection::open(options)).collect::<Result<_>>()? })
    }

    /// Items are due by the time since `started`. Ends early once `has_failed` is set.
    pub fn run(
        &mut self,
        items: impl Iterator<Item = Result<Item>>,
        started: Instant,
        has_failed: &AtomicBool,
    ) -> Result<Report> {
        let (mut items, mut report, options) = (items.fuse(), Report::new()?, self.options);
        let server = || format!("server {}", options.server);
        let mut fullest = 0;
        while !has_failed.load(Relaxed) {
            let mut has_sent = false;
            for number in 0..self.connections.len() {
                let reading = Instant::now();
                self.enqueue(&mut items, number, &mut fullest)?;
                if let Some(pause) = Some(reading.elapsed()).filter(|&time| time > MAX_READING_TIME) {
                    self.connections.iter_mut().for_each(|connection| connection.discount(pause));
                }
                let connection = &mut self.connections[number];
                connection.receive(&mut report, options).with_context(server)?;
                let now = started.elapsed();
                if options.measures_lag
                    && let Some(next) = connection.queue.front()
                {
                    report.lag = report.lag.max(now.saturating_sub(next.due));
                }
                has_sent |= connection.send(started, now, options).with_context(server)?;
            }
            if !has_sent {
                let due = self.connections.iter().filter_map(|connection| connection.next_due(started));
                let Some(due) = due.min() else { break };
                std::thread::sleep(due.saturating_sub(started.elapsed()).min(MAX_SLEEP));
            }
        }
        Ok(report)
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
