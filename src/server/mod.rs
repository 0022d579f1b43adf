//! Sockets and threads around the store.
//!
//! ```text
//! main          accepts connections, serves HTTP, waits for a signal
//!   └─▶ worker × N   each reads, answers and writes its own connections ─▶ shards, under their locks
//! maintenance   reclaims expired items and idle pages ─────────────────────▶ shards
//! learner       takes samples from the shards, and publishes models to them
//! ```

mod accept;
mod buffers;
mod connection;
mod connections;
pub mod daemon;
mod gather;
mod host;
mod listeners;
mod passwords;
pub mod process;
mod secrets;
mod settings;
mod slab_stats;
mod stats;
mod threads;
mod tls;
mod traffic;

use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use accept::ACCEPT_RETRY;
pub use connections::Incident;
pub use listeners::{Listener, bind_tcp, write_port_file};
pub use secrets::Secrets;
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
    pub secrets: Secrets,
    /// Notified when a client asks the server to stop.
    pub shutdown: Notify,
    /// One for each worker.
    traffic: Box<[Traffic]>,
    /// The figures at the last `stats reset`. Prometheus's counters never go back.
    reset_at: Mutex<Option<Figures>>,
}

impl Server {
    pub fn start(config: Config, secrets: Secrets) -> anyhow::Result<(Arc<Self>, Threads)> {
        let flags = &config.flags;
        let learner = learn::Runtime::background(flags.learner_cpu);
        let shards = config.limits().shards(flags.threads);
        let setup = policy::Setup { settings: &config.policy_settings(), shards, runtime: &learner };
        let factory = (policy::find(&flags.policy)?.start)(&setup)?;
        let (store, maintenance) = Store::new(config.limits(), shards, factory);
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
            learner,
            secrets,
            shutdown: Notify::new(),
            connections: Connections::new(flags.conn_limit),
            traffic: (0..flags.threads).map(|_| Traffic::default()).collect(),
            reset_at: Mutex::new(None),
            config,
        });
        let threads = Threads::start(&server, maintenance).context("cannot start a thread")?;
        Ok((server, threads))
    }
}
