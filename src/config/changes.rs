//! Which settings a running server can change.

use super::{Config, Flags};

/// Every field must be named, so a new flag does not compile until it has its place.
macro_rules! changed_keys {
    ($old:expr, $new:expr, reloaded: $($reloaded:ident)*, fixed: $($fixed:ident)*) => {{
        let Flags { $($reloaded: _,)* $($fixed,)* unused: _ } = $old;
        [$((stringify!($fixed), *$fixed != $new.$fixed)),*]
    }};
}

impl Config {
    /// The keys that differ from `running`'s, and that only a new process can apply.
    pub fn changes_that_need_a_restart(&self, running: &Self) -> Vec<String> {
        let keys = changed_keys! {
            &running.flags, self.flags,
            reloaded: memory_limit keep refillable no_compress policy objective model tune learner_cpu cluster_nodes,
            fixed:
                port listen conn_limit threads max_item_size user verbose unix_socket unix_mask
                listen_backlog protocol daemon pidfile memory_file lock_memory enable_coredumps
                enable_shutdown disable_evictions disable_cas disable_flush_all disable_dumping
                disable_watch prefix_delimiter auth_file enable_sasl enable_ssl extended udp_port compress
                compress_cpu flash_file flash_write_limit flash_page_cache warm_from warm_rate warm_timeout
                warm_auth_file warm_ca_cert warm_cert upgrade_socket http buffer_limit http_keys no_insight
                no_io_uring trace_file trace_share trace_limit config
        };
        keys.into_iter()
            .filter(|&(_, has_changed)| has_changed)
            .map(|(key, _)| key.replace('_', "-"))
            .collect()
    }
}
