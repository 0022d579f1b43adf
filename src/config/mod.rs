//! The server's settings: flags, environment and file, into one checked [`Config`].

mod changes;
mod command_line;
mod extended;
mod flags;
mod layers;
mod listen;
mod node;
mod source;
#[cfg(test)]
mod tests;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};

pub use command_line::CommandLine;
pub use extended::Extended;
use flags::Compress;
pub use flags::Flags;
pub use listen::{Address, Port, Security};
pub use node::NodeAddress;
pub use source::SourceAddress;
pub use values::Http;

use crate::family::KeyPatterns;
use crate::policy::{self, Tuning};
use crate::protocol::{Permissions, Protocol};
use crate::store::Limits;
use crate::store::flash::{FlashFile, FlashOptions};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub flags: Flags,
    pub extended: Extended,
    pub tuning: Tuning,
    /// Set if clients must log in.
    pub password_file: Option<PathBuf>,
    pub origins: layers::Origins,
}

impl Config {
    /// `arguments` are those after the program's name.
    pub fn load(arguments: &[OsString], variables: &[(OsString, OsString)]) -> anyhow::Result<Self> {
        let (flags, sections, origins) = layers::merge(arguments, variables)?;
        let tuning = policy::resolve_tuning(sections, &flags.tune).with_context(|| match &flags.config {
            Some(file) => format!("{} or --tune", file.display()),
            None => "--tune".to_owned(),
        })?;
        let extended = Extended::parse(&flags.extended)?;
        let sasl_file = variables.iter().find(|(name, _)| flags.enable_sasl && name == "MEMCACHED_SASL_PWDB");
        let password_file = flags.auth_file.clone().or(sasl_file.map(|(_, path)| path.into()));
        let config = Self { flags, extended, tuning, password_file, origins };
        config.check()?;
        Ok(config)
    }

    /// Rejects combinations of settings that are each valid alone.
    fn check(&self) -> anyhow::Result<()> {
        let flags = &self.flags;
        ensure!(
            flags.max_item_size <= flags.memory_limit / 2,
            "max-item-size (-I) is {} bytes, but may be at most half of memory-limit (-m), which is {}",
            flags.max_item_size,
            flags.memory_limit
        );
        ensure!(
            self.password_file.is_some() || !flags.enable_sasl,
            "enable-sasl (-S) needs a file of user:password lines: name it with -Y or MEMCACHED_SASL_PWDB. \
             A database made by saslpasswd2 cannot be read"
        );
        for address in &flags.listen {
            self.protocol(address.protocol)?;
            ensure!(
                flags.enable_ssl || address.security.is_none(),
                "listen (-l): notls:, btls: and mtls: need enable-ssl (-Z)"
            );
        }
        ensure!(
            flags.enable_ssl || !self.extended.tls.asks_for_tls(),
            "the ssl_* options of -o need enable-ssl (-Z); without it the traffic would be in the clear"
        );
        ensure!(
            self.buffer_limit() >= 2 * flags.max_item_size,
            "buffer-limit must be at least twice max-item-size (-I)"
        );
        ensure!(
            !flags.no_insight || flags.trace_file.is_none(),
            "trace-file needs the sampling that no-insight turns off"
        );
        ensure!(
            flags.warm_from.iter().any(SourceAddress::is_tls) == flags.warm_ca_cert.is_some()
                || flags.warm_from.is_empty(),
            "a tls: address in warm-from needs warm-ca-cert, and the other way round"
        );
        ensure!(flags.warm_cert.is_none() || flags.warm_ca_cert.is_some(), "warm-cert needs warm-ca-cert");
        let names: Vec<_> = flags.warm_from.iter().map(ToString::to_string).collect();
        if let Some((name, _)) = names.iter().zip(0..).find(|&(name, index)| names[..index].contains(name)) {
            bail!("warm-from names {name} twice");
        }
        ensure!(
            flags.upgrade_socket.is_none() || flags.upgrade_socket != flags.unix_socket,
            "upgrade-socket and unix-socket (-s) must be different files"
        );
        let flash_files = self.flash_options().files;
        ensure!(
            flags.flash_write_limit.is_none() || !flash_files.is_empty(),
            "flash-write-limit needs a flash-file, or ext_path"
        );
        ensure!(
            flash_files.iter().all(|file| Some(&file.path) != flags.memory_file.as_ref()),
            "memory-file (-e) and the flash must be different files"
        );
        self.protocol(None).map(drop)
    }

    /// The protocol of a listener that requests `asked`. A login method allows only its own protocol.
    pub fn protocol(&self, asked: Option<Protocol>) -> anyhow::Result<Protocol> {
        let flags = &self.flags;
        Ok(match (asked.unwrap_or(flags.protocol), flags.enable_sasl, flags.auth_file.is_some()) {
            (Protocol::Ascii, true, _) => bail!("enable-sasl (-S) needs the binary protocol, not ascii"),
            (Protocol::Binary, false, true) => {
                bail!("auth-file (-Y) needs the ascii protocol; for the binary one, add enable-sasl (-S)")
            }
            (_, true, _) => Protocol::Binary,
            (_, false, true) => Protocol::Ascii,
            (protocol, false, false) => protocol,
        })
    }

    /// The options that were given, and have no effect.
    pub fn unused(&self) -> Vec<&str> {
        let mut unused: Vec<&str> = self.flags.unused.given().collect();
        unused.extend(self.extended.unused.iter().map(String::as_str));
        unused
    }

    pub fn buffer_limit(&self) -> usize {
        let flags = &self.flags;
        flags.buffer_limit.unwrap_or((flags.memory_limit / 8).max(12 << 20).max(4 * flags.max_item_size))
    }

    /// The most that the process should need.
    pub fn peak_memory(&self) -> usize {
        self.flags.memory_limit + self.flags.memory_limit / 50 + self.buffer_limit() + (16 << 20)
    }

    /// The keys whose values are never compressed.
    pub fn uncompressed_keys(&self) -> anyhow::Result<KeyPatterns> {
        if self.compresses() { KeyPatterns::new(&self.flags.no_compress) } else { Ok(KeyPatterns::all()) }
    }

    /// A write stores its value plain. Without eviction, a full cache could not overwrite a compressed one.
    pub fn compresses(&self) -> bool {
        self.flags.compress == Compress::Auto && !self.flags.disable_evictions
    }

    /// In cores.
    pub fn compress_cpu(&self) -> f64 {
        self.flags.compress_cpu.unwrap_or((self.flags.threads as f64 / 8.0).max(0.5))
    }

    pub fn flash_options(&self) -> FlashOptions {
        let (flags, extended) = (&self.flags, self.extended.flash.clone());
        FlashOptions {
            files: [&flags.flash_file[..], &extended.files].concat(),
            write_limit: flags.flash_write_limit,
            is_buffered: flags.flash_page_cache,
            snapshot: flags
                .memory_file
                .clone()
                .map(|path| FlashFile { path, size: flags.memory_limit as u64 }),
            ..extended
        }
    }

    pub fn limits(&self) -> Limits {
        Limits {
            threads: self.flags.threads,
            memory: self.flags.memory_limit,
            item_size: self.flags.max_item_size,
            evict: !self.flags.disable_evictions,
            cas: !self.flags.disable_cas,
        }
    }

    pub fn rules(&self) -> Permissions {
        Permissions {
            flush: !self.flags.disable_flush_all,
            dumps: !self.flags.disable_dumping,
            watch: !self.flags.disable_watch && !self.flags.disable_dumping,
            shutdown: self.flags.enable_shutdown,
            sasl: self.flags.enable_sasl,
        }
    }

    pub fn policy_settings(&self) -> policy::Settings {
        policy::Settings {
            model: self.flags.model.clone(),
            objective: self.flags.objective,
            seed: fastrand::u64(..),
            tuning: self.tuning.clone(),
            max_tracked_keys: None,
        }
    }
}
