//! What the log, `stats warm`, the status page and the metrics say of a warm-up.

use std::sync::atomic::{
    AtomicBool, AtomicU64, AtomicUsize,
    Ordering::{Relaxed, SeqCst},
};

use parking_lot::Mutex;

use super::fetch::Answer;
use crate::server::Server;
use crate::store::Seconds;
use crate::store::warm_up::{Action, Phase, Source};

/// A source that is not copied has done its work once it supplies no more than one in this many of the items that
/// it has supplied so far, over this time.
const RARE_HITS: u64 = 100;
const HIT_WINDOW: Seconds = 600;
/// A longer chain of warm-ups is not followed.
const MAX_UPSTREAM: usize = 64;

pub struct Status {
    /// Tells this process from every other.
    id: u64,
    /// How often the copies have been dropped.
    pub restarts: AtomicU64,
    pub sources: Box<[SourceStatus]>,
}

#[derive(Default)]
pub struct SourceStatus {
    /// The ids of the source, and of those that it reads through to.
    upstream: Mutex<Vec<u64>>,
    pub is_copied: AtomicBool,
    pub is_complete: AtomicBool,
    /// Neither holds until its statistics have been read twice.
    is_quiet: AtomicBool,
    has_writers: AtomicBool,
    pub other_writes: AtomicU64,
    pub hits: AtomicU64,
    misses: AtomicU64,
    pub copied: AtomicU64,
    /// Too large, or unreadable.
    skipped: AtomicU64,
    pub dropped: AtomicU64,
    pub left: AtomicU64,
    pub deletes: AtomicU64,
    /// When the current window began, and the hits by then.
    window: Mutex<(Seconds, u64)>,
    has_rare_hits: AtomicBool,
    pub link_memory: AtomicUsize,
    pub copier_memory: AtomicUsize,
    pub purger_memory: AtomicUsize,
}

/// One source, at one moment.
pub struct Report<'a> {
    pub name: &'a str,
    pub state: &'static str,
    pub can_switch_off: bool,
    pub holds_deleted_items: bool,
    pub items_left: u64,
    /// Each with its name and its meaning.
    pub counts: [(&'static str, &'static str, u64); 7],
}

impl Status {
    pub fn new(sources: usize) -> Self {
        Self {
            id: fastrand::u64(..),
            restarts: 0.into(),
            sources: (0..sources).map(|_| SourceStatus::default()).collect(),
        }
    }

    /// This server's id, and those of all that it reads through to.
    pub fn servers(&self) -> String {
        let upstream = self.sources.iter().flat_map(|source| source.upstream.lock().clone());
        let ids = [self.id].into_iter().chain(upstream).take(MAX_UPSTREAM);
        ids.map(|id| id.to_string()).collect::<Vec<_>>().join(",")
    }

    /// Takes in a source's [`Status::servers`]. Returns whether this one is among them.
    pub(super) fn record_upstream(&self, source: usize, servers: &str) -> bool {
        let ids: Vec<u64> = servers.split(',').filter_map(|id| id.parse().ok()).collect();
        let is_cycle = ids.contains(&self.id);
        *self.sources[source].upstream.lock() = ids;
        is_cycle
    }

    pub(super) fn restart_copies(&self) {
        self.restarts.fetch_add(1, SeqCst);
        self.sources.iter().for_each(|source| source.is_complete.store(false, Relaxed));
    }

    /// What the threads hold beside the store.
    pub fn memory(&self) -> usize {
        self.sources
            .iter()
            .flat_map(|source| [&source.link_memory, &source.copier_memory, &source.purger_memory])
            .map(|memory| memory.load(Relaxed))
            .sum()
    }
}

impl SourceStatus {
    pub(super) fn count_answer(&self, action: Action, answer: &Answer) {
        let counter = match (answer, action) {
            (Answer::Skipped, _) => &self.skipped,
            (Answer::Item { .. }, Action::Copy) => &self.copied,
            (Answer::Item { .. }, _) => &self.hits,
            (Answer::Missing, Action::Copy) => return,
            (Answer::Missing, _) => &self.misses,
        };
        counter.fetch_add(1, Relaxed);
    }

    /// A source that is itself warming up is not final either. Returns whether these writes follow a quiet time.
    pub(super) fn record_writes(&self, writes: u64, is_warming: bool) -> bool {
        let is_busy = writes > 0 || is_warming;
        self.is_quiet.store(!is_busy, Relaxed);
        !self.has_writers.swap(is_busy, Relaxed)
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.is_quiet.load(Relaxed)
    }

    pub fn progress(&self) -> String {
        let [copied, hits, left, dropped, skipped] =
            [&self.copied, &self.hits, &self.left, &self.dropped, &self.skipped]
                .map(|count| count.load(Relaxed));
        format!("{copied} items copied, {hits} read through, {} not kept, {left} left", dropped + skipped)
    }

    /// Tells when a source that is only read through can be switched off.
    pub(super) fn judge_hits(&self, source: &Source, now: Seconds) {
        let (window, hits) = (&mut *self.window.lock(), self.hits.load(Relaxed));
        if now < window.0 + HIT_WINDOW || self.is_copied.load(Relaxed) {
            return;
        }
        let is_rare = hits > 0 && (hits - window.1) * RARE_HITS <= hits && !source.is_slow();
        *window = (now, hits);
        if is_rare && !self.has_rare_hits.swap(true, Relaxed) {
            tracing::info!("warm-up: {} can be switched off: it now supplies few items", source.name);
        }
    }

    pub(super) fn can_switch_off(&self, source: &Source) -> bool {
        source.phase() == Phase::Released
            || self.is_complete.load(Relaxed)
            || self.has_rare_hits.load(Relaxed)
    }

    fn state(&self, source: &Source) -> &'static str {
        match source.phase() {
            Phase::Released => "released",
            Phase::Abandoned => "abandoned",
            _ if source.is_slow() => "slow",
            Phase::Flushing => "flushing",
            _ if self.can_switch_off(source) => "done",
            _ if self.has_writers.load(Relaxed) => "waiting",
            _ if self.is_copied.load(Relaxed) => "copying",
            _ => "reading",
        }
    }
}

impl Server {
    pub fn warm_up_reports(&self) -> impl Iterator<Item = Report<'_>> {
        self.store.warm_up.sources.iter().zip(&self.warm_up.sources).map(|(source, status)| {
            let lost = status.dropped.load(Relaxed) + status.skipped.load(Relaxed);
            Report {
                name: &source.name,
                state: status.state(source),
                can_switch_off: status.can_switch_off(source),
                holds_deleted_items: source.holds_deleted_items(),
                items_left: if source.phase() == Phase::Reading { status.left.load(Relaxed) } else { 0 },
                counts: [
                    ("hits", "Items that were read through for a client.", status.hits.load(Relaxed)),
                    ("misses", "Reads through that the source missed too.", status.misses.load(Relaxed)),
                    ("copied", "Items that the copy has fetched.", status.copied.load(Relaxed)),
                    ("not_kept", "Items that were too large, unreadable, or had no room.", lost),
                    (
                        "other_writes",
                        "Writes to the source since this server has clients.",
                        status.other_writes.load(Relaxed),
                    ),
                    (
                        "deletes",
                        "Changes here that were deleted at the source.",
                        status.deletes.load(Relaxed),
                    ),
                    (
                        "timeouts",
                        "Commands that went on without the source's answer.",
                        source.timeouts.load(Relaxed),
                    ),
                ],
            }
        })
    }
}
