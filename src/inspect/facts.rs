//! What a server's statistics say of it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::client::Client;
use crate::units::{GIB, KIB, MIB};

pub const DEFAULT_MAX_ITEM_SIZE: u64 = MIB;

pub struct Facts {
    /// Such as `memcached 1.6.45`.
    pub program: String,
    pub is_forecached: bool,
    /// Its clock, in Unix time.
    pub now: u64,
    pub memory_limit: u64,
    pub max_item_size: u64,
    /// With those that have expired, and are yet to be reclaimed.
    pub items: u64,
    pub evictions: u64,
    pub flash_items: u64,
    /// Of all items, with their values on flash.
    bytes: u64,
    /// Of all items, in chunks.
    requested_bytes: u64,
    slab_stats: Stats,
}

/// Where the memory of memcached's slabs goes.
#[derive(Debug, PartialEq, Serialize)]
pub struct Slabs {
    pub allocated_bytes: u64,
    pub item_bytes: u64,
    /// Of items that have expired or been flushed.
    pub dead_item_bytes: u64,
    /// What chunks have beyond their items.
    pub rounding_bytes: u64,
    /// In free chunks, and at the ends of pages.
    pub unused_bytes: u64,
}

struct Stats(BTreeMap<String, String>);

impl Stats {
    fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok()
    }
}

impl Facts {
    pub fn read(client: &mut Client) -> Result<Self> {
        let mut ask = |group| client.stats(group).map(Stats).context("cannot read its statistics");
        let (general, settings, slab_stats) = (ask("")?, ask("settings")?, ask("slabs")?);
        let item_stats = ask("items")?;
        let requested = item_stats.0.keys().filter(|name| name.ends_with(":mem_requested"));
        let ours = general.0.get("forecached_version");
        let version = ours.or(general.0.get("version")).map_or("", String::as_str);
        let version: String =
            version.chars().filter(|&c| c.is_ascii_alphanumeric() || ".-_+".contains(c)).take(40).collect();
        let count = |name| general.number(name).unwrap_or(0);
        // memcached's own proxy answers as an empty cache would.
        let is_proxy = general.number("proxy_conn_requests").is_some() && count("curr_items") == 0;
        ensure!(!is_proxy, "it is a proxy. Inspect each server behind it");
        Ok(Self {
            program: format!("{} {version}", if ours.is_some() { "forecached" } else { "memcached" }),
            is_forecached: ours.is_some(),
            now: general
                .number("time")
                .context("its statistics lack `time`: is it a proxy? Inspect each server behind it")?,
            memory_limit: count("limit_maxbytes"),
            max_item_size: settings.number("item_size_max").unwrap_or(DEFAULT_MAX_ITEM_SIZE).clamp(KIB, GIB),
            items: count("curr_items"),
            evictions: count("evictions"),
            flash_items: count("extstore_objects_used"),
            bytes: count("bytes"),
            requested_bytes: requested
                .filter_map(|name| item_stats.number(name))
                .fold(0, u64::saturating_add),
            slab_stats,
        })
    }

    /// `None` for a server without slabs.
    pub fn slabs(&self, listed_bytes: u64) -> Option<Slabs> {
        let stats = &self.slab_stats;
        let allocated_bytes = stats.number("total_malloced").filter(|_| !self.is_forecached)?;
        let in_chunks = |class| {
            let number = |name| stats.number(&format!("{class}:{name}"));
            Some(number("used_chunks")?.saturating_mul(number("chunk_size")?))
        };
        let classes = stats.0.keys().filter_map(|name| name.strip_suffix(":chunk_size"));
        // The figures are from different moments, so each is capped by the one that contains it.
        let used = classes.filter_map(in_chunks).fold(0, u64::saturating_add).min(allocated_bytes);
        let stored = self.requested_bytes.min(used);
        let dead_item_bytes = self.bytes.saturating_sub(listed_bytes).min(stored);
        Some(Slabs {
            allocated_bytes,
            item_bytes: stored - dead_item_bytes,
            dead_item_bytes,
            rounding_bytes: used - stored,
            unused_bytes: allocated_bytes - used,
        })
    }
}
