//! memcached's rules for one key, on a plain value.
//!
//! A client does not always know what became of a request, or when it ran. So the model keeps every state that
//! the key may be in, and each reply must fit one of them.

use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::store::{MAX_INLINE_VALUE, Mode};

#[derive(Clone, PartialEq)]
pub struct Bytes(pub Rc<[u8]>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} bytes, \"{}\"", self.0.len(), self.0[..self.0.len().min(24)].escape_ascii())
    }
}

/// A TTL of zero is none.
#[derive(Clone, Debug)]
pub enum Command {
    /// With `leases` it is `mg`, which may also create the item with the TTL in `vivify`.
    Get {
        with_value: bool,
        touch: Option<u64>,
        leases: bool,
        vivify: Option<u64>,
    },
    Store {
        mode: Mode,
        value: Bytes,
        flags: u32,
        ttl: u64,
        if_cas: Option<u64>,
    },
    Count {
        up: bool,
        by: u64,
    },
    Delete,
    MarkStale,
    Empty,
}

/// A field is `None` if the reply does not have it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hit {
    pub value: Option<Bytes>,
    pub flags: Option<u32>,
    /// Won, stale, and already won.
    pub lease: [bool; 3],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Hit(Hit),
    Number(u64),
    Done,
    NotFound,
    NotStored,
    Exists,
    NotANumber,
    /// There was no memory for a large value.
    Refused,
}

pub enum Outcome {
    /// With the item's CAS number, if the reply has it.
    Replied(Reply, Option<u64>),
    /// It was `noreply`.
    Executed,
    /// The connection ended first.
    Unknown,
}

/// When a request was sent, and when its outcome was known.
pub type Window = RangeInclusive<Duration>;

/// A `delete_matching` whose pattern matches the key. An item may go at any time in its window. One from before must
/// have gone by the end, if that was an `OK`.
#[derive(Clone)]
pub struct Deletion {
    pub window: Window,
    pub is_confirmed: bool,
}

#[derive(Clone, Debug, PartialEq)]
struct Item {
    value: Bytes,
    flags: u32,
    cas: Option<u64>,
    /// The earliest and the latest second at which it is gone.
    expires: (u64, u64),
    /// The latest time at which the oldest part of its value was stored.
    created: Duration,
    is_stale: bool,
    is_won: bool,
}

impl Item {
    fn new(value: Bytes, flags: u32, expires: (u64, u64), created: Duration) -> Self {
        Self { value, flags, cas: None, expires, created, is_stale: false, is_won: false }
    }
}

pub struct KeyModel {
    states: Vec<Option<Item>>,
    /// The last CAS number that a reply showed. No later version of the item has it.
    pub seen_cas: Option<u64>,
    /// The hash of each value that the key has had, and when it may have had it.
    versions: Vec<(u64, Window)>,
    /// When the last command was sent.
    last_sent: Duration,
}

impl Default for KeyModel {
    fn default() -> Self {
        Self { states: vec![None], seen_cas: None, versions: Vec::new(), last_sent: Duration::ZERO }
    }
}

impl KeyModel {
    /// Panics if the outcome fits no state. With `may_lose`, the item may have been evicted.
    pub fn apply(
        &mut self,
        command: &Command,
        outcome: &Outcome,
        window: &Window,
        may_lose: bool,
        deletions: &[Deletion],
    ) {
        let since = std::mem::replace(&mut self.last_sent, *window.start());
        let may_lose =
            may_lose || deletions.iter().any(|deletion| overlaps(&deletion.window, &(since..=*window.end())));
        let is_deleted = |item: &Item| {
            let mut confirmed = deletions.iter().filter(|deletion| deletion.is_confirmed);
            confirmed.any(|Deletion { window: during, .. }| {
                item.created < *during.start() && during.end() < window.start()
            })
        };
        let is_live = |item: &Item| window.start().as_secs() < item.expires.1 && !is_deleted(item);
        let may_be_gone = |item: &Item| may_lose || window.end().as_secs() >= item.expires.0;
        let mut before: Vec<_> =
            self.states.iter().flatten().filter(|item| is_live(item)).cloned().map(Some).collect();
        before.extend(self.states.iter().any(|state| state.as_ref().is_none_or(may_be_gone)).then_some(None));

        let mut after = Vec::new();
        for state in &before {
            let (expected, mut next) = execute(command, state.clone(), window);
            match outcome {
                Outcome::Replied(Reply::Refused, _) => after.extend([state.clone(), None]),
                Outcome::Replied(reply, cas) if fits(reply, &expected) => {
                    let Some((item, cas)) = next.as_mut().zip(*cas) else {
                        after.push(next);
                        continue;
                    };
                    if item.cas.replace(cas).map_or(self.seen_cas != Some(cas), |known| known == cas) {
                        after.push(next);
                    }
                }
                Outcome::Replied(..) => {}
                Outcome::Executed => after.push(next),
                Outcome::Unknown => after.extend([state.clone(), next]),
            }
        }
        if let Outcome::Replied(reply, cas) = outcome {
            assert!(
                !after.is_empty(),
                "{command:?} got {reply:?} with CAS {cas:?} in {window:?}, from {:#?}",
                self.states
            );
            self.seen_cas = cas.or(self.seen_cas);
        }
        self.set_states(after, window);
    }

    /// After a flush, or a restart without a snapshot.
    pub fn clear(&mut self, window: &Window) {
        self.seen_cas = None;
        self.set_states(vec![None], window);
    }

    fn set_states(&mut self, states: Vec<Option<Item>>, window: &Window) {
        self.states.clear();
        for state in states {
            if !self.states.contains(&state) {
                self.states.push(state);
            }
        }
        let mut hashes: Vec<_> = self.states.iter().flatten().map(|item| xxh3_64(&item.value.0)).collect();
        for (hash, during) in self.versions.iter_mut().filter(|(_, during)| *during.end() == Duration::MAX) {
            if hashes.extract_if(.., |current| current == hash).count() == 0 {
                *during = *during.start()..=*window.end();
            }
        }
        self.versions.extend(hashes.into_iter().map(|hash| (hash, *window.start()..=Duration::MAX)));
    }

    /// Whether another client's read may have returned the value with this hash.
    pub fn had(&self, hash: u64, window: &Window) -> bool {
        self.versions.iter().any(|(own, during)| *own == hash && overlaps(during, window))
    }
}

fn overlaps(one: &Window, other: &Window) -> bool {
    one.start() <= other.end() && other.start() <= one.end()
}

fn fits(reply: &Reply, expected: &Reply) -> bool {
    match (reply, expected) {
        (Reply::Hit(hit), Reply::Hit(expected)) => {
            *hit == Hit { flags: hit.flags.and(expected.flags), ..expected.clone() }
        }
        _ => reply == expected,
    }
}

fn execute(command: &Command, old: Option<Item>, window: &Window) -> (Reply, Option<Item>) {
    let expires = |ttl| {
        if ttl == 0 {
            (u64::MAX, u64::MAX)
        } else {
            (window.start().as_secs() + ttl, window.end().as_secs() + ttl)
        }
    };
    let empty = |ttl| Item::new(Bytes([].into()), 0, expires(ttl), *window.end());
    match (command.clone(), old) {
        (Command::Get { with_value, touch, leases, vivify }, old) => {
            let is_created = old.is_none();
            let Some(mut item) = old.or(vivify.map(empty)) else { return (Reply::NotFound, None) };
            let won = is_created || (item.is_stale && !item.is_won);
            let lease = [won, item.is_stale, item.is_won].map(|is_set| is_set && leases);
            item.is_won |= won && leases;
            item.expires = touch.map_or(item.expires, expires);
            (
                Reply::Hit(Hit {
                    value: with_value.then(|| item.value.clone()),
                    flags: Some(item.flags),
                    lease,
                }),
                Some(item),
            )
        }
        (Command::Store { mode, value, flags, ttl, if_cas }, old) => match (mode, old) {
            (_, None) if if_cas.is_some() => (Reply::NotFound, None),
            (_, Some(old)) if if_cas.is_some() && old.cas != if_cas => (Reply::Exists, Some(old)),
            (Mode::Add, old @ Some(_)) | (Mode::Replace | Mode::Append | Mode::Prepend, old @ None) => {
                (Reply::NotStored, old)
            }
            (Mode::Append | Mode::Prepend, Some(old)) => {
                let parts = if mode == Mode::Append {
                    [&*old.value.0, &*value.0]
                } else {
                    [&*value.0, &*old.value.0]
                };
                (
                    Reply::Done,
                    Some(Item::new(Bytes(parts.concat().into()), old.flags, old.expires, old.created)),
                )
            }
            _ => (Reply::Done, Some(Item::new(value, flags, expires(ttl), *window.end()))),
        },
        (_, None) => (Reply::NotFound, None),
        (Command::Count { up, by }, Some(old)) => {
            let (bytes, width) = (&old.value.0, old.value.0.len());
            let digits = bytes
                .split(|byte| b" \t\n\x0b\x0c\r\0".contains(byte))
                .next()
                .filter(|_| width <= MAX_INLINE_VALUE);
            let Some(number) = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse::<u64>().ok())
            else {
                return (Reply::NotANumber, Some(old));
            };
            let number = if up { number.wrapping_add(by) } else { number.saturating_sub(by) };
            let value = Bytes(format!("{:width$}", number.to_string()).as_bytes().into());
            let item = if value.0.len() > width {
                Item::new(value, old.flags, old.expires, old.created)
            } else {
                Item { value, cas: None, ..old }
            };
            (Reply::Number(number), Some(item))
        }
        (Command::Delete, Some(_)) => (Reply::Done, None),
        (Command::MarkStale, Some(old)) => {
            (Reply::Done, Some(Item { cas: None, is_stale: true, is_won: false, ..old }))
        }
        (Command::Empty, Some(old)) => (Reply::Done, Some(Item { cas: old.cas, ..empty(0) })),
    }
}
