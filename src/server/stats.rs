//! `stats` and `stats conns`, under memcached's names.

use std::fmt::Display;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use super::{ConnectionEvent, Server, StatsSnapshot};
use crate::protocol::{MEMCACHED_VERSION, Stats};
use crate::store::{Clock, Event, SlabEvent};

pub(super) fn rows<const N: usize>(rows: [(&str, &dyn Display); N]) -> Stats {
    rows.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

impl Server {
    pub(super) fn snapshot_since_reset(&self) -> StatsSnapshot {
        let stats_baseline = self.stats_baseline.lock();
        stats_baseline.iter().fold(self.stats(), StatsSnapshot::since)
    }

    pub(super) fn general_stats(&self) -> Stats {
        let stats = self.snapshot_since_reset();
        let (usage, losses) = (&stats.usage, stats.usage.losses);
        let count = |event| stats.operations.get(event);
        let total = |event| stats.operations.in_all_slabs(event);
        let cpu = getrusage(UsageWho::RUSAGE_SELF).ok();
        let seconds =
            |time: Option<TimeVal>| time.map(|time| format!("{}.{:06}", time.tv_sec(), time.tv_usec()));
        let mut stats = rows([
            ("pid", &std::process::id()),
            ("uptime", &self.store.clock.now()),
            ("time", &Clock::unix_now()),
            ("version", &MEMCACHED_VERSION),
            ("forecached_version", &env!("CARGO_PKG_VERSION")),
            ("pointer_size", &usize::BITS),
            ("rusage_user", &seconds(cpu.map(|cpu| cpu.user_time())).unwrap_or_default()),
            ("rusage_system", &seconds(cpu.map(|cpu| cpu.system_time())).unwrap_or_default()),
            ("max_connections", &self.connections.limit),
            ("curr_connections", &self.connections.open.len()),
            ("total_connections", &stats.count(ConnectionEvent::Accepted)),
            ("rejected_connections", &stats.count(ConnectionEvent::Rejected)),
            ("cmd_get", &(total(SlabEvent::GetHit) + count(Event::GetMiss))),
            ("cmd_set", &total(SlabEvent::Set)),
            ("cmd_flush", &count(Event::Flush)),
            ("cmd_touch", &(total(SlabEvent::TouchHit) + count(Event::TouchMiss))),
            ("cmd_meta", &count(Event::Inspect)),
            ("get_hits", &total(SlabEvent::GetHit)),
            ("get_misses", &count(Event::GetMiss)),
            ("get_expired", &losses.met_expired),
            ("delete_misses", &count(Event::DeleteMiss)),
            ("delete_hits", &total(SlabEvent::DeleteHit)),
            ("incr_misses", &count(Event::IncrMiss)),
            ("incr_hits", &total(SlabEvent::IncrHit)),
            ("decr_misses", &count(Event::DecrMiss)),
            ("decr_hits", &total(SlabEvent::DecrHit)),
            ("cas_misses", &count(Event::CasMiss)),
            ("cas_hits", &total(SlabEvent::CasHit)),
            ("cas_badval", &total(SlabEvent::CasBadValue)),
            ("touch_hits", &total(SlabEvent::TouchHit)),
            ("touch_misses", &count(Event::TouchMiss)),
            ("store_too_large", &count(Event::TooLarge)),
            ("store_no_memory", &count(Event::NoMemory)),
            ("auth_cmds", &stats.count(ConnectionEvent::Login)),
            ("auth_errors", &stats.count(ConnectionEvent::FailedLogin)),
            ("idle_kicks", &stats.count(ConnectionEvent::IdleTimeout)),
            ("bytes_read", &stats.bytes_read),
            ("bytes_written", &stats.bytes_written),
            ("limit_maxbytes", &self.store.memory_limit()),
            (
                "accepting_conns",
                &u8::from(!(self.config.extended.waits_at_limit && self.connections.is_full())),
            ),
            ("listen_disabled_num", &stats.count(ConnectionEvent::AcceptPaused)),
            ("threads", &self.config.flags.threads),
            ("bytes", &usage.item_memory),
            ("hash_bytes", &usage.index_memory),
            ("curr_items", &usage.items),
            ("total_items", &count(Event::Stored)),
            ("expired_unfetched", &losses.expired_unfetched),
            ("evicted_unfetched", &losses.evicted_unfetched),
            ("evictions", &losses.evicted),
            ("reclaimed", &losses.expired),
        ]);
        if let Some(tls) = &*self.secrets.tls.load() {
            stats.extend(rows([
                ("ssl_handshake_errors", &stats.count(ConnectionEvent::FailedHandshake)),
                ("time_since_server_cert_refresh", &tls.loaded.elapsed().as_secs()),
            ]));
        }
        stats
    }

    pub(super) fn connection_stats(&self) -> Stats {
        let now = self.store.clock.now();
        let describe = |number: u64, peer: &super::connections::Peer| {
            rows([
                (&format!("{number}:addr"), &peer.address),
                (&format!("{number}:listen_addr"), &peer.listener),
                (&format!("{number}:state"), &peer.state()),
                (&format!("{number}:secs_since_last_cmd"), &peer.idle_for(now)),
            ])
        };
        let mut stats = Stats::new();
        for (number, address) in self.connections.listeners.lock().iter().enumerate() {
            stats.extend(rows([
                (&format!("{number}:addr"), address),
                (&format!("{number}:state"), &"conn_listening"),
            ]));
        }
        let listeners = stats.len() as u64 / 2;
        stats.extend(
            self.connections.open.iter().flat_map(|entry| describe(listeners + entry.key(), entry.value())),
        );
        stats
    }
}
