//! Every flag of the server. Those that memcached has go by its names.

use std::path::PathBuf;
use std::time::Duration;

use clap::ArgAction;

use super::{Address, Http, NodeAddress, Port, SourceAddress, values};
use crate::policy::{DEFAULT_POLICY, Objective};
use crate::protocol::Protocol;
use crate::store::flash::FlashFile;

/// Each long flag is also a key of the config file and a `FORECACHED_*` variable.
#[derive(clap::Args, Clone, Debug, PartialEq)]
pub struct Flags {
    /// TCP port to listen on; 0 for none, -1 for any that is free
    #[arg(short, long, value_name = "PORT", default_value = "11211", allow_negative_numbers = true)]
    // The aliases are prefixes that are unique among memcached's options, but not among ours.
    #[arg(alias = "po")]
    pub port: Port,
    /// Addresses to listen on, each with an optional port; may be repeated [default: loopback only]
    #[arg(short, long, value_name = "HOST[:PORT],...", value_delimiter = ',')]
    pub listen: Vec<Address>,
    /// Memory for items, index and policy together, in MiB or with a unit
    #[arg(short, long, value_name = "SIZE", default_value = "64", value_parser = values::memory_limit)]
    pub memory_limit: usize,
    /// Most connections at once
    #[arg(short, long, value_name = "N", default_value = "1024", value_parser = values::count::<10_000_000>)]
    #[arg(aliases = ["c", "co", "con"])]
    pub conn_limit: usize,
    /// Threads that serve connections
    #[arg(short, long, value_name = "N", default_value = "4", value_parser = values::count::<1024>)]
    #[arg(alias = "t")]
    pub threads: usize,
    /// Largest item, in bytes or with a unit
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = values::item_size)]
    pub max_item_size: usize,
    /// User to become, when started as root
    #[arg(short, long, value_name = "NAME", value_parser = values::text)]
    pub user: Option<String>,
    /// Log more; may be repeated
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Listen on this Unix socket, in place of TCP
    #[arg(short = 's', long, value_name = "FILE", value_parser = values::path)]
    pub unix_socket: Option<PathBuf>,
    /// The Unix socket's permissions, in octal
    #[arg(short = 'a', long, value_name = "MASK", default_value = "700", value_parser = values::permissions)]
    pub unix_mask: u32,
    /// Connections that may wait to be accepted
    #[arg(short = 'b', long, value_name = "N", default_value = "1024", value_parser = values::count::<1_000_000>)]
    pub listen_backlog: usize,
    /// The protocol to speak: auto, ascii or binary
    #[arg(short = 'B', long, value_name = "NAME", default_value = "auto", value_parser = values::protocol)]
    pub protocol: Protocol,
    /// Run in the background
    #[arg(short, long)]
    pub daemon: bool,
    /// Write the process's id to this file
    #[arg(short = 'P', long, value_name = "FILE", value_parser = values::path)]
    pub pidfile: Option<PathBuf>,
    /// Save the cache to this file at a stop, and restore it at the next start
    #[arg(short = 'e', long, value_name = "FILE", value_parser = values::path)]
    pub memory_file: Option<PathBuf>,
    /// Keep all memory from being swapped out
    #[arg(short = 'k', long)]
    pub lock_memory: bool,
    /// Raise the limit on core files
    #[arg(short = 'r', long)]
    pub enable_coredumps: bool,
    /// Allow the shutdown command
    #[arg(short = 'A', long)]
    pub enable_shutdown: bool,
    /// Refuse writes when memory is full, in place of evicting
    #[arg(short = 'M', long)]
    pub disable_evictions: bool,
    /// Give items no CAS numbers
    #[arg(short = 'C', long)]
    pub disable_cas: bool,
    /// Refuse flush_all
    #[arg(short = 'F', long)]
    pub disable_flush_all: bool,
    /// Refuse the commands that list keys and prefixes
    #[arg(short = 'X', long)]
    pub disable_dumping: bool,
    /// Refuse the watch command
    #[arg(short = 'W', long)]
    pub disable_watch: bool,

    /// Turn on `stats detail`, with this character after each key's prefix
    #[arg(short = 'D', long, value_name = "CHAR", value_parser = values::delimiter)]
    pub prefix_delimiter: Option<u8>,
    /// Require a login, by the text protocol, as one of this file's user:password lines
    #[arg(short = 'Y', long, value_name = "FILE", value_parser = values::path)]
    pub auth_file: Option<PathBuf>,
    /// Require a SASL PLAIN login, as a user of -Y or of the file named by MEMCACHED_SASL_PWDB
    #[arg(short = 'S', long)]
    pub enable_sasl: bool,
    /// Serve TLS, with the ssl_* options of -o
    #[arg(short = 'Z', long)]
    pub enable_ssl: bool,
    /// More options: idle_timeout=SECONDS, no_maxconns_fast, ssl_chain_cert=FILE, ssl_key=FILE,
    /// ssl_keyformat, ssl_ca_cert=FILE, ssl_verify_mode=0..3, ssl_min_version, ssl_ciphers,
    /// ssl_session_cache, ext_path=FILE:SIZE, ext_page_size, ext_wbuf_size, ext_threads, ext_item_size,
    /// ext_item_age, ext_recache_rate. Those that tune slabs or the LRU have no effect
    #[arg(short = 'o', long, value_name = "NAME[=VALUE],...", value_delimiter = ',')]
    pub extended: Vec<String>,
    /// There is no UDP: any port but 0 gets a warning. Without -p, it is the TCP port, as in memcached
    #[arg(short = 'U', long, value_name = "PORT", default_value = "0", value_parser = values::port)]
    pub udp_port: u16,

    #[arg(long, value_name = "NAME", default_value = DEFAULT_POLICY, value_parser = values::policy)]
    #[arg(help = values::policy_help(), help_heading = OURS)]
    pub policy: String,
    /// What policies that weigh sizes should maximise
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = OURS)]
    pub objective: Objective,
    /// Model file to use in place of the policy's own
    #[arg(long, value_name = "FILE", help_heading = OURS)]
    pub model: Option<PathBuf>,
    /// Set a policy's parameter, as named in config.toml; may be repeated
    #[arg(long, value_name = "POLICY.KEY=VALUE", help_heading = OURS)]
    pub tune: Vec<String>,
    /// Evict these keys last, with the forecast policy; * and ? are wildcards; may be repeated
    #[arg(long, value_name = "PATTERN", value_parser = values::key_pattern, help_heading = OURS)]
    pub keep: Vec<String>,
    /// Let the forecast policy evict these keys early, however they are written; may be repeated
    #[arg(long, value_name = "PATTERN", value_parser = values::key_pattern, help_heading = OURS)]
    pub refillable: Vec<String>,

    /// Share of one core that the learner may use
    #[arg(long, value_name = "SHARE", default_value = "0.25", value_parser = values::share, help_heading = OURS)]
    pub learner_cpu: f64,
    /// Whether to compress cold values once memory is getting short; never with -M
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = OURS)]
    pub compress: Compress,

    /// Never compress these keys' values, or train on them; * and ? are wildcards; may be repeated
    #[arg(long, value_name = "PATTERN", value_parser = values::key_pattern, help_heading = OURS)]
    pub no_compress: Vec<String>,

    /// Cores that background compression may use [default: an eighth of -t, and at least 0.5]
    #[arg(long, value_name = "CORES", value_parser = values::cores, help_heading = OURS)]
    pub compress_cpu: Option<f64>,

    /// Keep cold values in this file on an SSD, as -o ext_path does; may be repeated
    #[arg(long, value_name = "FILE:SIZE", value_parser = values::flash_file, help_heading = OURS)]
    pub flash_file: Vec<FlashFile>,

    /// The most that is written to flash in any day, in MiB or with a unit [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = values::write_limit, help_heading = OURS)]
    pub flash_write_limit: Option<u64>,

    /// Read and write flash through the page cache, as memcached does, in place of direct I/O
    #[arg(long, help_heading = OURS)]
    pub flash_page_cache: bool,

    /// Take over from this memcached or forecached: HOST:PORT, tls:HOST:PORT or a socket's path; may be repeated
    #[arg(long, value_name = "ADDR", value_delimiter = ',', help_heading = OURS)]
    pub warm_from: Vec<SourceAddress>,
    /// What is copied from each of those in a second, in MiB or with a unit; 0 only reads through
    #[arg(long, value_name = "SIZE", default_value = "32", value_parser = values::rate, help_heading = OURS)]
    pub warm_rate: u64,
    /// How long a command waits for them
    #[arg(long, value_name = "MILLISECONDS", default_value = "250", value_parser = values::milliseconds, help_heading = OURS)]
    pub warm_timeout: Duration,
    /// Log in to them as the first of this file's user:password lines
    #[arg(long, value_name = "FILE", value_parser = values::path, help_heading = OURS)]
    pub warm_auth_file: Option<PathBuf>,
    /// For tls:, the certificates of those servers, or of their authorities
    #[arg(long, value_name = "FILE", value_parser = values::path, help_heading = OURS)]
    pub warm_ca_cert: Option<PathBuf>,
    /// For tls:, a client certificate and its key, in one file
    #[arg(long, value_name = "FILE", value_parser = values::path, help_heading = OURS)]
    pub warm_cert: Option<PathBuf>,

    /// The nodes that `config get cluster` lists for clients with auto-discovery; a DNS name may stand for many
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', help_heading = OURS)]
    pub cluster_nodes: Vec<NodeAddress>,

    /// Take over from the forecached that listens on this Unix socket, if any does, and then listen there
    #[arg(long, value_name = "FILE", value_parser = values::path, help_heading = OURS)]
    pub upgrade_socket: Option<PathBuf>,

    /// Where to serve the status page, /metrics and /healthz [default: 127.0.0.1:9151, if it is free]
    #[arg(long, value_name = "ADDR|off", help_heading = OURS)]
    pub http: Option<Http>,
    /// Memory for all connections' buffers together, beside -m, in MiB or with a unit [default: an
    /// eighth of -m, and at least 12 MiB and four times -I]
    #[arg(long, value_name = "SIZE", value_parser = values::memory_limit, help_heading = OURS)]
    pub buffer_limit: Option<usize>,
    /// Show hot keys on the status page, though HTTP is not on loopback or clients must log in
    #[arg(long, help_heading = OURS)]
    pub http_keys: bool,
    /// Sample no traffic: no miss-ratio curve, hot keys, prefixes or traces
    #[arg(long, help_heading = OURS)]
    pub no_insight: bool,
    /// Never call io_uring, which otherwise sends many replies at once, and reads flash, where the system allows it
    #[arg(long, help_heading = OURS)]
    pub no_io_uring: bool,
    /// SIGUSR2 starts a trace of live traffic in this new file, and ends it
    #[arg(long, value_name = "FILE", value_parser = values::path, help_heading = OURS)]
    pub trace_file: Option<PathBuf>,
    /// Share of the keys that a trace follows
    #[arg(long, value_name = "SHARE", default_value = "0.01", value_parser = values::sampled_share, help_heading = OURS)]
    pub trace_share: f64,
    /// A trace ends at this size, in MiB or with a unit
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = values::memory_limit, help_heading = OURS)]
    pub trace_limit: usize,
    /// TOML file of settings. Flags win over FORECACHED_* variables, which win over the file
    #[arg(long, value_name = "FILE", help_heading = OURS)]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub unused: Unused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Compress {
    #[default]
    Auto,
    Off,
}

// These tune what forecached does not have.
#[derive(clap::Args, Clone, Debug, PartialEq)]
#[command(next_help_heading = UNUSED)]
pub struct Unused {
    #[arg(short = 'f', long, value_name = "FACTOR")]
    slab_growth_factor: Option<String>,
    #[arg(short = 'n', long, value_name = "BYTES")]
    slab_min_size: Option<String>,
    #[arg(short = 'R', long, value_name = "N", value_parser = values::count::<{ i32::MAX as usize }>)]
    max_reqs_per_event: Option<usize>,
    #[arg(short = 'N', long, value_name = "N")]
    napi_ids: Option<String>,
    #[arg(short = 'L', long)]
    enable_largepages: bool,
}

impl Unused {
    pub fn given(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("-f", self.slab_growth_factor.is_some()),
            ("-n", self.slab_min_size.is_some()),
            ("-R", self.max_reqs_per_event.is_some()),
            ("-N", self.napi_ids.is_some()),
            ("-L", self.enable_largepages),
        ];
        flags.into_iter().filter_map(|(name, is_given)| is_given.then_some(name))
    }
}

const UNUSED: &str = "Accepted, and without effect";
const OURS: &str = "Options that memcached lacks";
