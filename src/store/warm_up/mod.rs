//! Reads through to the servers that this one takes over from. The server's `warm_up` talks to them.
//!
//! ```text
//! operation ─▶ Blocked::Source ─▶ each Source's queue ─▶ fetch, import, delete ─▶ the operation runs again
//! ```
//!
//! A key is deleted at every source before it changes here, and each source answers in order. So no fetch can bring
//! back an old value, and no source keeps one.

mod deleted;
mod import;
mod source;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};

pub use deleted::SavedDeletions;
pub use import::{Copies, Imported};
pub use source::{Action, Phase, Request, Source};

use super::{Blocked, Key, StoreHandle};
use crate::time;

/// The old process is slow only while the whole host is, and a timeout would lose items.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(5);

/// What an operation is about to do with its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// A change that depends on the item, or on whether there is one.
    Update,
    Overwrite,
    /// Of all keys.
    Flush,
}

#[derive(Default)]
pub struct WarmUp {
    /// In an upgrade, the last is the old process.
    pub sources: Box<[Source]>,
    is_upgrade: bool,
    /// Whether any is left. Every operation reads it.
    is_active: AtomicBool,
    pub timeout: Duration,
    /// Items that are written here have CAS numbers above this, so that none repeats one of a source.
    pub(super) first_cas: u64,
    /// The items of an upgrade may exceed the limit a little, until clients' writes need room.
    pub(super) has_margin: AtomicBool,
}

/// What one connection has asked of the sources.
#[derive(Default)]
pub struct Awaited(Option<Box<Question>>);

struct Question {
    hash: u64,
    intent: Intent,
    deadline: Instant,
    /// For each source, the number of the last request to wait for, or zero.
    numbers: Box<[u64]>,
}

impl WarmUp {
    pub fn new(names: Vec<String>, is_upgrade: bool, timeout: Duration, memory: usize) -> Self {
        // A header has room for 40 bits.
        let first_cas = if names.is_empty() { 0 } else { fastrand::u64(1 << 38..1 << 39) };
        let share = memory / names.len().max(1);
        // All that fitted in the old process must fit here, so this one gets no share.
        let predecessor = is_upgrade.then(|| Source::new("old-process".into(), 0));
        let sources: Box<[_]> =
            names.into_iter().map(|name| Source::new(name, share)).chain(predecessor).collect();
        Self {
            is_active: (!sources.is_empty()).into(),
            is_upgrade,
            sources,
            timeout: if is_upgrade { timeout.max(UPGRADE_TIMEOUT) } else { timeout },
            first_cas,
            has_margin: false.into(),
        }
    }

    pub fn predecessor(&self) -> Option<&Source> {
        self.sources.last().filter(|_| self.is_upgrade)
    }

    pub fn is_upgrading(&self) -> bool {
        self.predecessor().is_some_and(|source| !source.phase().has_ended())
    }

    /// Whether it has served no client yet, and its copies have yet to be checked.
    pub fn awaits_clients(&self) -> bool {
        self.sources.iter().any(|source| source.awaits_clients.load(SeqCst))
    }

    pub(super) fn set_awaits_clients(&self, awaits: bool) {
        self.servers().iter().for_each(|source| source.awaits_clients.store(awaits, SeqCst));
    }

    /// Without the old process of an upgrade.
    fn servers(&self) -> &[Source] {
        &self.sources[..self.sources.len() - usize::from(self.is_upgrade)]
    }

    /// At a stop. Nothing is imported afterwards.
    pub fn close(&self) {
        let is_outdated = |source: &&Source| {
            source.is_behind() || source.holds_deleted_items() || source.phase() == Phase::Flushing
        };
        for source in self.servers().iter().filter(is_outdated) {
            source.abandon("this server stops, and some deletes were not delivered");
        }
        if self.predecessor().is_some_and(|source| source.enter(Phase::Released)) {
            tracing::warn!("upgrade: the items that have yet to pass are lost");
        }
    }

    pub fn memory(&self) -> usize {
        self.sources.iter().map(Source::memory).sum()
    }

    /// The waker is used once, at the next answers.
    pub fn wake_at_answers(&self, waker: &Waker) {
        self.sources.iter().for_each(|source| source.wake_at_answers(waker));
    }

    /// Spares the operations their test, once every source has ended.
    pub fn end_if_unused(&self) {
        if self.sources.iter().all(|source| source.phase().has_ended()) {
            self.is_active.store(false, Relaxed);
        }
    }

    /// For a change that cannot wait.
    pub(super) fn delete_later(&self, key: Key) {
        self.sources.iter().for_each(|source| source.delete_later(key));
    }
}

impl Question {
    fn unanswered<'a>(&'a self, warm_up: &'a WarmUp) -> impl Iterator<Item = &'a Source> {
        let sources = warm_up.sources.iter().zip(&self.numbers);
        let is_due = |source: &Source, number| match self.intent {
            Intent::Flush => source.phase() == Phase::Flushing,
            _ => !source.has_answered(number),
        };
        sources.filter(move |&(source, &number)| is_due(source, number)).map(|(source, _)| source)
    }

    fn must_wait(&self, warm_up: &WarmUp) -> bool {
        time::now() < self.deadline && self.unanswered(warm_up).any(|source| !source.is_slow())
    }

    fn ask(&mut self, warm_up: &WarmUp, key: Key, intent: Intent, is_present: bool) {
        let sources = if intent == Intent::Flush { warm_up.servers() } else { &warm_up.sources };
        for (source, number) in sources.iter().zip(&mut self.numbers) {
            // An item that awaits its check may yet be dropped.
            let is_absent = !is_present || source.awaits_clients.load(Relaxed);
            let asked = match intent {
                Intent::Read => source.ask(key, is_absent, false),
                Intent::Update => source.ask(key, is_absent, true),
                Intent::Overwrite => source.ask(key, false, true),
                Intent::Flush => {
                    source.enter(Phase::Flushing);
                    None
                }
            };
            *number = asked.unwrap_or(*number);
        }
    }
}

impl Awaited {
    pub fn must_wait(&self, warm_up: &WarmUp) -> bool {
        self.0.as_ref().is_some_and(|question| question.must_wait(warm_up))
    }

    /// For a client that has no request left to run.
    #[inline]
    pub fn clear(&mut self) {
        if self.0.is_some() {
            self.0 = None;
        }
    }
}

impl StoreHandle<'_> {
    /// Must precede every operation on a key.
    #[inline(always)]
    pub(super) fn await_sources(&mut self, key: Key, intent: Intent) -> Result<(), Blocked> {
        if self.store().warm_up.is_active.load(Relaxed) { self.ask_sources(key, intent) } else { Ok(()) }
    }

    #[cold]
    fn ask_sources(&mut self, key: Key, intent: Intent) -> Result<(), Blocked> {
        let warm_up = &self.store().warm_up;
        let earlier = self.awaited.0.take().filter(|asked| (asked.hash, asked.intent) == (key.hash, intent));
        let question = match earlier {
            Some(question) => question,
            None => {
                let is_present = self.is_present(key);
                if is_present && intent == Intent::Read && !warm_up.awaits_clients() {
                    return Ok(());
                }
                let (deadline, numbers) =
                    (time::now() + warm_up.timeout, vec![0; warm_up.sources.len()].into());
                let mut question = Box::new(Question { hash: key.hash, intent, deadline, numbers });
                question.ask(warm_up, key, intent, is_present);
                question
            }
        };
        // It is kept, since the operation may yet be blocked for something else.
        let question = self.awaited.0.insert(question);
        if question.must_wait(warm_up) {
            return Err(Blocked::Source);
        }
        // A check that comes too late must not drop what clients have written.
        if warm_up.awaits_clients() {
            warm_up.set_awaits_clients(false);
        }
        question.unanswered(warm_up).for_each(|source| {
            source.go_on_without(key, matches!(intent, Intent::Update | Intent::Overwrite))
        });
        Ok(())
    }

    /// Adds a later request's key to what the blocked one waits for.
    pub fn ask_ahead(&mut self, key: Key, intent: Intent) {
        let (warm_up, is_present) = (&self.store().warm_up, self.is_present(key));
        if let Some(question) =
            self.awaited.0.as_mut().filter(|_| !warm_up.sources.iter().any(Source::is_crowded))
        {
            question.ask(warm_up, key, intent, is_present);
        }
    }

    /// Whether the source's value for the key may be stored. That holds for as long as the key's shard stays locked.
    pub(super) fn is_current(&mut self, source: &Source, key: Key) -> bool {
        source.is_needed_at(self.locks.shard_of(key).items.now)
            && !source.has_changed(key)
            && !source.deleted.excludes(key.bytes)
    }

    pub fn is_present(&mut self, key: Key) -> bool {
        self.locks.shard_of(key).find(key).is_ok()
    }
}
