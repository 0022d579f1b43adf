//! Sizes in bytes, as people write them.

use anyhow::{Context, bail};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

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
    fn what_is_no_size_is_named() {
        for text in ["", "-1", "1,5G", "12 parsecs", "G", "1.5", "1e9", "99999999T", "nan"] {
            assert!(parse_bytes(text, 1).unwrap_err().to_string().contains(text), "{text}");
        }
    }
}
