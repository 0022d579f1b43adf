//! Sockets and threads around the store.
//!
//! ```text
//! main              accepts connections, serves HTTP, waits for a signal
//!   └─▶ worker × N  each reads, executes and replies on its connections ─▶ shards, under their locks
//! maintenance       reclaims expired items and idle pages ───────────────▶ shards
//! learner           takes samples from the shards, and publishes models to them
//! families          takes sampled keys from the shards, and publishes key templates to them
//! compressor × N    compress cold values in place ───────────────────────▶ shards
//! flash-writer × N  move cold values to flash ───────────────────────────▶ shards
//! flash-reclaimer   frees segments of the flash ─────────────────────────▶ shards
//! warm-link × N     fetch from the servers that this one takes over from ─▶ shards
//! warm-copier × N   list their keys, for the links to copy
//! warm-purger × N   list their keys after a `delete_matching`, for the links to delete
//! insight           takes samples from the shards, for the status page and the metrics
//! ```
//!
//! A connection is accepted in [`net`], admitted in [`dispatch`], and served in [`worker`]. [`Server`] is
//! the state that they share. Maintenance, compression and flash are the tasks in [`background`].

mod auth;
mod background;
mod cluster;
mod command_log;
mod counters;
mod dispatch;
mod eviction;
mod host;
mod net;
pub mod process;
mod reload;
#[cfg(test)]
mod simulation;
mod stats;
mod temp_path;
mod threads;
pub mod upgrade;
mod warm_up;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use auth::Secrets;
pub use counters::{ConnectionEvent, LATENCY_BUCKETS, latency_bound};
pub use dispatch::spawn_acceptor;
pub use net::{ACCEPT_RETRY, Listener, bind_tcp, listen, write_port_file};
pub use stats::StatsSnapshot;
pub use threads::Threads;
pub use warm_up::{LIST_ENTRY_BYTES, LIST_SHARE, Report as WarmUpReport};

use crate::config::Config;
use crate::family::{Families, RetentionRules};
use crate::inherited::Inherited;
use crate::insight::{Curve, Insight};
use crate::learn::Runtime;
use crate::memory;
use crate::store::flash::{self, Flash};
use crate::store::warm_up::WarmUp;
use crate::store::{Features, Maintenance, Store, Usage};
use background::HealthReport;
use cluster::Cluster;
use command_log::CommandLog;
use counters::WorkerCounters;
use eviction::ActivePolicy;
use upgrade::Predecessor;
use worker::ConnectionRegistry;

/// The insight thread's CPU budget, in cores. It needs this much only while recording a trace.
const INSIGHT_CPU: f64 = 0.5;
/// That of the thread that learns key templates.
const FAMILIES_CPU: f64 = 0.02;

/// The state shared by all threads.
pub struct Server {
    pub config: Config,
    pub store: Store,
    pub eviction: ArcSwap<ActivePolicy>,
    pub insight: Option<Insight>,
    pub connections: ConnectionRegistry,
    pub secrets: Secrets,
    pub health: HealthReport,
    pub warm_up: warm_up::Status,
    /// Notified when a client asks the server to stop.
    pub shutdown: Notify,
    pub command_log: CommandLog,
    cluster: Cluster,
    /// One for each worker.
    counters: Box<[WorkerCounters]>,
    /// The baseline taken at the last `stats reset`. The counters themselves are never reset, since
    /// Prometheus needs them monotonic.
    stats_baseline: Mutex<Option<StatsSnapshot>>,
}

fn reserve_memory(config: &Config) {
    let limit = config.flags.memory_limit;
    // A flush frees the old items a moment after it admits new ones.
    let granted = memory::reserve_pages(
        limit + limit / 16 + config.buffer_limit(),
        config.flags.max_item_size,
        config.flags.threads,
    );
    if granted < limit {
        tracing::warn!(
            "the system grants only {} MiB of address space, so the cache will stay under -m: see `ulimit -v`",
            granted >> 20
        );
    }
}

fn open_flash(
    config: &Config,
    inherited: &mut Inherited,
    segment_size: Option<u64>,
) -> anyhow::Result<Option<Arc<Flash>>> {
    let mut options = config.flash_options();
    let devices = flash::open_all(&mut options, config.flags.max_item_size, inherited, segment_size)?;
    if devices.is_empty() {
        return Ok(None);
    }
    let flash = Flash::new(devices, &options, config.flags.memory_limit, config.flags.max_item_size)?;
    tracing::info!(
        "flash: {} MiB in segments of {} KiB, {}",
        flash.segments.capacity() >> 20,
        flash.segments.size >> 10,
        if flash.is_direct() { "with direct I/O" } else { "through the page cache" }
    );
    Ok(Some(flash))
}

impl Server {
    /// It serves nobody, and stays within its limit only loosely, until [`Threads::start`].
    pub fn new(
        config: Config,
        secrets: Secrets,
        inherited: &mut Inherited,
        predecessor: Option<&Predecessor>,
    ) -> anyhow::Result<(Arc<Self>, Maintenance)> {
        reserve_memory(&config);
        let (shards, flash) = (
            config.limits().shards(),
            open_flash(&config, inherited, predecessor.and_then(Predecessor::flash_segment_size))?,
        );
        Self::assemble(config, secrets, shards, flash, predecessor.is_some(), Runtime::background)
    }

    /// `runtime` hosts a learner with the given CPU budget.
    fn assemble(
        config: Config,
        secrets: Secrets,
        shards: usize,
        flash: Option<Arc<Flash>>,
        is_upgrade: bool,
        runtime: fn(f64) -> Runtime,
    ) -> anyhow::Result<(Arc<Self>, Maintenance)> {
        let flags = &config.flags;
        let (eviction, factory) = ActivePolicy::start(&config, shards, runtime(flags.learner_cpu))?;
        let start_insight = || {
            Insight::start(
                runtime(INSIGHT_CPU).named("insight"),
                eviction.policy,
                &config.policy_settings(),
                flags.memory_limit,
            )
        };
        let (insight, listener) = (!flags.no_insight).then(start_insight).transpose()?.unzip();
        let families = Families::start(
            runtime(FAMILIES_CPU).named("families"),
            RetentionRules::new(&flags.keep, &flags.refillable)?,
        )?;
        let features = Features {
            listener: listener.as_ref(),
            flash: flash.clone(),
            plain_keys: config.uncompressed_keys()?,
            warm_up: WarmUp::new(
                flags.warm_from.iter().map(ToString::to_string).collect(),
                is_upgrade,
                flags.warm_timeout,
                flags.memory_limit,
            ),
        };
        let (store, maintenance) = Store::new(config.limits(), shards, factory, families, features);
        if let Some(insight) = &insight {
            insight.report().families.follow(&store.families);
        }
        if let Some(delimiter) = flags.prefix_delimiter {
            store.detail.set_delimiter(delimiter);
            store.detail.turn(true);
        }
        tracing::info!(
            "forecached {}: policy {}, {} MiB in {shards} shards, {} threads",
            env!("CARGO_PKG_VERSION"),
            flags.policy,
            flags.memory_limit >> 20,
            flags.threads
        );
        let cluster = Cluster::start(&flags.cluster_nodes)?;
        let server = Arc::new(Self {
            warm_up: warm_up::Status::new(store.warm_up.sources.len()),
            store,
            eviction: ArcSwap::from_pointee(eviction),
            insight,
            secrets,
            health: HealthReport::default(),
            shutdown: Notify::new(),
            command_log: CommandLog::default(),
            cluster,
            connections: ConnectionRegistry::new(flags.conn_limit, config.buffer_limit(), flash),
            counters: (0..flags.threads).map(|_| WorkerCounters::default()).collect(),
            stats_baseline: Mutex::new(None),
            config,
        });
        Ok((server, maintenance))
    }

    /// Does nothing if the policy settings are unchanged. On error, the old policy stays active.
    pub fn change_policy(&self, config: &Config) -> anyhow::Result<()> {
        let old = self.eviction.load_full();
        if old.matches(config) {
            return Ok(());
        }
        let (new, factory) =
            ActivePolicy::start(config, self.store.shards(), Runtime::background(config.flags.learner_cpu))?;
        if new.policy.name == old.policy.name {
            new.import_model(old.policy.name, &old.export_model());
        }
        if let Some(insight) = &self.insight {
            let curve = Curve::new(new.policy, &config.policy_settings(), self.store.memory_limit() as u64)?;
            let current = &mut insight.report().curve;
            let earlier = std::mem::replace(current, curve);
            current.warm_from(earlier);
        }
        self.store.change_policy(factory);
        tracing::info!("the policy is now {}", new.policy.name);
        self.eviction.store(Arc::new(new));
        Ok(())
    }

    /// The memory that counts against the limit, by purpose.
    pub fn memory_by_purpose(&self, usage: &Usage) -> Vec<(&'static str, usize)> {
        let learner = self.eviction.load().learner.memory() + self.store.families.runtime.memory();
        let purposes = [
            ("items", usage.item_memory),
            ("index", usage.index_memory),
            ("policy", usage.policy_memory),
            ("learner", learner),
            ("uploads", usage.upload_memory),
            ("compression", self.store.compression.memory()),
        ];
        let flash = self.store.flash.as_ref().map(|flash| ("flash", flash.memory()));
        let warm_up = Some(("warm-up", self.store.warm_up.memory() + self.warm_up.memory()))
            .filter(|&(_, used)| used > 0);
        purposes.into_iter().chain(flash).chain(warm_up).collect()
    }
}
