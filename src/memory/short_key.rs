//! Fast paths for keys of 16 to 32 bytes, the usual length: two overlapping 16-byte words cover them, with
//! no loop or call.

const END: usize = 16;

/// The first and last 16 bytes, if they cover the slice.
#[inline(always)]
pub fn ends(bytes: &[u8]) -> Option<[&[u8; END]; 2]> {
    Some([bytes.first_chunk()?, bytes.last_chunk()?]).filter(|_| bytes.len() <= 2 * END)
}

#[inline(always)]
pub fn equal(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len() && ends(one).map_or_else(|| one == other, |one| Some(one) == ends(other))
}

/// As `copy_from_slice`.
#[inline(always)]
pub fn copy(destination: &mut [u8], bytes: &[u8]) {
    match ends(bytes) {
        Some([first, last]) => {
            destination[..END].copy_from_slice(first);
            destination[bytes.len() - END..].copy_from_slice(last);
        }
        None => destination.copy_from_slice(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_counts_at_every_length() {
        for len in 0..=3 * END {
            let (bytes, mut copied): (Vec<_>, _) = ((1..=len as u8).collect(), vec![0; len]);
            copy(&mut copied, &bytes);
            assert!(copied == bytes && equal(&copied, &bytes));
            assert!(!equal(&vec![7; len], &vec![7; len + 1]));
            for changed in 0..len {
                let mut other = bytes.clone();
                other[changed] = 0;
                assert!(!equal(&bytes, &other), "byte {changed} of {len}");
            }
        }
    }
}
