//! `stats` and `stats conns`, under memcached's names.

use std::sync::atomic::Ordering::Relaxed;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use super::rows::rows;
use super::snapshot::StatsSnapshot;
use crate::protocol::{MEMCACHED_VERSION, Stats};
use crate::server::Server;
use crate::server::counters::ConnectionEvent;
use crate::server::worker::Peer;
use crate::store::{Clock, Event, SlabEvent};

pub fn general_stats(server: &Server) -> Stats {
    let snapshot = StatsSnapshot::since_reset(server);
    let (usage, removals) = (&snapshot.usage, snapshot.usage.removals);
    let count = |event| snapshot.operations.get(event);
    let total = |event| snapshot.operations.in_all_slabs(event);
    let (watchers, compression) = (&server.store.watchers, &server.store.compression);
    let cpu = getrusage(UsageWho::RUSAGE_SELF).ok();
    let seconds = |time: Option<TimeVal>| time.map(|time| format!("{}.{:06}", time.tv_sec(), time.tv_usec()));
    let mut stats = rows([
        ("pid", &std::process::id()),
        ("uptime", &server.store.clock.now()),
        ("time", &Clock::unix_now()),
        ("version", &MEMCACHED_VERSION),
        ("forecached_version", &env!("CARGO_PKG_VERSION")),
        ("pointer_size", &usize::BITS),
        ("rusage_user", &seconds(cpu.map(|cpu| cpu.user_time())).unwrap_or_default()),
        ("rusage_system", &seconds(cpu.map(|cpu| cpu.system_time())).unwrap_or_default()),
        ("max_connections", &server.connections.limit),
        ("curr_connections", &server.connections.open.len()),
        ("total_connections", &snapshot.count(ConnectionEvent::Accepted)),
        ("rejected_connections", &snapshot.count(ConnectionEvent::Rejected)),
        ("cmd_get", &(total(SlabEvent::GetHit) + count(Event::GetMiss))),
        ("cmd_set", &total(SlabEvent::Set)),
        ("cmd_flush", &count(Event::Flush)),
        ("cmd_touch", &(total(SlabEvent::TouchHit) + count(Event::TouchMiss))),
        ("cmd_meta", &count(Event::Inspect)),
        ("cmd_delete_matching", &count(Event::DeleteMatching)),
        ("get_hits", &total(SlabEvent::GetHit)),
        ("get_misses", &count(Event::GetMiss)),
        ("get_expired", &removals.expired_on_access),
        ("delete_misses", &count(Event::DeleteMiss)),
        ("delete_hits", &total(SlabEvent::DeleteHit)),
        ("delete_matching_items", &count(Event::MatchDeleted)),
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
        ("auth_cmds", &snapshot.count(ConnectionEvent::Login)),
        ("auth_errors", &snapshot.count(ConnectionEvent::FailedLogin)),
        ("idle_kicks", &snapshot.count(ConnectionEvent::IdleTimeout)),
        ("bytes_read", &snapshot.bytes_read),
        ("bytes_written", &snapshot.bytes_written),
        ("limit_maxbytes", &server.store.memory_limit()),
        (
            "accepting_conns",
            &u8::from(!(server.config.extended.waits_at_limit && server.connections.is_full())),
        ),
        ("listen_disabled_num", &snapshot.count(ConnectionEvent::AcceptPaused)),
        ("threads", &server.config.flags.threads),
        ("log_watchers", &watchers.count()),
        ("log_watcher_sent", &watchers.sent.load(Relaxed)),
        ("log_watcher_skipped", &watchers.skipped.load(Relaxed)),
        ("bytes", &usage.item_memory),
        ("hash_bytes", &usage.index_memory),
        ("compressed_items", &usage.savings.items),
        ("compressed_bytes", &usage.savings.stored_bytes),
        ("compress_bytes_saved", &usage.savings.bytes()),
        ("compress_dictionaries", &compression.dictionaries.alive().len()),
        ("compress_backlog", &server.store.compression_backlog(usage).0),
        ("compress_inline", &count(Event::CompressedInline)),
        ("compress_cpu_seconds", &format!("{:.6}", compression.cpu_seconds())),
        ("curr_items", &usage.items),
        ("total_items", &count(Event::Stored)),
        ("expired_unfetched", &removals.expired_unfetched),
        ("evicted_unfetched", &removals.evicted_unfetched),
        ("evictions", &removals.evicted),
        ("reclaimed", &removals.expired),
    ]);
    if let Some(flash) = &server.store.flash {
        stats.extend(super::flash::totals(flash, &snapshot, server.store.memory_limit()));
    }
    if let Some(tls) = &*server.secrets.tls.load() {
        stats.extend(rows([
            ("ssl_handshake_errors", &snapshot.count(ConnectionEvent::FailedHandshake)),
            ("time_since_server_cert_refresh", &tls.loaded.elapsed().as_secs()),
        ]));
    }
    stats
}

pub fn connection_stats(server: &Server) -> Stats {
    let now = server.store.clock.now();
    let describe = |number: u64, peer: &Peer| {
        rows([
            (&format!("{number}:addr"), &peer.address),
            (&format!("{number}:listen_addr"), &peer.listener),
            (&format!("{number}:state"), &peer.state()),
            (&format!("{number}:secs_since_last_cmd"), &peer.idle_for(now)),
        ])
    };
    let mut stats = Stats::new();
    for (number, address) in server.connections.listeners.lock().iter().enumerate() {
        stats.extend(rows([
            (&format!("{number}:addr"), address),
            (&format!("{number}:state"), &"conn_listening"),
        ]));
    }

    stats.extend(server.connections.open.iter().flat_map(|entry| describe(*entry.key(), entry.value())));
    stats
}
