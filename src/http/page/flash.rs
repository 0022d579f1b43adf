//! The status page's section on the flash tier.

use prometheus::core::Metric;

use crate::html::{bar, bytes, count, percent, table};
use crate::server::StatsSnapshot;
use crate::store::flash::{Fault, Flash};
use crate::store::{Event, Seconds, SlabEvent};

pub fn render(flash: &Flash, stats: &StatsSnapshot, uptime: Seconds) -> String {
    let (counters, capacity) = (&flash.counters, flash.segments.capacity() as f64);
    let hits = [SlabEvent::GetHit, SlabEvent::TouchHit].map(|event| stats.operations.in_all_slabs(event));
    let from_flash = stats.operations.get(Event::FlashHit) as f64 / hits.iter().sum::<u64>() as f64;
    let (live, written) = (flash.segments.live_bytes() as f64, counters.written_bytes.get() as f64);
    let rows = [
        ("hits from memory", percent(1.0 - from_flash)),
        ("hits from flash", percent(from_flash)),
        ("half of reads take under", read_time(flash, 0.5)),
        ("99% take under", read_time(flash, 0.99)),
        ("items", count(stats.usage.flash_items as u64)),
        ("space in use", bar(live / capacity)),
        ("written", bytes(written)),
        ("drive writes per day", format!("{:.2}", written / capacity * 86_400.0 / f64::from(uptime.max(1)))),
        ("errors", count(Fault::ALL.map(|fault| counters.faults(fault)).iter().sum())),
    ];
    table(
        [&bytes(capacity), if flash.is_stalled() { "stalled" } else { "" }],
        rows.map(|(name, value)| [name.into(), value]),
    )
}

/// The bound of the histogram's bucket that holds the quantile.
fn read_time(flash: &Flash, quantile: f64) -> String {
    let metric = flash.counters.read_seconds.metric();
    let histogram = metric.get_histogram();
    let wanted = (quantile * histogram.get_sample_count() as f64).max(1.0);
    let bucket = histogram.get_bucket().iter().find(|bucket| bucket.cumulative_count() as f64 >= wanted);
    bucket.map_or("–".into(), |bucket| format!("{:.2} ms", 1e3 * bucket.upper_bound()))
}
