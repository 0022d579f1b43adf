//! What the flash tier counts. `/metrics` exports these as they are, and `stats` under memcached's names.

use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, Result, exponential_buckets,
};

#[derive(Clone, Copy)]
pub enum Fault {
    Read,
    Write,
    Checksum,
    Timeout,
}

impl Fault {
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Checksum, Self::Timeout];

    fn label(self) -> [&'static str; 1] {
        [["read", "write", "checksum", "timeout"][self as usize]]
    }
}

pub struct FlashCounters {
    pub registry: Registry,
    pub read_seconds: Histogram,
    pub read_bytes: IntCounter,
    pub written_items: IntCounter,
    pub written_bytes: IntCounter,
    pub rewritten_items: IntCounter,
    pub rejected_items: IntCounter,
    pub evicted_items: IntCounter,
    pub evicted_bytes: IntCounter,
    pub lost_items: IntCounter,
    pub opened_segments: IntCounter,
    pub compacted_segments: IntCounter,
    pub evicted_segments: IntCounter,
    faults: IntCounterVec,
}

impl FlashCounters {
    pub(super) fn new() -> Result<Self> {
        let registry = Registry::new_custom(Some("forecached_flash".into()), None)?;
        let counter = |name, help| {
            let counter = IntCounter::new(name, help)?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        let latency = HistogramOpts::new("read_duration_seconds", "Time to read a value from flash.");
        let read_seconds = Histogram::with_opts(latency.buckets(exponential_buckets(16e-6, 2.0, 17)?))?;
        let faults = IntCounterVec::new(
            Opts::new("errors_total", "Reads and writes that failed, by cause."),
            &["cause"],
        )?;
        for fault in Fault::ALL {
            faults.with_label_values(&fault.label());
        }
        registry.register(Box::new(read_seconds.clone()))?;
        registry.register(Box::new(faults.clone()))?;
        Ok(Self {
            read_bytes: counter("read_bytes_total", "Bytes of the records read for clients.")?,
            written_items: counter("written_items_total", "Records written, rewrites included.")?,
            written_bytes: counter("written_bytes_total", "Bytes written, with rewrites and padding.")?,
            rewritten_items: counter("rewritten_items_total", "Records rewritten to reclaim their segment.")?,
            rejected_items: counter(
                "rejected_items_total",
                "Items evicted from memory as not worth a write.",
            )?,
            evicted_items: counter("evicted_items_total", "Items evicted from flash.")?,
            evicted_bytes: counter("evicted_bytes_total", "Bytes of their records.")?,
            lost_items: counter("lost_items_total", "Items whose record could not be read or rewritten.")?,
            opened_segments: counter("opened_segments_total", "Segments that writing has begun in.")?,
            compacted_segments: counter(
                "compacted_segments_total",
                "Segments reclaimed with all their items kept.",
            )?,
            evicted_segments: counter(
                "evicted_segments_total",
                "Segments reclaimed with only the better items kept.",
            )?,
            read_seconds,
            faults,
            registry,
        })
    }

    pub(super) fn count(&self, fault: Fault) {
        self.faults.with_label_values(&fault.label()).inc();
    }

    pub fn faults(&self, fault: Fault) -> u64 {
        self.faults.with_label_values(&fault.label()).get()
    }
}
