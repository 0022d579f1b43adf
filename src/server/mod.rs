//! Sockets and threads around the store.
//!
//! ```text
//! main          accepts connections, serves HTTP, waits for a signal
//!   └─▶ worker × N   each reads, answers and writes its own connections ─▶ shards, under their locks
//! maintenance   reclaims expired items and idle pages ─────────────────────▶ shards
//! learner       takes samples from the shards, and publishes models to them
//! insight       takes samples from the shards, for the status page and the metrics
//! ```

mod accept;
mod budget;
mod buffers;
mod connection;
mod connections;
mod counters;
pub mod daemon;
mod eviction;
mod host;
mod inbox;
mod listeners;
mod passwords;
pub mod process;
mod restart;
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "no_ring.rs"
)]
mod ring;
mod secrets;
mod settings;
mod slab_stats;
mod stats;
mod stream;
mod table;
mod threads;
mod tls;
mod worker;

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use accept::ACCEPT_RETRY;
pub use connections::ConnectionEvent;
pub use counters::{LATENCY_BUCKETS, StatsSnapshot, latency_bound};
pub use listeners::{Listener, bind_tcp, write_port_file};
pub use secrets::Secrets;
pub use threads::Threads;

use crate::config::Config;
use crate::insight::Insight;
use crate::learn::Runtime;
use crate::store::Store;
use connections::ConnectionRegistry;
use counters::WorkerCounters;
use eviction::ActivePolicy;

/// The insight thread's CPU budget, in cores. It needs this much only while recording a trace.
const INSIGHT_CPU: f64 = 0.5;

/// The state shared by all threads.
pub struct Server {
    pub config: Config,
    pub store: Store,
    pub eviction: ArcSwap<ActivePolicy>,
    pub insight: Option<Insight>,
    pub connections: ConnectionRegistry,
    pub secrets: Secrets,
    /// Notified when a client asks the server to stop.
    pub shutdown: Notify,
    /// One for each worker.
    counters: Box<[WorkerCounters]>,
    /// The baseline taken at the last `stats reset`. The counters themselves are never reset, since
    /// Prometheus needs them monotonic.
    stats_baseline: Mutex<Option<StatsSnapshot>>,
}

impl Server {
    pub fn start(config: Config, secrets: Secrets) -> anyhow::Result<(Arc<Self>, Threads)> {
        let flags = &config.flags;
        let shards = config.limits().shards();
        let (eviction, factory) = ActivePolicy::start(&config, shards)?;
        let start_insight = || {
            Insight::start(
                Runtime::background(INSIGHT_CPU).named("insight"),
                eviction.policy,
                &config.policy_settings(),
                flags.memory_limit,
            )
        };
        let (insight, listener) = (!flags.no_insight).then(start_insight).transpose()?.unzip();
        let (store, maintenance) = Store::new(config.limits(), shards, factory, listener.as_ref());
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
        let server = Arc::new(Self {
            store,
            eviction: ArcSwap::from_pointee(eviction),
            insight,
            secrets,
            shutdown: Notify::new(),
            connections: ConnectionRegistry::new(flags.conn_limit, config.buffer_limit()),
            counters: (0..flags.threads).map(|_| WorkerCounters::default()).collect(),
            stats_baseline: Mutex::new(None),
            config,
        });
        let threads = Threads::start(&server, maintenance).context("cannot start a thread")?;
        Ok((server, threads))
    }
}
