//! Prometheus metrics. Per-worker counters are summed at scrape time, so no two threads write to one counter.

mod insight;

use std::sync::atomic::Ordering::Relaxed;

use prometheus::proto::{Bucket, Histogram, Metric, MetricFamily, MetricType};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::server::{ConnectionEvent, LATENCY_BUCKETS, Server, StatsSnapshot, WarmUpReport, latency_bound};
use crate::store::flash::Flash;
use crate::store::{Event, SlabEvent};

struct Scrape(Registry);

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("forecached")
}

impl Scrape {
    /// Each row holds the label values and the sample.
    fn counters<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([&'a str; N], u64)>,
    ) -> Result<()> {
        self.sums(name, help, labels, rows.into_iter().map(|(labels, count)| (labels, count as f64)))
    }

    /// Counters that need not be whole.
    fn sums<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> Result<()> {
        let family = CounterVec::new(options(name, help), &labels)?;
        for (labels, value) in rows {
            family.with_label_values(&labels).inc_by(value);
        }
        self.0.register(Box::new(family))
    }

    fn gauges<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> Result<()> {
        let family = GaugeVec::new(options(name, help), &labels)?;
        for (labels, value) in rows {
            family.with_label_values(&labels).set(value);
        }
        self.0.register(Box::new(family))
    }

    fn counter(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.counters(name, help, [], [([], value)])
    }

    fn gauge(&self, name: &str, help: &str, value: usize) -> Result<()> {
        self.gauges(name, help, [], [([], value as f64)])
    }
}

pub fn render(server: &Server) -> Result<String> {
    let (scrape, stats) = (Scrape(Registry::new()), StatsSnapshot::take(server));
    add_requests(&scrape, &stats)?;
    add_contents(&scrape, &stats, server)?;
    add_compression(&scrape, &stats, server)?;
    add_connections(&scrape, &stats, server)?;
    add_health(&scrape, server)?;
    add_warm_up(&scrape, &server.warm_up_reports().collect::<Vec<_>>())?;
    if let Some(flash) = &server.store.flash {
        add_flash(&scrape, &stats, flash)?;
    }
    if let Some(insight) = &server.insight {
        insight::add(&scrape, insight, server)?;
    }
    let eviction = server.eviction.load();
    let labels = [env!("CARGO_PKG_VERSION"), eviction.policy.name];
    scrape.gauges("info", "The version and the policy.", ["version", "policy"], [(labels, 1.0)])?;
    scrape.gauge("uptime_seconds", "Time since the start.", server.store.clock.now() as usize)?;
    let flash = server.store.flash.as_ref().map(|flash| flash.counters.registry.gather());
    let families = [
        scrape.0.gather(),
        flash.unwrap_or_default(),
        vec![latency(&stats)],
        eviction.learner.registry().gather(),
    ];
    TextEncoder::new().encode_to_string(&families.concat())
}

fn add_requests(scrape: &Scrape, stats: &StatsSnapshot) -> Result<()> {
    let count = |event| stats.operations.get(event);
    let total = |event| stats.operations.in_all_slabs(event);
    scrape.counter("get_hits_total", "Keys that a get found.", total(SlabEvent::GetHit))?;
    scrape.counter("get_misses_total", "Keys that a get did not find.", count(Event::GetMiss))?;
    scrape.counter("get_hit_bytes_total", "Bytes of the values that gets found.", count(Event::BytesHit))?;
    let commands = [
        (["get"], total(SlabEvent::GetHit) + count(Event::GetMiss)),
        (["set"], total(SlabEvent::Set) + count(Event::TooLarge) + count(Event::NoMemory)),
        (["touch"], total(SlabEvent::TouchHit) + count(Event::TouchMiss)),
        (["delete"], total(SlabEvent::DeleteHit) + count(Event::DeleteMiss)),
        (["incr"], total(SlabEvent::IncrHit) + count(Event::IncrMiss)),
        (["decr"], total(SlabEvent::DecrHit) + count(Event::DecrMiss)),
        (["flush"], count(Event::Flush)),
    ];
    scrape.counters("commands_total", "Commands, counted once for each key.", ["command"], commands)
}

fn add_contents(scrape: &Scrape, StatsSnapshot { usage, .. }: &StatsSnapshot, server: &Server) -> Result<()> {
    scrape.gauge("items", "Items in the cache.", usage.items)?;
    scrape.counter("evictions_total", "Live items removed to make room.", usage.removals.evicted)?;
    scrape.counter(
        "state_evictions_total",
        "Those among them that the policy treats as state.",
        usage.removals.evicted_state,
    )?;
    scrape.counter(
        "expirations_total",
        "Items removed because their time had passed.",
        usage.removals.expired,
    )?;
    scrape.gauge(
        "memory_limit_bytes",
        "The bound on all uses of memory together.",
        server.store.memory_limit(),
    )?;
    scrape.gauges(
        "memory_bytes",
        "Memory in use, by purpose.",
        ["purpose"],
        server.memory_by_purpose(usage).into_iter().map(|(purpose, used)| ([purpose], used as f64)),
    )
}

fn add_compression(
    scrape: &Scrape,
    StatsSnapshot { usage, operations, .. }: &StatsSnapshot,
    server: &Server,
) -> Result<()> {
    let compression = &server.store.compression;
    scrape.gauge("compressed_items", "Items whose values are stored compressed.", usage.savings.items)?;
    scrape.gauge("compressed_bytes", "The stored length of those values.", usage.savings.stored_bytes)?;
    scrape.gauge("compress_saved_bytes", "Their plain length, less that.", usage.savings.bytes())?;
    scrape.gauge("compress_dictionaries", "Dictionaries in use.", compression.dictionaries.alive().len())?;
    let (items, bytes) = server.store.compression_backlog(usage);
    scrape.gauge("compress_backlog_items", "Plain items that wait for a compressor.", items)?;
    scrape.gauge("compress_backlog_bytes", "The memory of those items.", bytes)?;
    scrape.counter(
        "compress_inline_total",
        "Values that writes compressed instead of evicting, because the compressors were behind.",
        operations.get(Event::CompressedInline),
    )?;
    scrape.sums(
        "compress_cpu_seconds_total",
        "CPU time of the compressors.",
        [],
        [([], compression.cpu_seconds())],
    )
}

fn add_warm_up(scrape: &Scrape, reports: &[WarmUpReport]) -> Result<()> {
    let Some(first) = reports.first() else { return Ok(()) };
    let states = reports.iter().map(|report| ([report.name, report.state], 1.0));
    scrape.gauges(
        "warm_source_info",
        "The state of each source of a warm-up.",
        ["source", "state"],
        states,
    )?;
    let gauge = |name, help, value: fn(&WarmUpReport) -> u64| {
        scrape.gauges(
            name,
            help,
            ["source"],
            reports.iter().map(|report| ([report.name], value(report) as f64)),
        )
    };
    gauge("warm_can_switch_off", "1 once the source is no longer needed.", |report| {
        report.can_switch_off.into()
    })?;
    gauge("warm_items_left", "Items that have yet to be copied.", |report| report.items_left)?;
    first.counts.iter().enumerate().try_for_each(|(index, (name, help, _))| {
        let rows = reports.iter().map(|report| ([report.name], report.counts[index].2));
        scrape.counters(&format!("warm_{name}_total"), help, ["source"], rows)
    })
}

fn add_flash(scrape: &Scrape, stats: &StatsSnapshot, flash: &Flash) -> Result<()> {
    let count = |event| stats.operations.get(event);
    scrape.counter("flash_hits_total", "Requests that used a value from flash.", count(Event::FlashHit))?;
    scrape.counter(
        "flash_misses_total",
        "Requests whose value could not be read.",
        count(Event::FlashMiss),
    )?;
    scrape.counter("flash_promotions_total", "Values that returned to memory.", count(Event::Promotion))?;
    scrape.gauge("flash_items", "Items whose values are on flash.", stats.usage.flash_items)?;
    scrape.gauge("flash_live_bytes", "The length of their records.", flash.segments.live_bytes() as usize)?;
    scrape.gauge("flash_limit_bytes", "The size of the flash files.", flash.segments.capacity() as usize)?;
    scrape.gauge("flash_stalled", "Whether a read or a write has stalled.", flash.is_stalled().into())
}

fn add_health(scrape: &Scrape, server: &Server) -> Result<()> {
    let threads = server.health.threads();
    let up = threads.iter().map(|thread| ([&*thread.name], f64::from(thread.fault().is_none())));
    scrape.gauges(
        "thread_up",
        "1 while a thread works, and 0 while it is stuck or restarting.",
        ["thread"],
        up,
    )?;
    let panics = threads.iter().map(|thread| ([&*thread.name], thread.panics.load(Relaxed)));
    scrape.counters("thread_panics_total", "Panics after which a task was restarted.", ["thread"], panics)?;
    scrape.counter("shard_resets_total", "Shards emptied after a panic.", server.store.shard_resets())
}

fn add_connections(scrape: &Scrape, stats: &StatsSnapshot, server: &Server) -> Result<()> {
    scrape.gauge("connections", "Open connections.", server.connections.open.len())?;
    scrape.gauge("connections_limit", "The most connections at once.", server.connections.limit)?;
    scrape.counter(
        "connections_accepted_total",
        "Connections accepted.",
        stats.count(ConnectionEvent::Accepted),
    )?;
    scrape.counter(
        "connections_rejected_total",
        "Connections turned away at the limit.",
        stats.count(ConnectionEvent::Rejected),
    )?;
    scrape.counter(
        "login_failures_total",
        "Logins that were refused.",
        stats.count(ConnectionEvent::FailedLogin),
    )?;
    let handshakes = stats.count(ConnectionEvent::FailedHandshake);
    scrape.counter("tls_handshake_failures_total", "TLS handshakes that failed or timed out.", handshakes)?;
    scrape.counter(
        "connections_shed_total",
        "Connections closed, and uploads refused, at the limit on buffers.",
        stats.count(ConnectionEvent::Shed),
    )?;
    scrape.gauge(
        "buffer_bytes",
        "What connections hold of requests and replies.",
        server.connections.budget.used(),
    )?;
    scrape.gauge("buffer_limit_bytes", "The bound on that.", server.connections.budget.limit)?;
    scrape.counter("read_bytes_total", "Bytes read from clients.", stats.bytes_read)?;
    scrape.counter("written_bytes_total", "Bytes written to clients.", stats.bytes_written)
}

fn latency(stats: &StatsSnapshot) -> MetricFamily {
    let bucket = |number: usize| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(latency_bound(number).as_secs_f64());
        bucket.set_cumulative_count(stats.latency[..=number].iter().sum());
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket((0..LATENCY_BUCKETS - 1).map(bucket).collect());
    histogram.set_sample_count(stats.latency.iter().sum());
    histogram.set_sample_sum(stats.latency_sum.as_secs_f64());
    let mut metric = Metric::default();
    metric.set_histogram(histogram);
    let mut family = MetricFamily::default();
    family.set_name("forecached_request_duration_seconds".into());
    family.set_help("Time to answer what one read brought: a request, or a pipelined batch.".into());
    family.set_field_type(MetricType::HISTOGRAM);
    family.set_metric(vec![metric]);
    family
}
