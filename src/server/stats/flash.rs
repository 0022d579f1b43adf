//! The flash tier's statistics, under the names of memcached's extstore.

use super::rows::rows;
use super::snapshot::StatsSnapshot;
use crate::protocol::Stats;
use crate::store::Event;
use crate::store::flash::{Fault, Flash, Segment};

/// Its part of `stats`.
pub fn totals(flash: &Flash, snapshot: &StatsSnapshot, memory_limit: usize) -> Stats {
    let (segments, counters, count) =
        (&flash.segments, &flash.counters, |event| snapshot.operations.get(event));
    let (in_use, live) = (segments.in_use(), segments.live_bytes());
    let pressure = 100.0 * flash.memory_pressure(snapshot.usage.memory(), memory_limit);
    rows([
        ("extstore_memory_pressure", &format!("{pressure:.2}")),
        ("get_extstore", &(count(Event::FlashHit) + count(Event::FlashMiss))),
        ("recache_from_extstore", &count(Event::Promotion)),
        ("miss_from_extstore", &count(Event::FlashMiss)),
        ("badcrc_from_extstore", &counters.faults(Fault::Checksum)),
        // A read is never abandoned or refused for memory, and there is one kind of compaction.
        ("get_aborted_extstore", &0),
        ("get_oom_extstore", &0),
        ("extstore_compact_skipped", &0),
        ("extstore_compact_lost", &counters.lost_items.get()),
        ("extstore_compact_rescues", &counters.rewritten_items.get()),
        ("extstore_page_allocs", &counters.opened_segments.get()),
        ("extstore_page_evictions", &counters.evicted_segments.get()),
        ("extstore_page_reclaims", &counters.compacted_segments.get()),
        ("extstore_pages_free", &(segments.all.len() - in_use)),
        ("extstore_pages_used", &in_use),
        ("extstore_objects_evicted", &counters.evicted_items.get()),
        ("extstore_objects_read", &counters.read_seconds.get_sample_count()),
        ("extstore_objects_written", &counters.written_items.get()),
        ("extstore_objects_used", &snapshot.usage.flash_items),
        ("extstore_bytes_evicted", &counters.evicted_bytes.get()),
        ("extstore_bytes_written", &counters.written_bytes.get()),
        ("extstore_bytes_read", &counters.read_bytes.get()),
        ("extstore_bytes_used", &live),
        ("extstore_bytes_fragmented", &(in_use as u64 * segments.size).saturating_sub(live)),
        ("extstore_limit_maxbytes", &segments.capacity()),
        ("extstore_io_queue", &flash.reads_in_flight()),
    ])
}

/// Its part of `stats settings`.
pub fn settings(flash: &Flash) -> Stats {
    rows([
        ("ext_item_size", &flash.tunables.item_size.get()),
        ("ext_item_age", &flash.tunables.item_age.get()),
        ("ext_recache_rate", &flash.tunables.recache_rate.get()),
        ("ext_wbuf_size", &flash.write_buffer),
        ("ext_page_size", &flash.segments.size),
        ("flash_write_limit", &flash.write_limit.unwrap_or(0)),
    ])
}

/// `stats extstore`
pub fn segments(flash: &Flash) -> Stats {
    let describe = |(number, segment): (usize, &Segment)| {
        rows([
            (&format!("{number}:version"), &segment.generation()),
            (&format!("{number}:bytes"), &segment.live_bytes()),
            (&format!("{number}:bucket"), &0),
            (&format!("{number}:free_bucket"), &0),
        ])
    };
    flash.segments.all.iter().enumerate().flat_map(describe).collect()
}
