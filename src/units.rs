//! Sizes in bytes and durations, as people write them.

use std::time::Duration;

use anyhow::{Context, bail};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const MILLISECOND: Duration = Duration::from_millis(1);

/// Reads `64`, `1G`, `1 GiB`, `1024m` or `1.5gb`. A number without a unit counts `plain_unit`s.
///
/// Every unit is a power of 1,024, as in memcached.
pub fn parse_bytes(text: &str, plain_unit: u64) -> anyhow::Result<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let unit = match unit.to_ascii_lowercase().as_str() {
        "" => plain_unit,
        "b" => 1,
        "k" | "kb" | "kib" => KIB,
        "m" | "mb" | "mib" => MIB,
        "g" | "gb" | "gib" => GIB,
        "t" | "tb" | "tib" => GIB << 10,
        "p" | "pb" | "pib" => GIB << 20,
        _ => bail!("`{text}` is not a size: write a number, then optionally B, KiB, MiB, GiB or TiB"),
    };
    let number: f64 = (number.trim_end().parse().ok())
        .filter(|number| *number >= 0.0)
        .with_context(|| format!("`{text}` is not a size: write one such as 4096, 64MiB or 1.5G"))?;
    let bytes = number * unit as f64;
    if bytes > (1u64 << 53) as f64 {
        bail!("`{text}` is too large");
    }
    if unit == 1 && bytes.fract() != 0.0 {
        bail!("`{text}` is not a whole number");
    }
    Ok(bytes as u64)
}

/// Reads `15ms`, `0.2 s` or `1.5e3us`. A number without a unit counts `plain_unit`s.
pub fn parse_duration(text: &str, plain_unit: Duration) -> anyhow::Result<Duration> {
    let (number, unit) = split_unit(text);
    let unit = if unit.is_empty() { Some(plain_unit) } else { time_unit(unit) };
    let (number, unit) = (number.parse::<f64>().ok().filter(|number| *number >= 0.0).zip(unit))
        .with_context(|| format!("`{text}` is not a duration: write one such as 250us, 15ms or 1.5s"))?;
    Duration::try_from_secs_f64(number * unit.as_secs_f64())
        .ok()
        .with_context(|| format!("`{text}` is too long"))
}

/// A number, and the letters after it.
pub fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    (number.trim_end(), unit)
}

pub fn time_unit(name: &str) -> Option<Duration> {
    Some(match name.to_ascii_lowercase().as_str() {
        "ns" | "nsec" | "nanos" | "nanoseconds" => Duration::from_nanos(1),
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "usecs" | "micros" | "microseconds" => {
            Duration::from_micros(1)
        }
        "ms" | "msec" | "msecs" | "millis" | "milliseconds" => MILLISECOND,
        "s" | "sec" | "secs" | "seconds" => Duration::from_secs(1),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_size_agree() {
        for text in ["1G", "1 GiB", "1024m", " 1gb ", "1073741824", "1048576 K", "0.0009765625T"] {
            assert_eq!(parse_bytes(text, 1).unwrap(), GIB, "{text}");
        }
        assert_eq!(parse_bytes("64", MIB).unwrap(), 64 * MIB);
    }

    #[test]
    fn spellings_of_one_duration_agree() {
        for text in
            ["15", "15ms", " 15 MS ", "0.015s", "1.5e-2 sec", "15000us", "15000\u{a0}µs", "15000000ns"]
        {
            assert_eq!(parse_duration(text, MILLISECOND).unwrap(), 15 * MILLISECOND, "{text}");
        }
        for text in ["", "-1", "ms", "5m", "1,5", "nan", "inf", "1e99s"] {
            assert!(parse_duration(text, MILLISECOND).unwrap_err().to_string().contains(text), "{text}");
        }
    }

    #[test]
    fn what_is_no_size_is_named() {
        for text in ["", "-1", "1,5G", "12 parsecs", "G", "1.5", "1e9", "99999999T", "nan"] {
            assert!(parse_bytes(text, 1).unwrap_err().to_string().contains(text), "{text}");
        }
    }
}
