//! `stats items`, `slabs` and `sizes`. Size classes stand in for memcached's slab classes.

use super::rows::rows;
use super::snapshot::StatsSnapshot;

use crate::protocol::Stats;
use crate::server::Server;
use crate::store::SlabEvent;

/// The unit of memcached's `total_pages`.
const SLAB_PAGE: usize = 1 << 20;

const EVENTS: [(&str, SlabEvent); 8] = [
    ("get_hits", SlabEvent::GetHit),
    ("cmd_set", SlabEvent::Set),
    ("delete_hits", SlabEvent::DeleteHit),
    ("incr_hits", SlabEvent::IncrHit),
    ("decr_hits", SlabEvent::DecrHit),
    ("cas_hits", SlabEvent::CasHit),
    ("cas_badval", SlabEvent::CasBadValue),
    ("touch_hits", SlabEvent::TouchHit),
];

fn with_prefix(prefix: String, stats: Stats) -> impl Iterator<Item = (String, String)> {
    stats.into_iter().map(move |(name, value)| (format!("{prefix}:{name}"), value))
}

pub fn item_stats(server: &Server) -> Stats {
    let (mut stats, removals) = (Stats::new(), StatsSnapshot::since_reset(server).usage.removals_by_slab);
    for (id, slab) in server
        .store
        .slabs()
        .iter()
        .enumerate()
        .filter(|&(id, slab)| slab.items > 0 || removals[id].out_of_memory > 0)
    {
        let fields = rows([
            ("number", &slab.items),
            ("age", &slab.age),
            ("mem_requested", &slab.bytes),
            ("evicted", &removals[id].evicted),
            ("evicted_nonzero", &removals[id].evicted_with_ttl),
            ("evicted_time", &removals[id].last_evicted_idle),
            ("outofmemory", &removals[id].out_of_memory),
            ("reclaimed", &removals[id].expired),
            ("expired_unfetched", &removals[id].expired_unfetched),
            ("evicted_unfetched", &removals[id].evicted_unfetched),
        ]);
        stats.extend(with_prefix(format!("items:{id}"), fields));
    }
    stats
}

pub fn slab_stats(server: &Server) -> Stats {
    let (mut stats, slabs) = (Stats::new(), server.store.slabs());
    let operations = StatsSnapshot::since_reset(server).operations;
    let mut active = 0;
    for (id, slab) in slabs.iter().enumerate().skip(1) {
        // An emptied slab stays listed, because exporters sum the per-slab command counters.
        if slab.items == 0 && operations.in_slab(id, SlabEvent::Set) == 0 {
            continue;
        }
        let mut fields = rows([
            ("chunk_size", &slab.chunk_size),
            ("chunks_per_page", &(SLAB_PAGE / slab.chunk_size.max(1)).max(1)),
            ("total_pages", &slab.bytes.div_ceil(SLAB_PAGE)),
            ("total_chunks", &slab.items),
            ("used_chunks", &slab.items),
            // Size classes are compacted, so they have no free chunks.
            ("free_chunks", &0),
            ("free_chunks_end", &0),
        ]);
        fields.extend(EVENTS.map(|(name, event)| (name.into(), operations.in_slab(id, event).to_string())));
        stats.extend(with_prefix(id.to_string(), fields));
        active += 1;
    }
    let bytes: usize = slabs.iter().map(|slab| slab.bytes).sum();
    stats.extend(rows([("active_slabs", &active), ("total_malloced", &bytes)]));
    stats
}

pub fn size_stats(server: &Server) -> Stats {
    server.store.sizes(32).iter().map(|(size, count)| (size.to_string(), count.to_string())).collect()
}
