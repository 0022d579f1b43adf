//! The options of `-o`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::values;
use crate::store::flash::FlashOptions;

/// These tune memcached's slabs, LRU, hash table, buffers and logger.
const UNUSED: &str = "hash_algorithm hashpower hot_lru_pct hot_max_factor inline_ascii_resp lru_crawler \
    lru_crawler_sleep lru_crawler_tocrawl lru_maintainer modern no_chunked_items no_drop_privileges \
    no_hashexpand no_inline_ascii_resp no_lru_crawler no_lru_maintainer no_modern no_slab_automove \
    no_slab_reassign read_buf_mem_limit relaxed_privileges resp_obj_mem_limit slab_automove \
    slab_automove_freeratio slab_automove_ratio slab_automove_window slab_chunk_max slab_reassign slab_sizes \
    sock_cookie_id ssl_kernel_tls ssl_wbuf_size tail_repair_time temporary_ttl track_sizes warm_lru_pct \
    warm_max_factor watcher_logbuf_size worker_logbuf_size";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extended {
    /// In seconds. Zero is none.
    pub idle_timeout: u32,
    /// At the limit on connections, a new one waits in place of being turned away.
    pub waits_at_limit: bool,
    pub tls: TlsOptions,
    pub flash: FlashOptions,
    pub unused: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsOptions {
    pub chain: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub key_is_der: bool,
    pub authorities: Option<PathBuf>,
    /// 0 asks for no client certificate, 1 checks one if it comes, 2 and 3 require one.
    pub verify_mode: u8,
    pub only_tls_1_3: bool,
    pub ciphers: Option<String>,
    pub session_cache: bool,
}

impl TlsOptions {
    /// The other options only tune it.
    pub fn asks_for_tls(&self) -> bool {
        self.chain.is_some() || self.key.is_some() || self.authorities.is_some() || self.verify_mode > 0
    }
}

impl Extended {
    pub fn parse(options: &[String]) -> Result<Self> {
        let mut extended = Self::default();
        for option in options.iter().map(|option| option.trim()).filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            extended.set(name.trim(), value.trim()).with_context(|| format!("extended (-o) `{option}`"))?;
        }
        Ok(extended)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let text = || Some(value.to_owned()).filter(|text| !text.is_empty()).context("it needs a value");
        let tls = &mut self.tls;
        match (name, value.to_ascii_lowercase().as_str()) {
            ("idle_timeout", _) => self.idle_timeout = value.parse().ok().context("give whole seconds")?,
            ("maxconns_fast", _) => self.waits_at_limit = false,
            ("no_maxconns_fast", _) => self.waits_at_limit = true,
            ("ssl_chain_cert", _) => tls.chain = Some(text()?.into()),
            ("ssl_key", _) => tls.key = Some(text()?.into()),
            ("ssl_ca_cert", _) => tls.authorities = Some(text()?.into()),
            ("ssl_ciphers", _) => tls.ciphers = Some(text()?),
            ("ssl_session_cache", _) => tls.session_cache = true,
            ("ssl_keyformat", "1" | "pem") => tls.key_is_der = false,
            ("ssl_keyformat", "2" | "der") => tls.key_is_der = true,
            ("ssl_keyformat", _) => bail!("it must be 1 for PEM or 2 for DER"),
            ("ssl_verify_mode", "0" | "1" | "2" | "3") => tls.verify_mode = value.parse()?,
            ("ssl_verify_mode", _) => bail!("it must be from 0 to 3"),
            ("ssl_min_version", "2" | "tlsv1.2") => tls.only_tls_1_3 = false,
            ("ssl_min_version", "3" | "tlsv1.3") => tls.only_tls_1_3 = true,
            ("ssl_min_version", "0" | "1") => self.unused.push(format!("{name}={value}")),
            ("ssl_min_version", _) => {
                bail!("it must be 2 for TLS 1.2 or 3 for TLS 1.3; no older one is served")
            }
            ("drop_privileges", _) => {
                bail!("forecached filters no system calls; leave that to its service unit")
            }
            ("ext_path", _) => self.flash.files.push(values::flash_file(value)?),
            ("ext_page_size", _) => {
                self.flash.segment_size = Some((values::count::<4096>(value)? as u64) << 20)
            }
            ("ext_wbuf_size", _) => self.flash.max_batch_size = Some(values::count::<4096>(value)? << 20),
            ("ext_threads", _) => self.flash.read_threads = Some(values::count::<1024>(value)?),
            ("ext_item_size" | "ext_item_age" | "ext_recache_rate", _) => {
                self.flash.tunables.set(&name["ext_".len()..], value).context("give a whole number")?;
            }
            _ if name.starts_with("ext_") => self.unused.push(name.into()),
            _ if name.starts_with("proxy_") => bail!("forecached has no proxy"),
            _ if UNUSED.split(' ').any(|unused| unused == name) => self.unused.push(name.into()),
            _ => bail!("there is no such option; --help lists those that have an effect"),
        }
        Ok(())
    }
}
