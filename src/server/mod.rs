//! Sockets and threads around the store.
//!
//! ```text
//! main          accepts connections, serves HTTP, waits for a signal
//!   └─▶ worker × N   each reads, answers and writes its own connections ─▶ shards, under their locks
//! maintenance   reclaims expired items and idle pages ─────────────────────▶ shards
//! learner       takes samples from the shards, and publishes models to them
//! ```

mod buffers;
mod connection;
mod connections;
mod listeners;
pub mod process;
mod slab_stats;
mod stats;
mod threads;
mod traffic;

use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;

pub use listeners::{ACCEPT_RETRY, Listeners, bind_tcp};
pub use threads::{Threads, runtime};
pub use traffic::{Figures, LATENCY_BUCKETS, latency_bound};

use crate::config::Config;
use crate::store::Store;
use crate::{learn, policy};
use connections::Connections;
use traffic::Traffic;

/// What all threads share.
pub struct Server {
    pub config: Config,
    pub store: Store,
    pub learner: learn::Runtime,
    pub connections: Connections,
    /// One for each worker.
    traffic: Box<[Traffic]>,
    /// The figures at the last `stats reset`. Prometheus's counters never go back.
    reset_at: Mutex<Option<Figures>>,
}

impl Server {
    pub fn start(config: Config) -> anyhow::Result<(Arc<Self>, Threads)> {
        let flags = &config.flags;
        let learner = learn::Runtime::background(flags.learner_cpu);
        let shards = config.limits().shards(flags.threads);
        let setup = policy::Setup { settings: &config.policy_settings(), shards, runtime: &learner };
        let factory = (policy::find(&flags.policy)?.start)(&setup)?;
        let (store, maintenance) = Store::new(config.limits(), shards, factory);
        tracing::info!(
            "forecached {}: policy {}, {} MiB in {shards} shards, {} threads",
            env!("CARGO_PKG_VERSION"),
            flags.policy,
            flags.memory_limit >> 20,
            flags.threads
        );
        let server = Arc::new(Self {
            store,
            learner,
            connections: Connections::new(flags.conn_limit),
            traffic: (0..flags.threads).map(|_| Traffic::default()).collect(),
            reset_at: Mutex::new(None),
            config,
        });
        let threads = Threads::start(&server, maintenance).context("cannot start a thread")?;
        Ok((server, threads))
    }
}
