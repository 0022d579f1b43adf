//! Sends one source the requests in its queue, a batch at a time, and applies the answers in order.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::fetch::{Answer, expect_deletion, expect_item, request_line};
use super::writes::WriteMonitor;
use crate::client::{Client, Dial, Unusable};
use crate::server::Server;
use crate::server::background::{ENDED_PAUSE, Task};
use crate::store::warm_up::{Action, Copies, Phase, Request, Source};
use crate::store::{self, Counters, StoreHandle, Wakeup};
use crate::time;

/// A batch fits a socket's buffer, so the source is never left with answers that nobody reads.
const MAX_BATCH_BYTES: usize = 32 << 10;
/// It looks at the source's statistics this often, which also tells whether that is still there.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Deletes are kept for a source that has been unreachable for less.
const MAX_OUTAGE: Duration = Duration::from_secs(30);

pub struct Link {
    number: usize,
    dial: Arc<dyn Dial>,
    wakeup: Arc<Wakeup>,
    client: Option<Client>,
    /// Those that have yet to be answered. They are sent again on a new connection.
    batch: Vec<Request>,
    copies: Copies,
    /// An answer that was lost may have held a lease.
    has_lost_answers: bool,
    has_connected: bool,
    /// Since the copy last started.
    has_copied: bool,
    monitor: WriteMonitor,
    next_check: Instant,
    /// Since when it has failed, and when to try again.
    outage: Option<(Instant, Instant)>,
}

impl Link {
    pub fn new(server: &Server, number: usize, dial: Arc<dyn Dial>) -> Self {
        let wakeup = Arc::clone(&server.store.warm_up.sources[number].wakeup);
        Self {
            number,
            dial,
            wakeup,
            client: None,
            batch: Vec::new(),
            copies: Copies::default(),
            has_lost_answers: false,
            has_connected: false,
            has_copied: false,
            monitor: WriteMonitor::default(),
            next_check: time::now(),
            outage: None,
        }
    }

    fn work(&mut self, server: &Server, source: &Source) -> Result<()> {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => Client::connect(&*self.dial, &server.secrets.for_sources.load())?,
        };
        let (started, is_whole_queue) = (time::now(), source.take(&mut self.batch, MAX_BATCH_BYTES));
        let has_clients = self.batch.iter().any(|request| request.action == Action::Verify);
        let must_verify = has_clients && source.awaits_clients.load(Relaxed);
        if self.next_check <= started || must_verify {
            self.check(server, source, &mut client)?;
            self.next_check = started + CHECK_INTERVAL;
        }
        if must_verify {
            source.awaits_clients.store(false, SeqCst);
        }
        if source.phase() == Phase::Flushing {
            return flush(server, source, &mut client);
        }
        let lines = self.batch.iter().filter_map(|request| request_line(request.action, &request.key));
        client.send(&lines.collect::<Vec<_>>().concat())?;
        let (mut answered, mut outcome) = (0, Ok(()));
        let batch = std::mem::take(&mut self.batch);
        while let Some(request) = batch.get(answered).filter(|_| outcome.is_ok()) {
            outcome = self.apply_answer(server, source, request, &mut client, started);
            answered += usize::from(outcome.is_ok());
        }
        batch[..answered].last().inspect(|last| source.record_answers(last.number));
        self.batch = batch.into_iter().skip(answered).collect();
        outcome?;
        let is_prompt = time::since(started) < server.store.warm_up.timeout / 2 && is_whole_queue;
        if is_prompt && source.set_slow(false) {
            tracing::info!("warm-up: {} answers in time", source.name);
        }
        self.client = Some(client);
        Ok(())
    }

    fn check(&mut self, server: &Server, source: &Source, client: &mut Client) -> Result<()> {
        let (status, is_warming) =
            (&server.warm_up.sources[self.number], self.check_upstream(server, client)?);
        if !std::mem::replace(&mut self.has_connected, true) {
            tracing::info!("warm-up: reading through to {}", source.name);
        }
        if server.config.flags.warm_rate == 0 {
            return Ok(());
        }
        let Some(writes) = self.monitor.count(&client.stats("")?) else { return Ok(()) };
        let is_first = status.record_writes(writes, is_warming);
        if writes == 0 {
            return Ok(());
        }
        source.forget_absent_keys();
        if !source.awaits_clients.load(Relaxed) {
            status.other_writes.fetch_add(writes, Relaxed);
            if is_first {
                tracing::warn!(
                    "warm-up: clients write to {} and use this server, so either may serve old values",
                    source.name
                );
            }
        } else if std::mem::take(&mut self.has_copied) {
            tracing::warn!("warm-up: clients still write to {}, so the copy starts over", source.name);
            let (counters, mut state) = (Counters::default(), store::Client::default());
            StoreHandle::new(&server.store, &counters, &mut state, server.store.clock.now()).clear(0);
            self.copies.forget();
            server.warm_up.restart_copies();
        } else if is_first {
            tracing::info!("warm-up: clients still write to {}, so the copy waits", source.name);
        }
        Ok(())
    }

    /// A forecached lists itself, and every server that it reads through to. Returns whether it still copies.
    fn check_upstream(&self, server: &Server, client: &mut Client) -> Result<bool> {
        let mut is_warming = false;
        // Two servers that start together each publish before they look again, so one sees the other.
        for _ in 0..2 {
            let stats = client.stats("warm")?;
            let Some(ids) = stats.get("servers") else { break };
            let is_cycle = server.warm_up.record_upstream(self.number, ids);
            ensure!(!is_cycle, Unusable("it is this server, or warms up from it".into()));
            is_warming = stats
                .iter()
                .any(|(name, state)| name.ends_with(":state") && ["copying", "waiting"].contains(&&**state));
        }
        Ok(is_warming)
    }

    fn apply_answer(
        &mut self,
        server: &Server,
        source: &Source,
        request: &Request,
        client: &mut Client,
        sent: Instant,
    ) -> Result<()> {
        let (store, status) = (&server.store, &server.warm_up.sources[self.number]);
        let key = store.key(&request.key);
        if request_line(request.action, &request.key).is_none() {
            return Ok(());
        }
        if request.action == Action::Delete {
            self.monitor.own_deletes += u64::from(expect_deletion(client)?);
            source.record_deleted(key);
            status.deletes.fetch_add(1, Relaxed);
            return Ok(());
        }
        let answer = expect_item(client, |len| store.fits(request.key.len(), len))?;
        status.count_answer(request.action, &answer);
        match answer {
            // Its lease may be with nobody, and then it would stay stale.
            Answer::Item { item, .. } if item.is_stale && item.is_won && self.has_lost_answers => {
                source.push([(Action::Delete, key.bytes)].into_iter());
            }
            Answer::Item { item, took_lease } => {
                let (counters, mut state) = (Counters::default(), store::Client::default());
                // A TTL that counts from the request cannot outlast the source's.
                let mut handle = StoreHandle::new(store, &counters, &mut state, store.clock.at(sent));
                self.has_copied |= request.action == Action::Copy;
                handle.import(source, request, item, &mut self.copies);
                drop(handle);
                // The first client here gets the lease. After a rollback, nobody would refill the item.
                if took_lease {
                    source.push([(Action::Delete, key.bytes)].into_iter());
                }
            }
            Answer::Missing => source.record_missing(key),
            Answer::Skipped => {}
        }
        Ok(())
    }

    fn record_failure(&mut self, source: &Source, can_switch_off: bool, error: &anyhow::Error) {
        self.has_lost_answers |= !self.batch.is_empty();
        // Any of these may have been carried out.
        self.monitor.own_deletes +=
            self.batch.iter().filter(|request| request.action == Action::Delete).count() as u64;
        let (now, is_first) = (time::now(), self.outage.is_none());
        let since = self.outage.map_or(now, |(since, _)| since);
        // A connection may just have been closed for being idle, so the first failure is tried again at once.
        (self.outage, self.next_check) =
            (Some((since, if is_first { now } else { now + RETRY_INTERVAL })), now);
        let is_refused = |error: &std::io::Error| {
            matches!(error.kind(), std::io::ErrorKind::ConnectionRefused | std::io::ErrorKind::NotFound)
        };
        if can_switch_off && error.downcast_ref().is_some_and(is_refused) {
            source.enter(Phase::Released);
            tracing::info!("warm-up: {} has been switched off, and is released", source.name);
        } else if error.is::<Unusable>() || now > since + MAX_OUTAGE {
            source.abandon(&format!("{error:#}"));
        } else if !is_first && source.set_slow(true) {
            tracing::warn!("warm-up: cannot use {}, so requests go on without it: {error:#}", source.name);
        }
    }
}

/// A source that is not copied may still hold other servers' keys.
fn flush(server: &Server, source: &Source, client: &mut Client) -> Result<()> {
    ensure!(server.config.flags.warm_rate > 0, Unusable("this server has been flushed".into()));
    ensure!(client.ask(b"flush_all\r\n")? == b"OK", Unusable("it refuses flush_all".into()));
    source.enter(Phase::Released);
    tracing::info!("warm-up: {} has been flushed with this server, and can be switched off", source.name);
    Ok(())
}

impl Task for Link {
    fn step(&mut self, server: &Server) -> Duration {
        let (source, status) =
            (&server.store.warm_up.sources[self.number], &server.warm_up.sources[self.number]);
        if source.phase() > Phase::Reading {
            self.copies.forget();
        }
        status.dropped.store(self.copies.dropped, Relaxed);
        status.link_memory.store(self.copies.memory(), Relaxed);
        if source.phase().has_ended() {
            (self.client, self.batch) = (None, Vec::new());
            server.store.warm_up.end_if_unused();
            return ENDED_PAUSE;
        }
        if let Some((_, retry)) = self.outage.filter(|&(_, retry)| time::now() < retry) {
            return retry.saturating_duration_since(time::now());
        }
        match self.work(server, source) {
            Ok(()) => self.outage = None,
            Err(error) => self.record_failure(source, status.can_switch_off(source), &error),
        }
        status.judge_hits(source, server.store.clock.now());
        if self.outage.is_some() || source.queued() > 0 {
            Duration::ZERO
        } else if source.is_slow() {
            RETRY_INTERVAL
        } else {
            self.next_check.saturating_duration_since(time::now())
        }
    }

    /// Deletes may have been lost.
    fn recover(&mut self, server: &Server) {
        server.store.warm_up.sources[self.number].abandon("its thread has panicked");
    }

    fn wakeup(&self) -> Option<Arc<Wakeup>> {
        Some(Arc::clone(&self.wakeup))
    }
}
