//! Random commands. Each key is written by one client only, so that its requests have an order. All may read it.

use super::model::{Bytes, Command};
use super::wire::{Dialect, Exchange};
use crate::store::compress::tests::text;
use crate::store::{MAX_INLINE_VALUE, Mode};

pub const CLIENTS: usize = 9;

pub struct Traffic {
    pub client: usize,
    pub dialect: Dialect,
    pub keys: usize,
}

pub fn owner(key: &str) -> usize {
    key[..1].parse().unwrap()
}

/// Text that compresses, noise that does not, or a counter that is wide enough to move to flash.
fn value(is_counter: bool) -> Bytes {
    let limits = [10, 600, 600, 3000, 3000, 3000, 15_000, 15_000, 40_000];
    let len = fastrand::usize(
        ..if fastrand::u8(..20) == 0 { 150_000 } else { limits[fastrand::usize(..limits.len())] },
    );
    let bytes = match fastrand::u8(..3) {
        _ if is_counter => {
            format!("{:len$}", fastrand::u64(..1000).to_string(), len = len % 2000).into_bytes()
        }
        // Repeats are quick to compress.
        0 => b"t"
            .iter()
            .chain(text(0, fastrand::u64(..), len / 8 + 1).iter().cycle().take(len))
            .copied()
            .collect(),
        _ => {
            let mut noise = vec![b'n'; len + 1];
            fastrand::fill(&mut noise[1..]);
            noise
        }
    };
    Bytes(bytes.into())
}

fn ttl() -> u64 {
    [0, 0, 0, 0, 1, 2, 5, 1000][fastrand::usize(..8)]
}

impl Traffic {
    /// Low numbers are hot.
    fn key(&self, client: usize) -> String {
        format!("{client}:{}", fastrand::usize(..self.keys) >> [0, 0, 3, 6][fastrand::usize(..4)])
    }

    /// `seen_cas` gives the last CAS number that was seen for a key.
    pub fn next(&self, seen_cas: impl Fn(&str) -> Option<u64>) -> Exchange {
        let (leases, mut keys) = (self.dialect == Dialect::Meta, vec![self.key(self.client)]);
        let get = |with_value, touch, vivify| Command::Get { with_value, touch, leases, vivify };
        let is_counter = keys[0].ends_with('7');
        let store = |mode, if_cas| {
            let flags = fastrand::u32(..2) * fastrand::u32(..);
            Command::Store { mode, value: value(is_counter), flags, ttl: ttl(), if_cas }
        };
        let command = match fastrand::u8(..100) {
            0..15 => get(true, None, None),
            15..25 => {
                // Another client's `mg` could take a lease.
                let owner =
                    || if leases || fastrand::bool() { self.client } else { fastrand::usize(..CLIENTS) };
                keys.extend((0..fastrand::usize(..20)).map(|_| self.key(owner())));
                get(true, None, None)
            }
            25..30 => get(fastrand::bool(), Some(ttl()), None),
            30..36 if leases => get(fastrand::bool(), None, Some(ttl())),
            36..39 if leases => Command::MarkStale,
            39 if leases => Command::Empty,
            40..44 => Command::Delete,
            44 => return Exchange { keys: Vec::new(), command: Command::Delete, is_quiet: false },
            45..80 if is_counter => {
                Command::Count { up: fastrand::bool(), by: fastrand::u64(..) >> fastrand::u8(..64) }
            }
            45..47 => Command::Count { up: true, by: 1 },
            47..54 => store(Mode::Set, seen_cas(&keys[0])),
            54..62 => {
                store([Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend][fastrand::usize(..4)], None)
            }
            _ => store(Mode::Set, None),
        };
        let may_be_quiet = match &command {
            Command::Get { with_value, .. } => *with_value || self.dialect != Dialect::Binary,
            // Its refusal would go unseen.
            Command::Store { value, .. } => value.0.len() <= MAX_INLINE_VALUE,
            Command::Count { .. } => self.dialect == Dialect::Text,
            _ => true,
        };
        Exchange { keys, command, is_quiet: may_be_quiet && fastrand::u8(..4) == 0 }
    }
}
