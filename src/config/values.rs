//! Reads one setting's value, or says what is allowed.
//!
//! Values are trimmed, because deployment charts pass `-m 64` as one argument.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::Address;
use crate::family::KeyPatterns;
use crate::policy::{self, POLICIES};
use crate::protocol::Protocol;
use crate::store::flash::FlashFile;
use crate::units::{GIB, KIB, MIB, parse_bytes};

pub fn text(value: &str) -> Result<String> {
    Ok(value.trim().to_owned())
}

pub fn port(value: &str) -> Result<u16> {
    value.trim().parse().ok().context("a port is a number from 0 to 65535")
}

pub fn path(value: &str) -> Result<PathBuf> {
    ensure!(!value.trim().is_empty(), "it must name a file");
    Ok(value.trim().into())
}

pub fn permissions(value: &str) -> Result<u32> {
    let bits = u32::from_str_radix(value.trim(), 8).ok().filter(|&bits| bits <= 0o777);
    bits.context("it must be octal, from 0 to 777")
}

pub fn delimiter(value: &str) -> Result<u8> {
    let [byte] = *value.trim().as_bytes() else { bail!("it must be one ASCII character") };
    Ok(byte)
}

pub fn protocol(value: &str) -> Result<Protocol> {
    Ok(match value.trim().to_ascii_lowercase().as_str() {
        "auto" | "negotiating" => Protocol::Auto,
        "ascii" => Protocol::Ascii,
        "binary" => Protocol::Binary,
        _ => bail!("it must be auto, ascii or binary"),
    })
}

pub fn count<const MAX: usize>(value: &str) -> Result<usize> {
    let count = value.trim().parse().ok().filter(|count| (1..=MAX).contains(count));
    count.with_context(|| format!("it must be a whole number from 1 to {MAX}"))
}

pub fn share(value: &str) -> Result<f64> {
    fraction_up_to(value, 1.0)
}

pub fn cores(value: &str) -> Result<f64> {
    fraction_up_to(value, 1024.0)
}

fn fraction_up_to(value: &str, max: f64) -> Result<f64> {
    let number = value.trim().parse().ok().filter(|number| (0.01..=max).contains(number));
    number.with_context(|| format!("it must be from 0.01 to {max}"))
}

pub fn sampled_share(value: &str) -> Result<f64> {
    value
        .trim()
        .parse()
        .ok()
        .filter(|share| (1e-6..=1.0).contains(share))
        .context("it must be from 0.000001 to 1")
}

pub fn memory_limit(value: &str) -> Result<usize> {
    let bytes = Some(parse_bytes(value, MIB)?).filter(|bytes| (MIB..=1 << 44).contains(bytes));
    Ok(bytes.context("it must be from 1 MiB to 16 TiB, and a plain number counts MiB")?.try_into()?)
}

pub fn item_size(value: &str) -> Result<usize> {
    let bytes = Some(parse_bytes(value, 1)?).filter(|bytes| (KIB..=GIB).contains(bytes));
    Ok(bytes.context("it must be from 1 KiB to 1 GiB, and a plain number counts bytes")? as usize)
}

/// `FILE:SIZE`. memcached's third field, which keeps a file for one kind of item, has no effect.
pub fn flash_file(value: &str) -> Result<FlashFile> {
    const BUCKETS: [&str; 6] = [":default", ":compact", ":coldcompact", ":lowttl", ":chunked", ":old"];
    let value = value.trim();
    let value = BUCKETS.iter().find_map(|bucket| value.strip_suffix(bucket)).unwrap_or(value);
    let (file, size) = value.rsplit_once(':').context("write FILE:SIZE, such as /data/cache:100G")?;
    ensure!(size.contains(char::is_alphabetic), "its size needs a unit, as in /data/cache:100G");
    let size = parse_bytes(size, 1)?;
    ensure!(size >= MIB, "its size must be at least 1 MiB");
    Ok(FlashFile { path: path(file)?, size })
}

pub fn write_limit(value: &str) -> Result<u64> {
    Some(parse_bytes(value, MIB)?)
        .filter(|&bytes| bytes >= MIB)
        .context("it must be at least 1 MiB, and a plain number counts MiB")
}

pub fn rate(value: &str) -> Result<u64> {
    Some(parse_bytes(value, MIB)?)
        .filter(|&bytes| bytes == 0 || bytes >= KIB)
        .context("it must be 0, or at least 1 KiB, and a plain number counts MiB")
}

pub fn milliseconds(value: &str) -> Result<Duration> {
    count::<60_000>(value).map(|count| Duration::from_millis(count as u64))
}

pub fn key_pattern(value: &str) -> Result<String> {
    KeyPatterns::new(&[value.to_owned()]).and_then(|_| text(value))
}

pub fn policy(value: &str) -> Result<String> {
    Ok(policy::find(value)?.name.to_owned())
}

pub fn policy_help() -> String {
    POLICIES
        .iter()
        .fold("What to evict:\n".into(), |help, spec| format!("{help}  {}: {}\n", spec.name, spec.summary))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Http {
    Off,
    At(Address),
}

impl FromStr for Http {
    type Err = anyhow::Error;

    fn from_str(value: &str) -> Result<Self> {
        if value.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let address = value.parse().ok().filter(|address: &Address| address.port.is_some());
        address.map(Self::At).context("write HOST:PORT, such as 127.0.0.1:9151, or `off`")
    }
}
