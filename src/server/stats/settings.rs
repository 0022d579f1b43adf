//! `stats settings`, under memcached's names.

use std::path::PathBuf;

use super::rows::rows;
use crate::log;
use crate::protocol::{Protocol, Stats};
use crate::server::Server;

fn yes_or_no(value: bool) -> &'static str {
    if value { "yes" } else { "no" }
}

fn path_or_null(path: &Option<PathBuf>) -> String {
    path.as_ref().map_or("NULL".into(), |path| path.display().to_string())
}

pub fn settings(server: &Server) -> Stats {
    let (flags, extended) = (&server.config.flags, &server.config.extended);
    let hosts: Vec<_> = flags.listen.iter().map(|address| address.host.as_str()).collect();
    let protocol = match server.config.protocol(None) {
        Ok(Protocol::Ascii) => "ascii",
        Ok(Protocol::Binary) => "binary",
        _ => "auto-negotiate",
    };
    let tls = &extended.tls;
    rows([
        ("maxbytes", &server.store.memory_limit()),
        ("maxconns", &flags.conn_limit),
        ("tcpport", &if flags.unix_socket.is_some() { 0 } else { flags.port.0 }),
        ("udpport", &flags.udp_port),
        ("inter", &if hosts.is_empty() { "NULL".into() } else { hosts.join(",") }),
        ("verbosity", &log::verbosity()),
        ("evictions", &if flags.disable_evictions { "off" } else { "on" }),
        ("domain_socket", &path_or_null(&flags.unix_socket)),
        ("umask", &format!("{:o}", flags.unix_mask)),
        ("shutdown_command", &yes_or_no(flags.enable_shutdown)),
        ("num_threads", &flags.threads),
        ("stat_key_prefix", &char::from(server.store.detail.delimiter())),
        ("detail_enabled", &yes_or_no(server.store.detail.is_on())),
        ("cas_enabled", &yes_or_no(!flags.disable_cas)),
        ("tcp_backlog", &flags.listen_backlog),
        ("binding_protocol", &protocol),
        ("auth_enabled_sasl", &yes_or_no(flags.enable_sasl)),
        ("auth_enabled_ascii", &yes_or_no(flags.auth_file.is_some() && !flags.enable_sasl)),
        ("item_size_max", &flags.max_item_size),
        ("maxconns_fast", &yes_or_no(!extended.waits_at_limit)),
        ("flush_enabled", &yes_or_no(!flags.disable_flush_all)),
        ("dump_enabled", &yes_or_no(!flags.disable_dumping)),
        ("idle_timeout", &extended.idle_timeout),
        ("ssl_enabled", &yes_or_no(flags.enable_ssl)),
        ("ssl_chain_cert", &path_or_null(&tls.chain)),
        ("ssl_key", &path_or_null(&tls.key)),
        ("ssl_verify_mode", &tls.verify_mode),
        ("ssl_keyformat", &(1 + u8::from(tls.key_is_der))),
        ("ssl_ciphers", &tls.ciphers.as_deref().unwrap_or("NULL")),
        ("ssl_ca_cert", &path_or_null(&tls.authorities)),
        ("ssl_session_cache", &yes_or_no(tls.session_cache)),
        ("ssl_kernel_tls", &"no"),
        ("ssl_min_version", &if tls.only_tls_1_3 { "tlsv1.3" } else { "tlsv1.2" }),
        ("client_flags_size", &size_of::<u32>()),
        ("memory_file", &path_or_null(&flags.memory_file)),
        ("compress", &if !server.config.compresses() { "off" } else { "auto" }),
        ("forecached_policy", &server.eviction.load().policy.name),
    ])
}
