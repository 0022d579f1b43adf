//! The log lines that `watch` streams, in memcached's format. While nobody watches, an event costs one load.

use std::fmt::{self, Display, Write as _};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

const MAX_WATCHERS: usize = 20;
/// Lines beyond this are dropped, so a slow watcher delays nobody.
const MAX_BUFFERED: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Topics(u8);

impl Topics {
    pub const FETCHERS: Self = Self(1);
    pub const MUTATIONS: Self = Self(2);
    pub const EVICTIONS: Self = Self(4);
    pub const DELETIONS: Self = Self(8);
    pub const CONNECTIONS: Self = Self(16);

    pub fn parse(names: &[&[u8]]) -> Option<Self> {
        let topic = |name: &[u8]| match name {
            b"fetchers" => Some(Self::FETCHERS),
            b"mutations" => Some(Self::MUTATIONS),
            b"evictions" => Some(Self::EVICTIONS),
            b"deletions" => Some(Self::DELETIONS),
            b"connevents" => Some(Self::CONNECTIONS),
            // These report on parts of memcached that forecached lacks.
            b"rawcmds" | b"sysevents" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => Some(Self(0)),
            _ => None,
        };
        let none = if names.is_empty() { Self::FETCHERS } else { Self(0) };
        names.iter().try_fold(none, |all, name| Some(Self(all.0 | topic(name)?.0)))
    }
}

#[derive(Default)]
struct Backlog {
    lines: Vec<u8>,
    skipped: u64,
}

#[derive(Default)]
pub struct Watchers {
    /// The union of their topics.
    wanted: AtomicU8,
    all: RwLock<Vec<(Topics, Arc<Mutex<Backlog>>)>>,
    events: AtomicU64,
    pub sent: AtomicU64,
    pub skipped: AtomicU64,
}

impl Watchers {
    #[inline(always)]
    pub fn want(&self, topics: Topics) -> bool {
        self.wanted.load(Relaxed) & topics.0 != 0
    }

    pub fn count(&self) -> usize {
        self.all.read().len()
    }

    /// `None` if there are too many.
    pub fn subscribe(self: &Arc<Self>, topics: Topics) -> Option<Watch> {
        let (mut all, backlog) = (self.all.write(), Arc::default());
        (all.len() < MAX_WATCHERS).then(|| {
            all.push((topics, Arc::clone(&backlog)));
            self.wanted.fetch_or(topics.0, Relaxed);
            Watch { watchers: Arc::clone(self), backlog }
        })
    }

    #[cold]
    pub fn log(&self, topic: Topics, fields: fmt::Arguments) {
        let (time, id) =
            (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), self.events.fetch_add(1, Relaxed) + 1);
        let line = format!("ts={}.{:06} gid={id} {fields}\n", time.as_secs(), time.subsec_micros());
        for (_, backlog) in self.all.read().iter().filter(|(topics, _)| topics.0 & topic.0 != 0) {
            let mut backlog = backlog.lock();
            if backlog.skipped > 0 || backlog.lines.len() + line.len() > MAX_BUFFERED {
                backlog.skipped += 1;
                self.skipped.fetch_add(1, Relaxed);
            } else {
                backlog.lines.extend_from_slice(line.as_bytes());
                self.sent.fetch_add(1, Relaxed);
            }
        }
    }
}

/// One connection's subscription, which ends on drop.
pub struct Watch {
    watchers: Arc<Watchers>,
    backlog: Arc<Mutex<Backlog>>,
}

impl Watch {
    pub fn has_lines(&self) -> bool {
        !self.backlog.lock().lines.is_empty()
    }

    pub fn take_lines(&self) -> Vec<u8> {
        let Backlog { mut lines, skipped } = std::mem::take(&mut *self.backlog.lock());
        if skipped > 0 {
            writeln!(lines, "skipped={skipped}").expect("memory takes any write");
        }
        lines
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut all = self.watchers.all.write();
        all.retain(|(_, backlog)| !Arc::ptr_eq(backlog, &self.backlog));
        self.watchers.wanted.store(all.iter().fold(0, |wanted, (topics, _)| wanted | topics.0), Relaxed);
    }
}

/// Shows a key percent-encoded, as in a URI.
pub struct UriEncoded<'a>(pub &'a [u8]);

impl Display for UriEncoded<'_> {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte {
            b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'.' | b'_' | b'~' => {
                text.write_char(byte.into())
            }
            _ => write!(text, "%{byte:02X}"),
        })
    }
}
