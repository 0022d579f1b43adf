//! The queue of the commands that scan all keys for a pattern. One runs at a time, so that many together cost other
//! clients no more than one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::family::KeyPatterns;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnMatch {
    Count,
    Delete,
}

pub struct Query {
    pub pattern: KeyPatterns,
    pub on_match: OnMatch,
}

#[derive(Default)]
pub struct Scans {
    queue: Mutex<VecDeque<Arc<Query>>>,
    /// Spares other operations the lock.
    has_any: AtomicBool,
}

/// A place in the queue, until it is dropped.
pub struct Turn {
    scans: Arc<Scans>,
    pub query: Arc<Query>,
}

impl Scans {
    pub(super) fn join(self: &Arc<Self>, query: Query) -> Turn {
        let (query, queue) = (Arc::new(query), &mut *self.queue.lock());
        queue.push_back(Arc::clone(&query));
        self.has_any.store(true, Relaxed);
        Turn { scans: Arc::clone(self), query }
    }

    /// The pattern whose items are being deleted.
    #[inline(always)]
    pub fn deleting(&self) -> Option<KeyPatterns> {
        if self.has_any.load(Relaxed) { self.first_if_deleting() } else { None }
    }

    #[cold]
    fn first_if_deleting(&self) -> Option<KeyPatterns> {
        let queue = self.queue.lock();
        queue.front().filter(|query| query.on_match == OnMatch::Delete).map(|query| query.pattern.clone())
    }
}

impl Turn {
    pub fn has_come(&self) -> bool {
        self.scans.queue.lock().front().is_some_and(|first| Arc::ptr_eq(first, &self.query))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let queue = &mut *self.scans.queue.lock();
        queue.retain(|query| !Arc::ptr_eq(query, &self.query));
        self.scans.has_any.store(!queue.is_empty(), Relaxed);
    }
}
