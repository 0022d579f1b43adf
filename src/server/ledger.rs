//! The one bound on what all connections hold: requests that are still arriving, replies that wait,
//! and large values that were evicted while being sent. Over it, those who have stalled longest give
//! theirs up.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::task::Waker;
use std::time::Instant;

use parking_lot::Mutex;

use super::connections::{Connections, Incident};
use crate::memory::Blob;

/// Less is not counted, so that ordinary requests touch nothing that threads share.
const TRIFLE: usize = 4 << 10;

const SERVED: u8 = 0;
const SHED: u8 = 1;
const CLOSED: u8 = 2;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Holding {
    pub own: usize,
    /// Large values that the store has too, unless they are stranded.
    pub shared: usize,
}

impl Holding {
    #[inline]
    pub fn new(own: usize, shared: usize) -> Self {
        Self { own: if own > TRIFLE { own } else { 0 }, shared }
    }
}

/// One connection's.
#[derive(Default)]
pub struct Account {
    standing: AtomicU8,
    /// While it holds anything: what, when it last moved a byte, and how to wake it.
    entry: Mutex<Option<(Holding, Instant, Waker)>>,
}

impl Account {
    #[inline]
    pub fn is_shed(&self) -> bool {
        self.standing.load(Relaxed) == SHED
    }
}

pub struct Ledger {
    pub limit: usize,
    own: AtomicUsize,
    /// Connections that have been told to give up what they hold, and have yet to.
    leaving: AtomicUsize,
}

impl Ledger {
    pub fn new(limit: usize) -> Self {
        Self { limit, own: 0.into(), leaving: 0.into() }
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.own.load(Relaxed) + Blob::stranded_bytes()
    }

    /// Others must let those go first, or they would take more before any is freed.
    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.leaving.load(Relaxed) > 0
    }

    fn replace(&self, account: &Account, entry: Option<(Holding, Instant, Waker)>) {
        let own = |entry: &Option<(Holding, _, _)>| entry.as_ref().map_or(0, |(holding, ..)| holding.own);
        self.own.fetch_add(own(&entry), Relaxed);
        self.own.fetch_sub(own(&std::mem::replace(&mut account.entry.lock(), entry)), Relaxed);
    }

    pub fn record(&self, account: &Account, holding: Holding, waker: &Waker) {
        self.replace(
            account,
            (holding != Holding::default()).then(|| (holding, Instant::now(), waker.clone())),
        );
    }

    /// The connection has given up what it was told to.
    pub fn pardon(&self, account: &Account) {
        self.set_standing(account, SERVED);
    }

    pub fn close(&self, account: &Account) {
        self.replace(account, None);
        self.set_standing(account, CLOSED);
    }

    fn set_standing(&self, account: &Account, standing: u8) {
        if account.standing.swap(standing, Relaxed) == SHED {
            self.leaving.fetch_sub(1, Relaxed);
        }
    }
}

impl Connections {
    #[inline]
    pub fn keep_buffers_within_limit(&self) {
        if self.ledger.held() > self.ledger.limit
            && self.ledger.leaving.compare_exchange(0, 1, Relaxed, Relaxed).is_ok()
        {
            self.shed();
            self.ledger.leaving.fetch_sub(1, Relaxed);
        }
    }

    /// Frees an eighth of the limit more than it must, so that it runs seldom.
    #[cold]
    fn shed(&self) {
        let entries = self
            .open
            .iter()
            .filter_map(|peer| Some((peer.account.entry.lock().clone()?, peer.value().clone())));
        let mut holders: Vec<_> = entries.collect();
        holders.sort_by_key(|&((_, moved_at, _), _)| moved_at);
        let (mut excess, mut stranded) =
            (self.ledger.held().saturating_sub(self.ledger.limit / 8 * 7), Blob::stranded_bytes());
        for ((holding, _, waker), peer) in holders {
            let freed = holding.own + holding.shared.min(stranded);
            if excess == 0 || freed == 0 {
                continue;
            }
            (excess, stranded) = (excess.saturating_sub(freed), stranded.saturating_sub(holding.shared));
            self.ledger.leaving.fetch_add(1, Relaxed);
            if peer.account.standing.compare_exchange(SERVED, SHED, Relaxed, Relaxed).is_ok() {
                self.count(Incident::Shed);
                waker.wake();
            } else {
                self.ledger.leaving.fetch_sub(1, Relaxed);
            }
        }
    }
}
