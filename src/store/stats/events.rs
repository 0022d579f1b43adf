//! Describes item operations to the [`Watchers`].

use super::watch::{Topics, UriEncoded, Watchers};
use crate::policy::Slot;
use crate::store::items::header::Marks;
use crate::store::items::{Absent, Found, Items};
use crate::store::{Key, Mode, Put, Seconds, StoreError};

/// The events of one connection.
#[derive(Clone, Copy)]
pub struct Events<'a> {
    pub watchers: &'a Watchers,
    /// Its number in `stats conns`.
    pub client: u64,
    /// The operation has logged its lookup in an earlier call.
    pub is_repeat: bool,
}

impl Events<'_> {
    /// As in memcached, any command that looks a key up is a fetcher.
    #[inline(always)]
    pub fn lookup(&self, key: Key, found: Result<Slot, Absent>, items: &Items) {
        if self.watchers.want(Topics::FETCHERS) && !self.is_repeat {
            self.log_lookup(key, found, items);
        }
    }

    #[cold]
    fn log_lookup(&self, key: Key, found: Result<Slot, Absent>, items: &Items) {
        let (status, slab, size) = match found.map(|slot| items.at(slot)) {
            Err(Absent::NotFound) => ("not_found", 0, 0),
            Err(Absent::Expired) => ("expired", 0, 0),
            Ok(found) => ("found", found.slab(), items.value_len(&found)),
        };
        let (key, client) = (UriEncoded(key.bytes), self.client);
        self.watchers.log(
            Topics::FETCHERS,
            format_args!("type=item_get key={key} status={status} clsid={slab} cfd={client} size={size}"),
        );
    }

    /// A successful `outcome` is the item's slab id.
    #[inline(always)]
    pub fn store(&self, key: Key, put: &Put, size: usize, outcome: Result<usize, StoreError>, now: Seconds) {
        if self.watchers.want(Topics::MUTATIONS) {
            self.log_store(key, *put, size, outcome, now);
        }
    }

    #[cold]
    fn log_store(&self, key: Key, put: Put, size: usize, outcome: Result<usize, StoreError>, now: Seconds) {
        let status = match outcome {
            Ok(_) => "stored",
            Err(StoreError::NotStored | StoreError::NotANumber) => "not_stored",
            Err(StoreError::Exists) => "exists",
            Err(StoreError::NotFound) => "not_found",
            Err(StoreError::TooLarge) => "too_large",
            Err(StoreError::OutOfMemory) => "no_memory",
        };
        let command = match put.mode {
            Mode::Set | Mode::Replace if put.if_cas.is_some() => "cas",
            Mode::Set => "set",
            Mode::Add => "add",
            Mode::Replace => "replace",
            Mode::Append => "append",
            Mode::Prepend => "prepend",
        };
        let (key, ttl, slab, client) = (
            UriEncoded(key.bytes),
            put.expiry.seconds_left(now).unwrap_or(0),
            outcome.unwrap_or(0),
            self.client,
        );
        self.watchers.log(Topics::MUTATIONS, format_args!("type=item_store key={key} status={status} cmd={command} ttl={ttl} clsid={slab} cfd={client} size={size}"));
    }

    pub fn deletion(&self, key: Key, command: &str, items: &Items, found: &Found) {
        if self.watchers.want(Topics::DELETIONS) {
            let (key, slab, size) = (UriEncoded(key.bytes), found.slab(), items.value_len(found));
            self.watchers.log(
                Topics::DELETIONS,
                format_args!("type=deleted key={key} cmd={command} clsid={slab} size={size}"),
            );
        }
    }
}

#[cold]
pub fn log_eviction(watchers: &Watchers, items: &Items, found: &Found) {
    let (item, size) = (describe(items, found), items.value_len(found));
    watchers.log(Topics::EVICTIONS, format_args!("type=eviction {item} size={size}"));
}

#[cold]
pub fn log_flash_write(watchers: &Watchers, items: &Items, found: &Found) {
    watchers.log(Topics::EVICTIONS, format_args!("type=extwrite {} bucket=0", describe(items, found)));
}

fn describe(items: &Items, found: &Found) -> String {
    let (key, ttl) =
        (items.arena.key(found.location), found.expiry.seconds_left(items.now).map_or(-1, i64::from));
    let fetched = if found.header.marks.has(Marks::FETCHED) { "yes" } else { "no" };
    let (key, idle, slab) = (UriEncoded(&key), found.header.idle_for(items.now), found.slab());
    format!("key={key} fetch={fetched} ttl={ttl} la={idle} clsid={slab}")
}
