//! Deletes at a source what `delete_matching` has deleted here, so that a rollback does not bring it back.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;

use super::copier::{POLL_INTERVAL, RETRY_INTERVAL, WAIT_INTERVAL, max_list_memory, start_dump};
use super::key_list::{KeyList, Rank, Selection};
use crate::client::{Dial, Dump, Unusable};
use crate::family::KeyPatterns;
use crate::server::Server;
use crate::server::background::{ENDED_PAUSE, Task};
use crate::store::warm_up::{Action, Phase, Source};

/// The source's crawler may be busy for a while, also with the copier's dump. After this many failures in a row the
/// commands wait no longer, and the purge goes on without them.
const MAX_AWAITED_FAILURES: u32 = 30;
/// Or after this: memcached does not even refuse a dump while another client leaves its own unread.
const MAX_AWAITED_SILENCE: Duration = Duration::from_secs(10);

enum Stage {
    Listing(Dump, Selection),
    /// With the number of the last delete that has been asked for.
    Deleting(KeyList, u64),
}

struct Purge {
    patterns: Arc<KeyPatterns>,
    stage: Stage,
}

pub struct Purger {
    number: usize,
    dial: Arc<dyn Dial>,
    purge: Option<Purge>,
    failures: u32,
}

impl Purger {
    pub fn new(server: &Server, number: usize, dial: Arc<dyn Dial>) -> Self {
        server.store.warm_up.sources[number].deleted.can_purge.store(true, Relaxed);
        Self { number, dial, purge: None, failures: 0 }
    }

    fn list(&self, server: &Server, after: Option<Rank>) -> Result<Stage> {
        Ok(Stage::Listing(start_dump(server, &*self.dial)?, Selection::new(after, max_list_memory(server))))
    }

    /// After an error the purge starts over.
    fn work(&mut self, server: &Server, source: &Source) -> Result<Duration> {
        let Purge { patterns, stage } = match (self.purge.take(), source.deleted.unpurged()) {
            (Some(purge), _) => purge,
            (None, Some(patterns)) if !source.is_slow() => {
                Purge { patterns, stage: self.list(server, None)? }
            }
            (None, _) => return Ok(WAIT_INTERVAL),
        };
        let (stage, pause) = match stage {
            Stage::Listing(mut dump, mut selection) => {
                let is_complete = dump.read_some(|row| {
                    if patterns.matches(&row.key) {
                        selection.add(row);
                    }
                })?;
                if dump.silence() > MAX_AWAITED_SILENCE {
                    release_commands(source, "its crawler does not answer");
                }
                let next = if is_complete {
                    Stage::Deleting(selection.finish(), 0)
                } else {
                    Stage::Listing(dump, selection)
                };
                (next, Duration::ZERO)
            }
            Stage::Deleting(_, asked) if !source.has_answered(asked) => (stage, POLL_INTERVAL),
            Stage::Deleting(mut list, asked) => match (list.chunks.pop_front(), list.continues_after) {
                (Some(chunk), _) => {
                    list.memory -= chunk.memory();
                    let last = source.push(chunk.keys().map(|key| (Action::Delete, key)));
                    (Stage::Deleting(list, last.unwrap_or(asked)), POLL_INTERVAL)
                }
                (None, Some(after)) => (self.list(server, Some(after))?, Duration::ZERO),
                (None, None) => {
                    self.finish(source, &patterns);
                    return Ok(Duration::ZERO);
                }
            },
        };
        self.purge = Some(Purge { patterns, stage });
        Ok(pause)
    }

    fn finish(&mut self, source: &Source, patterns: &Arc<KeyPatterns>) {
        source.deleted.record_purge(patterns);
        source.deleted.can_purge.store(true, Relaxed);
        self.failures = 0;
    }
}

/// Until a purge succeeds, `delete_matching` waits for none.
fn release_commands(source: &Source, cause: impl Display) {
    if source.deleted.can_purge.swap(false, Relaxed) {
        tracing::warn!(
            "warm-up: cannot list the keys of {}, to delete the matching ones: {cause:#}",
            source.name
        );
    }
}

impl Task for Purger {
    fn step(&mut self, server: &Server) -> Duration {
        let source = &server.store.warm_up.sources[self.number];
        let outcome = if source.phase() < Phase::Flushing {
            self.work(server, source)
        } else {
            self.purge = None;
            Ok(ENDED_PAUSE)
        };
        let memory = self.purge.as_ref().map_or(0, |purge| match &purge.stage {
            Stage::Listing(_, selection) => selection.memory,
            Stage::Deleting(list, _) => list.memory,
        });
        server.warm_up.sources[self.number].purger_memory.store(memory, Relaxed);
        outcome.unwrap_or_else(|error| {
            self.failures += 1;
            let is_final = error.is::<Unusable>();
            if is_final || self.failures == MAX_AWAITED_FAILURES {
                release_commands(source, error);
            }
            if is_final { ENDED_PAUSE } else { RETRY_INTERVAL }
        })
    }
}
